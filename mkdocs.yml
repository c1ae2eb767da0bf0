site_name: softsensor
site_description: Soft sensors for process plants, judged by robust μ-analysis
site_dir: build/site
use_directory_urls: false
strict: true
exclude_docs: site/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  palette: {primary: blue grey}
  features: [content.code.copy, navigation.sections, navigation.footer, search.highlight]

extra_css: [tables.css]
hooks: [docs/site/hooks.py]
markdown_extensions:
  - admonition
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 2}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warnings: false}
            extensions: [docs/site/links.py]
            filters: ["!^_"]
            merge_init_into_class: true
            separate_signature: true
            show_signature_annotations: true
            show_root_toc_entry: false
            show_source: true

nav:
  - Home: index.md
  - glossary.md
  - Tutorials:
      - tutorials/export-to-live-sensor.md
      - tutorials/step-tests-to-verdict.md
      - tutorials/choosing-sensors.md
  - Build a sensor:
      - guides/projects.md
      - guides/preparing-data.md
      - guides/comparing-on-data.md
      - guides/choosing-an-estimator.md
      - guides/dynamic-models.md
      - guides/extending.md
  - Put it in service:
      - guides/running-a-sensor.md
      - guides/scheduled-runs.md
      - guides/running-live.md
      - guides/live-page.md
      - guides/exporting.md
  - Close a loop on it:
      - guides/your-own-plant.md
      - Reading μ: guides/reading-mu.md
      - guides/identifying-a-plant.md
      - guides/choosing-sensors.md
      - guides/designing-controllers.md
  - Reference:
      - reference/commands.md
      - reference/file-formats.md
      - reference/file-descriptions.md
      - reference/study-files.md
      - reference/plant-models.md
      - reference/live-settings.md
      - reference/saved-sensors.md
      - reference/status-and-bias.md
      - reference/adaptive-model.md
      - reference/mu-bounds.md
      - reference/theory.md
      - reference/public-data.md
      - benchmarks.md
      - architecture.md
  - API:
      - softsensor: api/index.md
      - softsensor.estimators: api/estimators.md
      - softsensor.preprocessing: api/preprocessing.md
      - softsensor.online: api/online.md
      - softsensor.historian: api/historian.md
      - softsensor.plants: api/plants.md
      - softsensor.datasets: api/datasets.md
      - softsensor.robust: api/robust.md
      - softsensor.soc: api/soc.md
      - softsensor.cases: api/cases.md
      - softsensor.report: api/report.md
