site_name: camsim
site_description: Differentiable cameras, exact raw restoration and camera design in PyTorch
use_directory_urls: false  # so that the built pages open from a folder, without a server
exclude_docs: tools/
hooks: [docs/tools/reference.py]

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            show_signature_annotations: true
            merge_init_into_class: true
            members_order: source
            filters: ["!^_"]
            docstring_options: {warnings: false}

markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.snippets: {check_paths: true}

validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}

nav:
  - Start: index.md
  - Restore:
      - restoring.md
      - night.md
      - calibration.md
      - deploying.md
      - bursts.md
      - multispectral.md
      - polarisation.md
      - hdr.md
      - two-images.md
  - Design:
      - design.md
      - design-recipes.md
  - Research:
      - research.md
      - training.md
      - solve.md
      - examples.md
  - Results:
      - results.md
      - results-papers.md
  - Reference:
      - solvers.md
      - commands.md
      - camera-file.md
      - raw-formats.md
      - weights.md
      - conventions.md
      - papers.md
      - architecture.md
  - Python:
      - api.md
      - reference/camsim.md
      - reference/solvers.md
      - reference/training.md
