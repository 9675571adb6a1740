site_name: aposteriori-fenicsx
theme:
  name: readthedocs
  highlightjs: false
use_directory_urls: false
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 3
            docstring_section_style: list
            docstring_options:
              warnings: false
nav:
  - index.md
  - tutorial.md
  - installing.md
  - Reference:
      - commands.md
      - case-files.md
      - results.md
      - python.md
      - boundaries.md
      - exchanges.md
      - wells.md
      - layers.md
      - meshes.md
      - formats.md
      - schemes.md
      - solvers.md
  - Guides:
      - other-programs.md
      - modflow.md
      - adaptivity.md
      - nonlinear.md
      - time.md
      - clusters.md
  - Reservoirs:
      - decks.md
      - reservoir-model.md
      - reservoir-adaptivity.md
  - Evidence:
      - mathematics.md
      - paper-to-code.md
      - reference-backend.md
      - validation.md
      - validation-field.md
      - performance.md
  - architecture.md
