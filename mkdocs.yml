site_name: jaxbb
site_description: Barzilai-Borwein gradient methods for JAX
strict: true
exclude_docs: "*.py*"
theme:
  name: material
  font: false
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            separate_signature: true
            filters: ["!^_"]
            extensions: [docs/settings_extension.py]
nav:
  - Getting started: index.md
  - Choosing a method: choosing.md
  - Status and stopping: status.md
  - Constraints: constraints.md
  - Derivatives: derivatives.md
  - Batches and devices: batches.md
  - Equations: equations.md
  - Training with optax: optax.md
  - Coming from elsewhere: migrating.md
  - The methods: methods.md
  - Benchmarks:
      - Large problems: benchmarks/large.md
      - CUTEst: benchmarks/cutest.md
      - Batches: benchmarks/batches.md
      - Constraints and derivatives: benchmarks/constraints.md
      - Equations: benchmarks/equations.md
      - Published results: benchmarks/literature.md
      - Training: benchmarks/training.md
  - Architecture: architecture.md
  - API reference: api.md
