"""What MkDocs needs beyond mkdocs.yml: the notebooks as pages, and the docstrings' lists of choices."""

import re
from pathlib import Path

import griffe
from mkdocs.structure.files import File
from nbconvert import MarkdownExporter

NOTEBOOKS = Path(__file__).parents[1] / "notebooks"


def on_files(files, config):
    for path in sorted(NOTEBOOKS.glob("*.ipynb")):
        text, resources = MarkdownExporter().from_filename(str(path), {"unique_key": path.stem})
        for name, content in {f"{path.stem}.md": text, **resources["outputs"]}.items():
            files.append(File.generated(config, f"notebooks/{name}", content=content))
    return files


def on_page_markdown(markdown, **_):
    """Links are written for the repository, where docs/ and notebooks/ lie side by side. Point them into the site."""
    markdown = markdown.replace("](../docs/", "](../").replace("](../notebooks/", "](notebooks/")
    return re.sub(r"(\]\([\w/-]+)\.ipynb\)", r"\1.md)", markdown)


class Choices(griffe.Extension):
    """Griffe takes the first of numpydoc's ``{"S", "C", "X"}`` as the default. Reworded, it reads the signature."""

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            obj.docstring.value = re.sub(r" : \{(.*?)\}", r" : one of \1", obj.docstring.value)
