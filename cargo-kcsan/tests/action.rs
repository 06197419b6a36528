//! Runs the composite action's shell steps as GitHub's runner would, on a copy of `examples/counter`.
//!
//! Steps that use another action are left out. Jobs share `RUNNER_TEMP`, which stands in for artifacts.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use kcsan_harness::Outcome;
use serde::Deserialize;
use serde_json::Value;
use tempfile::TempDir;

const BINARY: &str = env!("CARGO_BIN_EXE_cargo-kcsan");

fn project_file(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

fn read(path: impl AsRef<Path>) -> String {
    fs_err::read_to_string(path).unwrap()
}

#[derive(Deserialize)]
struct Action {
    inputs: BTreeMap<String, Input>,
    runs: Runs,
}

#[derive(Deserialize)]
struct Input {
    default: String,
}

#[derive(Deserialize)]
struct Runs {
    steps: Vec<Step>,
}

#[derive(Deserialize)]
struct Step {
    #[serde(rename = "if")]
    condition: Option<String>,
    #[serde(default)]
    env: BTreeMap<String, String>,
    run: Option<String>,
}

fn action() -> Action {
    serde_norway::from_str(&read(project_file("ci/action.yml"))).unwrap()
}

/// The values of `inputs.*`. Any expression that this does not understand fails the test.
struct Inputs(BTreeMap<String, String>);

impl Inputs {
    fn get(&self, expression: &str) -> &str {
        let name = expression.trim_start_matches("${{ ").trim_end_matches(" }}").strip_prefix("inputs.");
        &self.0[name.unwrap_or_else(|| panic!("`{expression}` is not an input"))]
    }

    fn satisfy(&self, condition: &str) -> bool {
        if let Some((one, other)) = condition.split_once(" || ") {
            return self.satisfy(one) || self.satisfy(other);
        }
        match condition.split(' ').collect::<Vec<_>>()[..] {
            [input, "==", value] => self.get(input) == value.trim_matches('\''),
            [input, "!=", value] => self.get(input) != value.trim_matches('\''),
            _ => panic!("`{condition}` is not a comparison"),
        }
    }
}

#[derive(Debug)]
struct Job {
    exit_code: i32,
    log: String,
    outputs: BTreeMap<String, String>,
    summary: String,
}

impl Job {
    #[track_caller]
    fn exiting(self, code: i32) -> Self {
        assert_eq!(self.exit_code, code, "{}", self.log);
        self
    }

    fn outcome(&self) -> Outcome {
        Outcome::read_json(Path::new(&self.outputs["json"])).unwrap()
    }

    fn annotations(&self) -> Vec<&str> {
        self.log.lines().filter(|line| line.starts_with("::error ")).collect()
    }
}

/// A checkout that has the example in a subdirectory.
struct Runner {
    checkout: TempDir,
    temp: TempDir,
}

impl Runner {
    fn new() -> Self {
        let runner = Self { checkout: tempfile::tempdir().unwrap(), temp: tempfile::tempdir().unwrap() };
        fs::create_dir(runner.checkout.path().join(".git")).unwrap();
        runner
    }

    fn with_example() -> Self {
        let runner = Self::new();
        copy_sources(&project_file("examples/counter"), &runner.checkout.path().join("my counter"));
        runner
    }

    fn run(&self, with: &[(&str, &str)]) -> Job {
        let action = action();
        let mut inputs =
            Inputs(action.inputs.into_iter().map(|(name, input)| (name, input.default)).collect());
        for (name, value) in
            [("install-from", "installed"), ("manifest-path", "my counter/Cargo.toml")].iter().chain(with)
        {
            *inputs.0.get_mut(*name).expect("the action has this input") = (*value).into();
        }
        let [output, summary] = ["output", "summary"].map(|name| self.temp.path().join(name));
        for file in [&output, &summary] {
            fs::write(file, "").unwrap();
        }
        let (mut exit_code, mut log) = (0, String::new());
        for step in &action.runs.steps {
            let Some(script) = &step.run else { continue };
            if exit_code != 0 || !step.condition.as_ref().is_none_or(|condition| inputs.satisfy(condition)) {
                continue;
            }
            let mut shell = self.shell(script);
            shell.envs(step.env.iter().map(|(name, expression)| (name, inputs.get(expression))));
            let result =
                shell.env("GITHUB_OUTPUT", &output).env("GITHUB_STEP_SUMMARY", &summary).output().unwrap();
            log += &String::from_utf8_lossy(&[result.stdout, result.stderr].concat());
            exit_code = result.status.code().unwrap();
        }
        let pair =
            |line: &str| line.split_once('=').map(|(name, value)| (name.into(), value.into())).unwrap();
        Job { exit_code, log, outputs: read(output).lines().map(pair).collect(), summary: read(summary) }
    }

    /// Returns the workflow that `ci init` writes for a package with this in its manifest, or the error.
    fn init(&self, manifest: &str, arguments: &str) -> Result<String, String> {
        let manifest = format!("[package]\nname = 'demo'\n[lib]\npath = 'lib.rs'\n{manifest}");
        fs::write(self.checkout.path().join("Cargo.toml"), manifest).unwrap();
        let init = self.shell(&format!("cargo kcsan ci init --force {arguments}")).output().unwrap();
        match init.status.code() {
            Some(0) => Ok(read(self.checkout.path().join(".github/workflows/kcsan.yml"))),
            _ => Err(String::from_utf8_lossy(&init.stderr).into_owned()),
        }
    }

    fn shell(&self, script: &str) -> Command {
        let mut path = vec![Path::new(BINARY).parent().unwrap().to_owned()];
        path.extend(env::split_paths(&env::var_os("PATH").unwrap()));
        let mut shell = Command::new("bash");
        shell
            .args(["--noprofile", "--norc", "-eo", "pipefail", "-c", script])
            .current_dir(self.checkout.path())
            .env_remove("CARGO_TARGET_DIR")
            .env("PATH", env::join_paths(path).unwrap())
            .env("GITHUB_ACTIONS", "true")
            .env("GITHUB_WORKSPACE", self.checkout.path())
            .env("GITHUB_PATH", self.temp.path().join("path"))
            .env("RUNNER_TEMP", self.temp.path());
        shell
    }
}

/// Leaves out the snapshots, so that the example's races are new.
fn copy_sources(from: &Path, to: &Path) {
    fs::create_dir(to).unwrap();
    for entry in fs_err::read_dir(from).unwrap().map(Result::unwrap) {
        let name = entry.file_name();
        if entry.path().is_file() {
            fs::copy(entry.path(), to.join(name)).unwrap();
        } else if name != "target" && name != "kcsan-snapshots" {
            copy_sources(&entry.path(), &to.join(name));
        }
    }
}

fn test_names(outcome: &Outcome) -> BTreeSet<(String, String)> {
    outcome.tests.iter().map(|test| (test.binary.clone(), test.name.clone())).collect()
}

#[test]
fn a_matrix_of_shards_comes_to_one_verdict() {
    let runner = Runner::with_example();
    let plan = runner.run(&[("command", "matrix"), ("shards", "4"), ("by-package", "true")]).exiting(0);
    let matrix = &plan.outputs["matrix"];
    let mut results = Vec::new();
    for job in serde_json::from_str::<Value>(matrix).unwrap()["include"].as_array().unwrap() {
        let mut with =
            ["preset", "partition", "packages"].map(|key| (key, job[key].as_str().unwrap())).to_vec();
        with.extend([("job", job["name"].as_str().unwrap()), ("seed", "1"), ("duration", "1s")]);
        let shard = runner.run(&with).exiting(0);
        assert!(shard.annotations().is_empty() && shard.summary.is_empty(), "{shard:?}");
        assert!(Path::new(&shard.outputs["directory"]).is_dir(), "there is nothing to cache");
        results.push(shard.outputs["json"].clone());
    }
    assert_eq!(results.len(), 4);

    let merge = [("command", "merge"), ("matrix", matrix), ("junit", "junit.xml"), ("sarif", "races.sarif")];
    let verdict = runner.run(&merge).exiting(66);
    assert!(
        verdict.annotations().iter().any(|line| line.starts_with("::error file=my counter/")),
        "{verdict:?}"
    );
    assert!(verdict.summary.contains("races found"));
    assert!(read(runner.checkout.path().join("junit.xml")).contains("<failure"));
    assert!(read(runner.checkout.path().join("races.sarif")).contains("my%20counter/"));

    fs::remove_file(&results[2]).unwrap();
    assert!(runner.run(&merge).exiting(2).log.contains("3-of-4"));

    let whole = runner.run(&[("seed", "1"), ("duration", "1s")]).exiting(66);
    assert!(!whole.annotations().is_empty(), "{whole:?}");
    assert_eq!(test_names(&whole.outcome()), test_names(&verdict.outcome()));
}

#[test]
fn the_action_can_explore() {
    let runner = Runner::with_example();
    let job = runner.run(&[("command", "explore"), ("seed", "1")]).exiting(66);
    assert!(job.outcome().tests.iter().any(|test| test.exploration.is_some()), "{}", job.log);
}

#[test]
fn inputs_stay_text() {
    let runner = Runner::with_example();
    let text = "$(touch ran) `touch ran` \"; touch ran; \"";
    let plan = runner.run(&[("command", "matrix"), ("preset", text), ("runner", text)]).exiting(0);
    let job = &serde_json::from_str::<Value>(&plan.outputs["matrix"]).unwrap()["include"][0];
    assert_eq!([&job["preset"], &job["runner"]], [text; 2]);
    for input in ["command", "job", "preset", "seed", "partition"] {
        runner.run(&[(input, text)]).exiting(2);
    }
    assert!(!runner.checkout.path().join("ran").exists());
    assert!(
        action().runs.steps.iter().filter_map(|step| step.run.as_ref()).all(|script| !script.contains("${{"))
    );
}

#[test]
fn a_merge_without_results_fails() {
    assert!(Runner::new().run(&[("command", "merge")]).exiting(2).log.contains("no results"));
}

#[test]
fn the_published_action_and_example_are_what_init_writes() {
    let runner = Runner::new();
    runner.init("", "--install-from 'https://example.com/cargo-kcsan#v0.1.0'").unwrap();
    let written = |path| read(runner.checkout.path().join(".github").join(path));
    assert_eq!(written("actions/kcsan/action.yml"), read(project_file("ci/action.yml")));
    assert_eq!(written("workflows/kcsan.yml"), read(project_file("ci/example-workflow.yml")));
}

#[test]
fn init_follows_the_manifest_and_refuses_a_mistyped_preset() {
    let runner = Runner::new();
    let error = runner.init("", "--install-from installed --preset strcit").unwrap_err();
    assert!(error.contains("did you mean `strict`?") && !runner.checkout.path().join(".github").exists());
    fs::write(runner.checkout.path().join("my.config"), "CONFIG_KCSAN_STRICT=y").unwrap();
    for preset in ["weak-memory", "my.config"] {
        let manifest = format!("[package.metadata.kcsan]\npreset = '{preset}'");
        let workflow = runner.init(&manifest, "--install-from installed").unwrap();
        assert!(workflow.contains(&format!("preset: \"{preset}\"")), "{workflow}");
        assert_eq!(workflow.matches("submodules: recursive").count(), workflow.matches("/checkout@").count());
        let plan = runner.run(&[("command", "matrix"), ("manifest-path", "Cargo.toml")]).exiting(0);
        assert!(plan.outputs["matrix"].contains(preset), "{plan:?}");
    }
}

/// A package of the same name stands in for the tool, which takes minutes to build.
#[test]
fn the_install_step_takes_a_revision_from_git_or_a_directory() {
    let runner = Runner::with_example();
    let commit = "git add . && git -c user.name=a -c user.email=a commit --no-gpg-sign -qm a";
    let script = format!(
        "cargo new -q --vcs git tool --name cargo-kcsan && cd tool && git init -q && cargo generate-lockfile -q
        {commit} && git tag v1 && sed -i s/Hello/Later/ src/main.rs && {commit}"
    );
    assert!(runner.shell(&script).status().unwrap().success());
    let url = format!("file://{}/tool", runner.checkout.path().display());
    for (source, greeting) in [(format!("{url}#v1"), "Hello"), (url, "Later"), ("./tool".into(), "Later")] {
        let workflow = runner.init("", &format!("--install-from '{source}'")).unwrap();
        assert!(workflow.contains(&format!("install-from: \"{source}\"")), "{workflow}");
        runner.run(&[("command", "matrix"), ("install-from", &source)]).exiting(0);
        let added_to_path = read(runner.temp.path().join("path"));
        let installed = Path::new(added_to_path.lines().last().unwrap()).join("cargo-kcsan");
        assert!(Command::new(installed).output().unwrap().stdout.starts_with(greeting.as_bytes()));
    }
}

#[test]
fn init_installs_from_where_the_binary_came_from() {
    let runner = Runner::new();
    runner.init("", "--install-from installed").unwrap();
    let init_after_installing_from = |origin: &str| {
        let notes =
            format!(r#"{{"installs":{{"cargo-kcsan {} ({origin})":{{}}}}}}"#, env!("CARGO_PKG_VERSION"));
        fs::write(runner.temp.path().join(".crates2.json"), notes).unwrap();
        let script = r#"mkdir -p "$RUNNER_TEMP/bin" && cp "$(command -v cargo-kcsan)" "$RUNNER_TEMP/bin"
            "$RUNNER_TEMP/bin/cargo-kcsan" ci init --force 2>&1 && cat .github/workflows/kcsan.yml"#;
        String::from_utf8(runner.shell(script).output().unwrap().stdout).unwrap()
    };
    assert!(init_after_installing_from("git+https://example.com/k#12ab").contains("example.com/k#12ab"));
    assert!(init_after_installing_from("path+file:///absent").contains("a runner cannot reach; pass"));
}
