site_name: jaxcov
site_description: Interference covariance estimation from few snapshots, in JAX
use_directory_urls: false  # so that the site opens from disk
exclude_docs: "*.py\n__pycache__"
hooks: [docs/reference/commands.py]
extra_css: [wide.css]
validation: {omitted_files: warn, anchors: warn, unrecognized_links: warn}

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.snippets: {check_paths: true}

plugins:
  - search
  - offline
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, returns_named_value: false, returns_multiple_items: false}
            extensions: [docs/reference/signatures.py]
            filters: ["!^_", "^__call__$"]
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_toc_entry: false
            show_signature_annotations: true
            show_source: false
            line_length: 80

nav:
  - Start: index.md
  - Finding targets:
      - cubes.md
      - recordings.md
      - captures.md
      - receiver.md
  - Building your own:
      - projection.md
      - estimators.md
      - detection.md
      - training.md
      - monte-carlo.md
      - gpu.md
  - Evidence:
      - sensitivity.md
      - losses.md
      - performance.md
  - Reference:
      - reference/commands.md
      - reference/jaxcov.md
      - reference/pipeline.md
      - reference/files.md
      - reference/results.md
      - reference/plots.md
      - reference/learning.md
      - reference/simulation.md
  - The project:
      - installing.md
      - changelog.md
      - architecture.md
