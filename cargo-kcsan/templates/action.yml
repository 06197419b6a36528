name: cargo kcsan
description: Finds data races in Rust tests. Plans a matrix, runs tests, or merges the results of the matrix's jobs.

inputs:
  command:
    description: "`test`, `explore`, `matrix` or `merge`. `explore` takes the inputs of `test`."
    default: test
  install-from:
    description: "A git `URL#REVISION`, the directory of the source, `registry`, or `installed` if cargo-kcsan is on the PATH."
    default: registry
  version:
    description: The version to install from the registry.
    default: "0.1.0"
  manifest-path:
    description: Path to Cargo.toml.
    default: Cargo.toml
  preset:
    description: The preset's name or file. For `matrix`, several, separated by commas. By default, the one in Cargo.toml.
    default: ""
  runner:
    description: For `matrix`, the labels of the runners that each get every job, separated by commas.
    default: ""
  shards:
    description: For `matrix`, how many jobs share the tests of each preset and package.
    default: "2"
  by-package:
    description: For `matrix`, whether each package has its own jobs.
    default: "false"
  job:
    description: For `test`, the job's name in the matrix. The job then uploads its result and leaves the verdict to `merge`.
    default: ""
  partition:
    description: For `test`, the shard, as in `hash:1/4`.
    default: ""
  packages:
    description: For `test`, the packages, separated by spaces.
    default: ""
  seed:
    description: For `test`, the seed of the tool's random choices.
    default: ""
  duration:
    description: For `test`, how long to run each test.
    default: ""
  args:
    description: For `test`, more arguments, separated by spaces. Quotes and wildcards have no meaning.
    default: ""
  matrix:
    description: For `merge`, the output of `matrix`. Each of its jobs must have left a result.
    default: ""
  junit:
    description: For `test` and `merge`, a file to write JUnit XML to.
    default: ""
  sarif:
    description: For `test` and `merge`, a file to write SARIF to.
    default: ""

outputs:
  matrix:
    description: After `matrix`, the jobs, for `fromJSON`.
    value: ${{ steps.matrix.outputs.matrix }}
  json:
    description: After `test` or `merge`, the path of the JSON result.
    value: ${{ steps.test.outputs.json || steps.merge.outputs.json }}

