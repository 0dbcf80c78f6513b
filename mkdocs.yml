site_name: comjax
site_description: Counts that are narrower or wider than a Poisson, in JAX
use_directory_urls: false # so that the pages open from a folder
exclude_docs: "*.py"
hooks: [docs/hooks.py]

theme:
  name: material
  font: false # nothing is fetched from the network
  features: [content.code.copy, navigation.sections, navigation.footer]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences, toc: { permalink: true }]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: { warn_missing_types: false }
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - index.md
  - tutorial.md
  - Laws and JAX: [laws.md, numpyro.md, functions.md, sums.md]
  - Regression: [fitting.md, formulas.md, endings.md, checking.md, reporting.md, experiments.md, storing.md]
  - Other models: [trials.md, ranges.md, mixed.md, structured.md, bayesian.md, many.md]
  - Reference: [api.md, translation.md, accuracy.md, performance.md, architecture.md, changelog.md]
