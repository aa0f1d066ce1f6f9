site_name: pyro_clpf
theme: readthedocs
nav:
  - index.md
  - tutorial.md
  - coming-from.md
  - data.md
  - kinds.md
  - inputs.md
  - families.md
  - fitting.md
  - settings.md
  - prediction.md
  - composing.md
  - checking.md
  - model.md
  - Benchmarks:
      - benchmarks/index.md
      - benchmarks/dynamics.md
      - benchmarks/dosing.md
      - benchmarks/small-data.md
      - benchmarks/large-data.md
      - benchmarks/paper.md
      - benchmarks/speed.md
  - api.md
  - architecture.md
  - changelog.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            members_order: source
            heading_level: 3
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false