runs:
  using: composite
  steps:
    - name: Check the inputs
      shell: bash
      env:
        INPUT_COMMAND: ${{ inputs.command }}
        INPUT_JOB: ${{ inputs.job }}
      run: |
        if [[ ! $INPUT_COMMAND =~ ^(test|explore|matrix|merge)$ ]]; then
          echo "::error::The input 'command' must be test, explore, matrix or merge."
          exit 2
        fi
        if [[ ! $INPUT_JOB =~ ^[A-Za-z0-9_-]*$ ]]; then
          echo "::error::The input 'job' may hold only letters, digits, '-' and '_'."
          exit 2
        fi

    - name: Cache cargo-kcsan
      if: inputs.install-from == 'registry' || contains(inputs.install-from, '://')
      uses: actions/cache@v5
      with:
        path: ${{ runner.temp }}/kcsan-tool
        key: kcsan-tool-${{ runner.os }}-${{ runner.arch }}-${{ inputs.version }}-${{ inputs.install-from }}

    - name: Install cargo-kcsan
      if: inputs.install-from != 'installed'
      shell: bash
      env:
        INPUT_INSTALL_FROM: ${{ inputs.install-from }}
        INPUT_VERSION: ${{ inputs.version }}
      run: |
        root=$RUNNER_TEMP/kcsan-tool
        case $INPUT_INSTALL_FROM in
          registry) from=(--version="$INPUT_VERSION") ;;
          *://*'#'*) from=(--git="${INPUT_INSTALL_FROM%%#*}" --rev="${INPUT_INSTALL_FROM#*#}") ;;
          *://*) from=(--git="$INPUT_INSTALL_FROM") ;;
          *) from=(--path="$INPUT_INSTALL_FROM") ;;
        esac
        cargo install cargo-kcsan --locked --root "$root" "${from[@]}"
        echo "$root/bin" >> "$GITHUB_PATH"

    - name: Plan the jobs
      id: matrix
      if: inputs.command == 'matrix'
      shell: bash
      env:
        INPUT_MANIFEST_PATH: ${{ inputs.manifest-path }}
        INPUT_PRESET: ${{ inputs.preset }}
        INPUT_RUNNER: ${{ inputs.runner }}
        INPUT_SHARDS: ${{ inputs.shards }}
        INPUT_BY_PACKAGE: ${{ inputs.by-package }}
      run: |
        args=(--manifest-path="$INPUT_MANIFEST_PATH" --shards="$INPUT_SHARDS")
        if [[ $INPUT_PRESET ]]; then args+=(--preset="$INPUT_PRESET"); fi
        if [[ $INPUT_RUNNER ]]; then args+=(--runner="$INPUT_RUNNER"); fi
        if [[ $INPUT_BY_PACKAGE == true ]]; then args+=(--by-package); fi
        matrix=$(cargo kcsan ci matrix "${args[@]}")
        echo "matrix=$matrix" >> "$GITHUB_OUTPUT"

    - name: Find the build directory
      id: build
      if: inputs.command == 'test' || inputs.command == 'explore'
      shell: bash
      env:
        INPUT_MANIFEST_PATH: ${{ inputs.manifest-path }}
        INPUT_PRESET: ${{ inputs.preset }}
        INPUT_JOB: ${{ inputs.job }}
        INPUT_VERSION: ${{ inputs.version }}
      run: |
        target=$(cargo metadata --no-deps --format-version 1 --manifest-path="$INPUT_MANIFEST_PATH" | jq -r .target_directory)
        setup=$({ rustc -vV; echo "$INPUT_VERSION $INPUT_MANIFEST_PATH $INPUT_PRESET"; } | sha256sum | cut -c 1-16)
        echo "directory=$target/kcsan" >> "$GITHUB_OUTPUT"
        echo "key=kcsan-build-$setup-${INPUT_JOB:-all}" >> "$GITHUB_OUTPUT"

    # A cache cannot be changed, so each run saves a new one and restores the latest.
    - name: Restore builds and suspects
      id: cache
      if: inputs.command == 'test' || inputs.command == 'explore'
      uses: actions/cache/restore@v5
      with:
        path: ${{ steps.build.outputs.directory }}
        key: ${{ steps.build.outputs.key }}.${{ github.run_id }}.${{ github.run_attempt }}
        restore-keys: ${{ steps.build.outputs.key }}.

    - name: Run the tests
      id: test
      if: inputs.command == 'test' || inputs.command == 'explore'
      shell: bash
      env:
        INPUT_COMMAND: ${{ inputs.command }}
        INPUT_MANIFEST_PATH: ${{ inputs.manifest-path }}
        INPUT_PRESET: ${{ inputs.preset }}
        INPUT_JOB: ${{ inputs.job }}
        INPUT_PARTITION: ${{ inputs.partition }}
        INPUT_PACKAGES: ${{ inputs.packages }}
        INPUT_SEED: ${{ inputs.seed }}
        INPUT_DURATION: ${{ inputs.duration }}
        INPUT_ARGS: ${{ inputs.args }}
        INPUT_JUNIT: ${{ inputs.junit }}
        INPUT_SARIF: ${{ inputs.sarif }}
      run: |
        set -o noglob # Lists are split at blanks and not expanded.
        mkdir -p "$RUNNER_TEMP/kcsan-results"
        json=$RUNNER_TEMP/kcsan-results/${INPUT_JOB:-result}.json
        rm -f "$json"
        echo "json=$json" >> "$GITHUB_OUTPUT"

        args=(--manifest-path="$INPUT_MANIFEST_PATH" --json="$json")
        if [[ $INPUT_PRESET ]]; then args+=(--preset="$INPUT_PRESET"); fi
        if [[ $INPUT_JOB ]]; then args+=(--no-annotations); fi
        if [[ $INPUT_PARTITION ]]; then args+=(--partition="$INPUT_PARTITION"); fi
        if [[ $INPUT_SEED ]]; then args+=(--seed="$INPUT_SEED"); fi
        if [[ $INPUT_DURATION ]]; then args+=(--duration="$INPUT_DURATION"); fi
        if [[ $INPUT_JUNIT ]]; then args+=(--junit="$INPUT_JUNIT"); fi
        if [[ $INPUT_SARIF ]]; then args+=(--sarif="$INPUT_SARIF"); fi
        for package in $INPUT_PACKAGES; do args+=(--package="$package"); done
        for word in $INPUT_ARGS; do args+=("$word"); done

        # In one stream, the tests' output stays between the lines that stop and resume workflow commands.
        status=0
        cargo kcsan "$INPUT_COMMAND" "${args[@]}" 2>&1 || status=$?
        # Only the merge knows whether another shard saw a required race.
        if [[ $INPUT_JOB && $status == 66 && -s $json ]]; then
          echo "The verdict is left to the job that merges the results."
          status=0
        fi
        exit "$status"

    - name: Upload the result
      if: ${{ !cancelled() && inputs.job != '' && steps.test.outputs.json != '' }}
      uses: actions/upload-artifact@v7
      with:
        name: kcsan-result-${{ inputs.job }}
        path: ${{ steps.test.outputs.json }}
        overwrite: true
        retention-days: 7

    # Other branches cannot read a pull request's cache, so it saves one only if it found none.
    - name: Save builds and suspects
      if: ${{ !cancelled() && steps.test.outputs.json != '' && (github.event_name != 'pull_request' || steps.cache.outputs.cache-matched-key == '') }}
      uses: actions/cache/save@v5
      with:
        path: ${{ steps.build.outputs.directory }}
        key: ${{ steps.cache.outputs.cache-primary-key }}

    - name: Download the results
      if: inputs.command == 'merge'
      uses: actions/download-artifact@v8
      with:
        pattern: kcsan-result-*
        path: ${{ runner.temp }}/kcsan-results
        merge-multiple: true

    - name: Merge the results
      id: merge
      if: inputs.command == 'merge'
      shell: bash
      env:
        INPUT_MANIFEST_PATH: ${{ inputs.manifest-path }}
        INPUT_MATRIX: ${{ inputs.matrix }}
        INPUT_JUNIT: ${{ inputs.junit }}
        INPUT_SARIF: ${{ inputs.sarif }}
      run: |
        mkdir -p "$RUNNER_TEMP/kcsan-results"
        json=$RUNNER_TEMP/kcsan.json
        echo "json=$json" >> "$GITHUB_OUTPUT"

        args=(--manifest-path="$INPUT_MANIFEST_PATH" --json="$json")
        if [[ $INPUT_MATRIX ]]; then args+=(--matrix="$INPUT_MATRIX"); fi
        if [[ $INPUT_JUNIT ]]; then args+=(--junit="$INPUT_JUNIT"); fi
        if [[ $INPUT_SARIF ]]; then args+=(--sarif="$INPUT_SARIF"); fi
        cargo kcsan ci merge "${args[@]}" "$RUNNER_TEMP/kcsan-results"
