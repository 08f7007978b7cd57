site_name: batjax
theme: readthedocs

exclude_docs: |
  *.py
  __pycache__/

nav:
  - index.md
  - tutorial.md
  - migrating.md
  - Fitting a model:
      - sampling.md
      - best-fits.md
      - evidence.md
      - likelihoods.md
      - combining.md
      - frequentist.md
      - histfactory.md
      - warnings.md
  - Results:
      - results.md
      - plots.md
      - files.md
  - Large jobs:
      - batch-jobs.md
      - many-fits.md
  - interop.md
  - Around the core:
      - distributions.md
      - fitting.md
      - algebra.md
      - programs.md
  - API reference:
      - api/core.md
      - api/distributions.md
      - api/packages.md
  - The project:
      - performance.md
      - validation.md
      - citing.md
      - architecture.md

markdown_extensions:
  - toc: { permalink: true, toc_depth: 3 }

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            # Signatures and some docstrings are put together at import.
            force_inspection: true
            extensions: [docs/api/signatures.py]
            docstring_style: null
            heading_level: 2
            members_order: alphabetical
            filters: ["!^_"]
            separate_signature: true
            show_bases: false
            show_root_toc_entry: false
            show_source: false
