"""Run the notebooks and store their output, with pictures small enough to keep in the repository.

python -m experiments.refresh_notebooks [NOTEBOOK...]
"""

import base64
import io
import sys
from collections.abc import Mapping
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
WIDEST = 1000  # pixels


def execute(path: Path, changes: Mapping[str, str] | None = None) -> nbformat.NotebookNode:
    """Run a notebook with each key of ``changes`` replaced by its value in the code."""
    notebook = nbformat.read(path, as_version=4)
    for cell in notebook.cells:
        for old, new in (changes or {}).items() if cell.cell_type == "code" else ():
            cell.source = cell.source.replace(old, new)
    inline = ["--IPKernelApp.matplotlib=inline"]
    return NotebookClient(notebook, timeout=900, record_timing=False, extra_arguments=inline).execute()


def shrunk(encoded: str) -> str:
    image, stored = Image.open(io.BytesIO(base64.b64decode(encoded))).convert("RGB"), io.BytesIO()
    image.thumbnail((WIDEST, WIDEST))
    image.quantize(128, dither=Image.Dither.NONE).save(stored, "png", optimize=True)
    return base64.b64encode(stored.getvalue()).decode()


def main() -> None:
    for path in map(Path, sys.argv[1:] or NOTEBOOKS):
        notebook = execute(path)
        for cell in notebook.cells:
            if cell.cell_type == "code":
                # Warnings hold the paths of the machine that ran them.
                cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
                for data in (output.get("data", {}) for output in cell.outputs):
                    data.pop("text/html", None)
                    if "image/png" in data:
                        data["image/png"] = shrunk(data["image/png"])
        nbformat.write(notebook, path)
        print(f"{path.name}: {path.stat().st_size // 1000} kB")


if __name__ == "__main__":
    main()
