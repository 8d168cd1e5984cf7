name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  check:
    runs-on: ubuntu-latest
    timeout-minutes: 40
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          # The last one becomes `python3`; .ci/run finds the other.
          python-version: |
            3.13
            3.11
          cache: pip
      - run: bash .ci/run
        env:
          # The real time courses are not in the repository, so their tests skip here.
          TIMO_SC_REQUIRE_DATA: ""
