name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  check:
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    strategy:
      fail-fast: false
      matrix:
        python: ["3.11", "3.14"]  # the oldest supported, and the newest for which every dependency has a wheel
    steps:
      - uses: actions/checkout@v5
      # These builds of Python have the shared library that reticulate loads.
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
          cache: pip
      # R's packages come from CRAN, because Ubuntu's reticulate is older than the newest Python.
      - uses: r-lib/actions/setup-r@v2
        with:
          use-public-rspm: true
      - uses: r-lib/actions/setup-r-dependencies@v2
        with:
          working-directory: r
      - run: .ci/run
