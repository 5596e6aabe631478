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
    timeout-minutes: 30
    container:
      image: python:3.11-bookworm
      # The single-node SLURM of the tests needs a host name that maps to loopback.
      options: --init --hostname localhost
    steps:
      - uses: actions/checkout@v4
      - uses: mamba-org/setup-micromamba@v2
        with:
          micromamba-binary-path: /usr/local/bin/micromamba
          init-shell: none
      - run: bash .ci/run

  image:
    runs-on: ubuntu-latest
    timeout-minutes: 20
    steps:
      - uses: actions/checkout@v4
      - run: docker build -f deploy/Dockerfile -t noisecloud .
      - name: Run the demo and every export, confined as the chart's pods are
        run: >-
          docker run --rm --read-only --tmpfs /tmp --cap-drop ALL --network none
          noisecloud sh -c "$(cat deploy/check-image)"
