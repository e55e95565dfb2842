site_name: bundlereg
site_description: Demand estimation from market shares with a formula, and policy counterfactuals
use_directory_urls: false  # so that links work when site/ is opened as files

theme:
  name: readthedocs  # comes with MkDocs, and carries its own fonts
  highlightjs: false  # it would be fetched from the network; Pygments colours the code instead
  navigation_depth: 3
extra_css: [pygments.css, site.css]  # the hook makes the first

hooks: [tools/docs_hook.py]
watch: [bundlereg, datasets, vignettes]

not_in_nav: /source/
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - attr_list
  - tables
  - toc: {permalink: true}
  - pymdownx.arithmatex: {generic: true, inline_syntax: [dollar], block_syntax: [dollar]}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [tools/docstrings.py]
            docstring_section_style: list
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            filters: ["!^_"]
            heading_level: 3
            line_length: 110
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_attribute_values: false
            show_bases: false
            show_if_no_docstring: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false

# The hook adds to "Vignettes" and "Data sets" every script and card that is not listed.
nav:
  - index.md
  - choosing.md
  - Guide:
      - data.md
      - zeros.md
      - files.md
      - formulas.md
      - instruments.md
      - supply.md
      - results.md
      - counterfactuals.md
      - standard-errors.md
      - command-line.md
      - translation.md
  - Models:
      - models/gne.md
      - models/fil.md
      - models/bundle-logit.md
      - models/ponl.md
      - models/zero-share-bounds.md
  - Vignettes:
      - vignettes/five_models.md
      - vignettes/merger_and_tax.md

  - Reference:
      - api.md
      - papers.md
      - performance.md
      - architecture.md
  - Data sets: []
