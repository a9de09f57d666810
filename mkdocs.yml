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
  - Data and models: data.md
  - Choosing a method: choosing.md
  - Status and stopping: status.md
  - Bounds, sets and sparsity: constraints.md
  - General constraints: general_constraints.md
  - Least squares: least_squares.md
  - Uncertainty and many starts: uncertainty.md
  - Equations: equations.md
  - Fixed points: fixed_points.md
  - Derivatives: derivatives.md
  - Batches and devices: batches.md
  - Training with optax: optax.md
  - Checkpoints: checkpoints.md
  - Coming from elsewhere: migrating.md
  - Inside SciPy: scipy.md
  - The methods: methods.md
  - Bibliography: references.md
  - Benchmarks:
      - Large problems: benchmarks/large.md
      - Accuracy: benchmarks/accuracy.md
      - Statuses: benchmarks/statuses.md
      - CUTEst: benchmarks/cutest.md
      - Batches: benchmarks/batches.md
      - On a GPU: benchmarks/gpu.md
      - The first answer: benchmarks/first_answer.md
      - Bounds and derivatives: benchmarks/constraints.md
      - General constraints: benchmarks/general_constraints.md
      - Curve fits: benchmarks/fits.md
      - Equations: benchmarks/equations.md
      - What BB buys: benchmarks/bb.md
      - Published results: benchmarks/literature.md
      - Training: benchmarks/training.md
  - Architecture: architecture.md
  - API reference: api.md
