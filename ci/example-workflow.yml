# Written by `cargo kcsan ci init`. Make `verdict` the required check.
name: kcsan

on:
  push:
    branches: [main, master]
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
          submodules: recursive
      - id: plan
        uses: ./.github/actions/kcsan
        with:
          command: matrix
          install-from: "https://example.com/cargo-kcsan#v0.1.0"
          manifest-path: "Cargo.toml"
          preset: "strict"
          runner: ""
          shards: 2
          by-package: false

  test:
    name: ${{ matrix.name }}
    needs: plan
    runs-on: ${{ matrix.runner || 'ubuntu-latest' }}
    strategy:
      fail-fast: false
      matrix: ${{ fromJSON(needs.plan.outputs.matrix) }}
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
          submodules: recursive
      - uses: ./.github/actions/kcsan
        with:
          command: test
          install-from: "https://example.com/cargo-kcsan#v0.1.0"
          manifest-path: "Cargo.toml"
          job: ${{ matrix.name }}
          preset: ${{ matrix.preset }}
          partition: ${{ matrix.partition }}
          packages: ${{ matrix.packages }}
          args: "--workspace"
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
          submodules: recursive
      - uses: ./.github/actions/kcsan
        with:
          command: merge
          install-from: "https://example.com/cargo-kcsan#v0.1.0"
          manifest-path: "Cargo.toml"
          matrix: ${{ needs.plan.outputs.matrix }}
