site_name: lqs-scale
site_dir: build/site
theme:
  # The system's fonts, so that a page fetches nothing from elsewhere.
  font: false
  features: [navigation.sections, content.code.copy]
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.snippets:
      check_paths: true
  - toc:
      permalink: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warn_unknown_params: false, warnings: false}
            inherited_members: true
            filters: ["!^_"]
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
nav:
  - index.md
  - Tutorial:
      - tutorial.md
      - gallery.md
  - How to:
      - choosing.md
      - panels.md
      - event-studies.md
      - time-series.md
      - quantiles.md
      - groups.md
      - nightly.md
      - sql.md
      - paper-tables.md
      - cluster.md
      - from-mass.md
  - Reference:
      - terms.md
      - reference.md
      - api.md
      - formulas.md
      - data.md
      - choosing-rows.md
      - output.md
      - model-file.md
      - benchmarks.md
      - changelog.md
  - Explanation:
      - pipeline.md
      - inference.md
      - errors.md
      - bounds.md
      - exact.md
      - formulations.md
      - paper.md
      - architecture.md
