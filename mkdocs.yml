site_name: rpss-jax
site_dir: build/site
exclude_docs: fence_examples.py
theme:
  name: readthedocs
nav:
  - index.md
  - guide.md
  - fitting.md
  - recipes.md
  - gradients.md
  - scipy.md
  - compose.md
  - long-runs.md
  - plots.md
  - tuning.md
  - new-methods.md
  - method.md
  - paper.md
  - benchmarks.md
  - reference.md
  - api.md
  - limits.md
  - contributing.md
  - internals.md
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_if_no_docstring: true
            show_bases: false
            separate_signature: true
            filters: ["!^_"]
            inherited_members: true
            extensions: [docs/fence_examples.py]
