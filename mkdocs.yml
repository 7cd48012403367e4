site_name: jaxvarma
site_description: Exact Gaussian maximum likelihood for ARIMA, VARMA and state-space models in JAX
strict: true
validation:
  omitted_files: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}

hooks: [tests/notebook_pages.py]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
              warn_unknown_params: false
            extensions: [tests/reference.py]
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - Overview: index.md
  - Start:
      - tutorial.md
      - choosing.md
      - statuses.md
      - migrating.md
  - Models:
      - models.md
      - structural.md
      - vectors.md
      - state-space.md
      - priors.md
      - families.md
  - Tasks:
      - inference.md
      - diagnostics.md
      - selection.md
      - weekly.md
      - backtests.md
      - batches.md
      - tables.md
      - command-line.md
      - files.md
  - JAX:
      - likelihoods.md
      - pipelines.md
      - compilation.md
      - ahrabi.md
  - Notebooks:
      - Scores and Hessians: notebooks/1-scores.md
      - Digits near a unit root: notebooks/2-digits.md
      - EM, scoring, Newton and BFGS: notebooks/3-optimisers.md
      - A network in float32: notebooks/4-network.md
      - A nowcast: notebooks/5-nowcast.md
      - Approximate likelihoods: notebooks/6-near-the-unit-circle.md
      - A VARMA with gaps: notebooks/7-varma-with-gaps.md
      - Batches in a pipeline: notebooks/8-batches-and-pipelines.md
      - Cointegration: notebooks/9-cointegration-and-shocks.md
  - Reference:
      - api.md
      - reference.md
      - limits.md
      - file-format.md
      - performance.md
      - benchmarks.md
      - architecture.md
