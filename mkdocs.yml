site_name: bayeskdp
site_description: Specific differential phase with uncertainty, from dual-polarisation weather radar
use_directory_urls: false # so that the built pages open from a disk, with no server
strict: true
exclude_docs: "*.py"
hooks: [docs/hooks.py]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  icon: { logo: material/radar }
  palette: { primary: blue grey, accent: blue }
  features: [navigation.sections, navigation.footer, content.code.copy, toc.integrate]

markdown_extensions:
  - tables
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            extensions: [docs/hooks.py:Choices]
            docstring_options: { warn_missing_types: false }
            docstring_section_style: list
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            members_order: source
            line_length: 80

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - How to:
      - Read and write files: formats.md
      - Check flags and warnings: quality.md
      - Fit a radar: fitting.md
      - Calibrate Z and Zdr: calibration.md
      - Set the melting layer: melting.md
      - Correct attenuation: attenuation.md
      - Estimate rain: rain.md
      - Process an archive: batch.md
      - Compare with a second radar: compare.md
      - Move from Py-ART or wradlib: migrating.md
      - Simulate a storm: simulation.md
      - Notebooks:
          - notebooks/1-estimate.md
          - notebooks/2-fit.md
          - notebooks/3-particles-and-the-paper.md
          - notebooks/4-your-own-model.md
          - notebooks/5-catchment-rain.md
  - Method:
      - The method: model.md
      - Engines: engines.md
      - Accuracy: accuracy.md
      - Speed: speed.md
      - The paper's experiments: paper.md
  - Reference:
      - Commands and API: api.md
      - Output fields: outputs.md
      - Glossary: glossary.md
      - Development: development.md
