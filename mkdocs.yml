site_name: jaxsbl
docs_dir: . # so that the pages can link to the README and the notebooks, as they do in a clone
site_dir: site
exclude_docs: |
  /*
  !/README.md
  !/CHANGELOG.md
  !/docs/
  !/notebooks/
theme: readthedocs
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

plugins:
  - search
  - same-dir
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            show_symbol_type_heading: true
            merge_init_into_class: true
            docstring_section_style: list
            inherited_members: [converged, message]
            filters: ["!^_[^_]", "!^(bind_again|judge|seen_columns)$"] # those three are for the engines

nav:
  - Home: README.md
  - Start:
      - docs/tutorial.md
      - docs/recipes.md
      - notebooks/README.md
  - Guide:
      - docs/error-bars.md
      - docs/statuses.md
      - docs/inputs.md
      - docs/priors.md
      - docs/models.md
      - docs/observations.md
      - docs/operators.md
      - docs/gridless.md
      - docs/estimators.md
      - docs/gradients.md
      - docs/sweeps.md
      - docs/saving.md
      - docs/limits.md
  - Reference:
      - docs/api.md
      - docs/reference.md
      - CHANGELOG.md
  - Background:
      - docs/solvers.md
      - docs/benchmarks.md
      - docs/paper.md
      - docs/architecture.md
