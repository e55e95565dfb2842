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
            heading_level: 1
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

# The hook completes "Case studies", "API" and "Data sets".
nav:
  - Tutorials:
      - index.md
      - vignettes/five_models.md
      - vignettes/merger_review.md
      - r.md
      - Case studies: []
  - How to:
      - how-to/raw-data.md
      - how-to/choosing.md
      - how-to/market-size.md
      - how-to/instruments.md
      - how-to/negative-costs.md
      - how-to/zeros.md
      - how-to/errors.md
      - how-to/supply.md
      - how-to/policies.md
      - how-to/merger.md
      - how-to/tables.md
      - how-to/translation.md
  - Models:
      - models/gne.md
      - models/fil.md
      - models/blp.md
      - models/bundle-logit.md
      - models/ponl.md
      - models/zero-share-bounds.md
  - Reference:
      - API: [api.md]
      - data.md
      - files.md
      - formulas.md
      - results.md
      - counterfactuals.md
      - standard-errors.md
      - warnings.md
      - receipts.md
      - command-line.md
      - methods.md
      - papers.md
      - performance.md
      - comparison.md
      - notation.md
      - equations.md
      - architecture.md
      - Data sets: []
