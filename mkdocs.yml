site_name: lindflow
site_description: Quantum transport through open tight-binding systems
strict: true
exclude_docs: "*.py"
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
hooks: [docs/hooks.py]
nav:
  - Start:
      - index.md
      - tutorial.md
      - examples.md
      - sharp-bits.md
  - Build a model:
      - model.md
      - leads.md
      - quadratic.md
      - matrix-files.md
      - neighbours.md
  - Ask a question:
      - what-works.md
      - solvers.md
      - dynamics.md
      - drives.md
      - emission.md
      - counting.md
      - gaussian-states.md
      - gradients.md
  - Run a study:
      - sweeps.md
      - pictures.md
      - command-line.md
      - files.md
  - The uniform chain:
      - paper.md
      - open-questions.md
  - Look up:
      - api.md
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
