root: README
subtrees:
  - caption: Guides
    entries:
      - file: docs/guides/supply_and_demand
      - file: docs/guides/instruments
      - file: docs/guides/panel
      - file: docs/guides/demand_system
      - file: docs/guides/macro
      - file: docs/guides/var
      - file: docs/migrating
  - caption: Manual
    entries:
      - file: docs/steps
      - file: docs/language
      - file: docs/priors
      - file: docs/methods
      - file: docs/analysis
      - file: docs/errors
      - file: docs/panels
      - file: docs/limited
      - file: docs/macro
      - file: docs/vars
      - file: docs/combinations
      - file: docs/pymc
      - file: docs/command
      - file: docs/files
      - file: docs/glossary
  - caption: Course
    entries:
      - file: notebooks/README
      - glob: notebooks/[01]*
  - caption: Reference
    entries:
      - file: docs/api
        entries:
          - glob: docs/reference/*
  - caption: Evidence and internals
    entries:
      - file: docs/reproductions
      - file: docs/calibration
      - file: docs/performance
      - file: docs/algorithms
      - file: docs/architecture
