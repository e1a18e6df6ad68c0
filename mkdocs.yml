site_name: lindflow
site_description: Quantum transport through open tight-binding systems
strict: true
exclude_docs: images/redraw.py
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
nav:
  - index.md
  - tutorial.md
  - examples.md
  - paper.md
  - open-questions.md
  - Guide:
      - model.md
      - quadratic.md
      - sharp-bits.md
      - solvers.md
      - gradients.md
      - dynamics.md
      - counting.md
      - gaussian-states.md
      - sweeps.md
      - pictures.md
      - neighbours.md
  - Reference:
      - api.md
      - command-line.md
      - files.md
      - matrix-files.md
      - limits.md
      - benchmarks.md
      - contributing.md
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
validation:
  anchors: warn
  omitted_files: warn
