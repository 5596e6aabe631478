site_name: noisecloud
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
exclude_docs: |
  *.py
  __pycache__/
markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
extra_javascript:
  - https://cdnjs.cloudflare.com/ajax/libs/mathjax/3.2.2/es5/tex-mml-chtml.min.js
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - tutorial.md
  - conventions.md
  - Running:
      - projects.md
      - archives.md
      - stations.md
      - download.md
      - report.md
      - clusters.md
      - kubernetes.md
      - exchange.md
      - moving.md
  - Methods:
      - correlation.md
      - stacking.md
      - dvv.md
      - dvv-errors.md
      - explanations.md
      - alarms.md
      - clocks.md
      - doublets.md
      - maps.md
      - tomography.md
      - ballistic.md
      - dispersion.md
      - sources.md
  - Reference:
      - settings.md
      - api.md
      - store.md
      - benchmarks.md
      - scaling.md
      - architecture.md
