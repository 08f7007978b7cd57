name: Release checks

on:
  push:
    tags: ["v*"]
  workflow_dispatch:

jobs:
  checks:
    runs-on: ubuntu-latest
    timeout-minutes: 120
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: |
            3.13
            3.11
      - run: bash .ci/run
      - run: ./run python -m numerical_suite
      - uses: actions/upload-artifact@v4
        if: always()
        with:
          name: numerical-suite-report
          path: output/numerical_suite
