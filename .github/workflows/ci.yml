name: CI

on:
  push:
    branches: [main]
  pull_request:
  schedule:
    - cron: "17 3 * * 1"
  workflow_dispatch:

permissions:
  contents: read

jobs:
  checks:
    runs-on: ubuntu-24.04
    timeout-minutes: 150
    steps:
      - uses: actions/checkout@v4
      - uses: mamba-org/setup-micromamba@v2
      - name: Install what gmsh's wheel needs
        run: |
          sudo apt-get update
          sudo apt-get install -y libgl1 libglu1-mesa libxcursor1 libxft2 libxinerama1 \
            libxrender1 python3-dev python3-venv
      - run: .ci/run
        env:
          GOFD_ENV: conda
      - run: .ci/full
        if: github.event_name == 'schedule' || github.event_name == 'workflow_dispatch'
