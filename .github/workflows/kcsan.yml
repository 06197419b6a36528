# Runs the action from this checkout on the example. Its race is recorded for `weak-memory` alone, so
# that the default preset still shows it.
name: kcsan

on:
  push:
    branches: [main]
  pull_request:
  schedule:
    - cron: "23 3 * * *"
  workflow_dispatch:

permissions:
  contents: read

jobs:
  plan:
    runs-on: ubuntu-latest
    outputs:
      matrix: ${{ steps.plan.outputs.matrix }}
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      - id: plan
        uses: ./ci
        with:
          command: matrix
          install-from: cargo-kcsan
          manifest-path: examples/counter/Cargo.toml
          preset: weak-memory
          shards: 2

  test:
    name: ${{ matrix.name }}
    needs: plan
    runs-on: ubuntu-latest
    strategy:
      fail-fast: false
      matrix: ${{ fromJSON(needs.plan.outputs.matrix) }}
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      - uses: ./ci
        with:
          install-from: cargo-kcsan
          manifest-path: examples/counter/Cargo.toml
          job: ${{ matrix.name }}
          preset: ${{ matrix.preset }}
          partition: ${{ matrix.partition }}
          # Changes are checked with one seed. The nightly hunt takes a fresh one, and more time.
          seed: ${{ github.event_name == 'schedule' && github.run_id || '1' }}
          duration: ${{ github.event_name == 'schedule' && '10s' || '' }}

  verdict:
    needs: [plan, test]
    # GitHub counts a skipped check as passed.
    if: always()
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      - uses: ./ci
        with:
          command: merge
          install-from: cargo-kcsan
          manifest-path: examples/counter/Cargo.toml
          matrix: ${{ needs.plan.outputs.matrix }}
