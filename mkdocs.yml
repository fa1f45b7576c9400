site_name: torchrandvec
site_description: Random matrices, directions, copulas, processes and graphs for PyTorch and Pyro
site_dir: build/site
use_directory_urls: false
strict: true
exclude_docs: site/*.py
hooks: [docs/site/pages.py, docs/site/formulas.py]
extra_css: [site/style.css]
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn

theme:
  name: material
  font: false
  features: [navigation.tabs, navigation.sections, navigation.footer, content.code.copy, search.highlight]

markdown_extensions:
  - admonition
  - tables
  - toc: {permalink: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true, inline_syntax: [dollar], block_syntax: [dollar]}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/site/docstrings.py]
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            filters: ["!^_", "^__call__$"]
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

# The first page, the examples and the reference are added by docs/site/pages.py.
nav:
  - Using it:
      - conventions.md
      - pyro.md
      - autoguide.md
      - training.md
      - devices.md
      - performance.md
      - accuracy.md
      - migrating.md
  - Matrices:
      - matrices.md
      - correlations.md
      - conjugate.md
      - regression.md
  - Directions and rotations:
      - directional.md
      - rotations.md
      - frames.md
      - elliptical.md
  - Copulas:
      - copulas.md
      - archimedean.md
      - vines.md
      - marginals.md
      - missing-data.md
      - ranks.md
  - Vectors, processes and graphs:
      - vectors.md
      - methods.md
      - processes.md
      - gaussian-processes.md
      - graphs.md
      - special.md
