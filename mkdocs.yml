site_name: jaxobs
site_dir: build/site
use_directory_urls: false
exclude_docs: tools/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
hooks: [docs/tools/site.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            filters: ["!^_"]
            docstring_section_style: list
            docstring_options: {warnings: false}
markdown_extensions:
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
nav:
  - Home: index.md
  - tutorial.md
  - choosing.md
  - Observers:
      - derivatives.md
      - observers/kalman.md
      - observers/high-gain.md
      - observers/luenberger.md
      - observers/mixing.md
      - observers/least-squares.md
      - observers/sinusoid.md
      - observers/functional.md
      - observers/guarded.md
      - own-observer.md
  - Working with them:
      - files.md
      - models.md
      - tuning.md
      - no-truth.md
      - delays.md
      - in-the-loop.md
      - sweeps.md
      - c-export.md
      - linear-design.md
      - command-line.md
  - Looking things up:
      - conventions.md
      - reference.md
      - performance.md
      - systems.md
      - upgrading.md
      - developing.md
