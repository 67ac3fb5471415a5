site_name: botorch-ptr
nav:
  - index.md
  - plug-in.md
  - studies.md
  - reliability.md
  - simulators.md
  - trust.md
  - sign-off.md
  - plots.md
  - command-line.md
  - files.md
  - models.md
  - devices.md
  - mathematics.md
  - performance.md
  - benchmarks.md
  - problems.md
  - contributing.md
  - api.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
