site_name: pwafqmc
site_dir: build/site
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from another site
  navigation_depth: 2
extra_css: [site.css]
exclude_docs: data/
hooks: [manual/formulas.py]
markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - toc: {permalink: true}
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - When to use it: when-to-use.md
  - Tutorials:
      - tutorial.md
      - tutorial-labels.md
      - tutorial-phases.md
  - How to:
      - cluster.md
      - pressure.md
      - temperature.md
      - magnets.md
      - studies.md
      - python.md
  - Reference:
      - settings.md
      - inputs.md
      - formats.md
      - glossary.md
  - Method:
      - scheme.md
      - method.md
      - rpa.md
      - potentials.md
      - optimisers.md
  - Evidence:
      - accuracy.md
      - validation.md
      - calibrations.md
      - performance.md
  - Development:
      - contributing.md
