//! Runs the tool on the fixtures, and on crates that a test writes.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use kcsan_harness::{Outcome, Race, Status};
use kcsan_tests::{built_executable, cargo, project_path};
use tempfile::TempDir;

pub const PRESETS: [&str; 4] = ["strict", "weak-memory", "permissive", "kernel"];

/// A test with one race, between `first` and `second`.
pub const RACY: &str = "
static mut SHARED: u64 = 0;
fn first() { unsafe { SHARED = 0x1111 } }
fn second() { std::hint::black_box(unsafe { SHARED }); }
pub fn race() { std::thread::scope(|scope| { scope.spawn(first); scope.spawn(second); }) }
#[test] fn racy() { race() }
";

/// With the features that `cargo test --workspace` has just built it with.
pub static TOOL: LazyLock<PathBuf> = LazyLock::new(|| {
    built_executable(cargo(&project_path("")), &["test", "--workspace", "--no-run"], "cargo-kcsan").unwrap()
});

/// Repeats `attempt` until it says that it is done.
#[track_caller]
pub fn until<T>(mut attempt: impl FnMut() -> Result<T, String>) -> T {
    let deadline = Instant::now() + Duration::from_secs(300);
    loop {
        match attempt() {
            Ok(done) => return done,
            Err(missing) => assert!(Instant::now() < deadline, "still missing: {missing}"),
        }
        std::thread::sleep(Duration::from_millis(10));
    }
}

pub struct Project {
    pub directory: PathBuf,
    target: PathBuf,
    variables: Vec<(String, String)>,
    _scratch: Option<TempDir>,
}

impl Project {
    /// Each has its own target directory, so that builds do not wait for each other.
    pub fn fixture(name: &str) -> Self {
        let directory = project_path("tests/fixtures").join(name);
        let target = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
        Self { directory, target, variables: Vec::new(), _scratch: None }
    }

    /// A package named `demo`, at a path with a space in it. `$KCSAN` in `manifest` is our crate.
    pub fn new(manifest: &str, library: &str) -> Self {
        let scratch = tempfile::Builder::new().prefix("my crate").tempdir().unwrap();
        let directory = scratch.path().to_owned();
        let project = Self {
            target: directory.join("target"),
            directory,
            variables: Vec::new(),
            _scratch: Some(scratch),
        };
        project.write_manifest(manifest);
        project.write("src/lib.rs", library);
        project
    }

    pub fn write_manifest(&self, rest: &str) {
        let rest = rest.replace("$KCSAN", &format!("{:?}", project_path("runtime/kcsan")));
        self.write(
            "Cargo.toml",
            &format!("[package]\nname = 'demo'\nedition = '2021'\n{rest}\n[workspace]\n"),
        );
    }

    pub fn write(&self, path: &str, text: &str) {
        let path = self.directory.join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text).unwrap();
    }

    pub fn read(&self, path: &str) -> String {
        fs::read_to_string(self.directory.join(path)).unwrap()
    }

    pub fn with_variable(mut self, name: &str, value: &str) -> Self {
        self.variables.push((name.into(), value.into()));
        self
    }

    pub fn with_target(self, suffix: &str) -> Self {
        Self { target: self.target.with_extension(suffix), ..self }
    }

    pub fn prepare(&self, mut command: Command) -> Command {
        for name in
            ["GITHUB_ACTIONS", "KCSAN_OPTIONS", "RUST_BACKTRACE", "RUST_TEST_THREADS", "CARGO_TERM_COLOR"]
        {
            command.env_remove(name);
        }
        // A report would repeat the `+toolchain` that these tests were started with.
        command.env("RUSTUP_TOOLCHAIN_SOURCE", "default");
        command.current_dir(&self.directory).stdin(Stdio::null());
        command.env("CARGO_TARGET_DIR", &self.target).envs(self.variables.iter().cloned());
        command
    }

    /// `line` is split at spaces.
    pub fn command(&self, line: &str) -> Command {
        let mut command = self.prepare(Command::new(&*TOOL));
        command.arg("kcsan").args(line.split_whitespace());
        command
    }

    /// For `test` and `run`.
    pub fn hunt(&self, line: &str) -> Run {
        let json = tempfile::NamedTempFile::new().unwrap().into_temp_path();
        let (subcommand, rest) = line.split_once(' ').unwrap_or((line, ""));
        let mut command = self.command(subcommand);
        let mut run = Run::of(command.arg("--json").arg(&json).args(rest.split_whitespace()));
        run.outcome = serde_json::from_slice(&fs::read(json).unwrap()).unwrap_or_default();
        run
    }

    /// Repeats a hunt until it finds a race.
    #[track_caller]
    pub fn hunt_race(&self, line: &str) -> Run {
        until(|| {
            let run = self.hunt(line);
            if run.code == Some(66) { Ok(run) } else { Err(run.exiting(0).text) }
        })
    }

    /// Hunts until each test that `is_racy` has shown a race. All must pass, and no other may show one.
    #[track_caller]
    pub fn expect_races(&self, line: &str, is_racy: impl Fn(&str) -> bool) -> Vec<Race> {
        let (mut races, mut selection) = (Vec::new(), String::new());
        until(|| {
            let Run { outcome, text, .. } = self.hunt(&format!("{line} {selection}"));
            let ran = || outcome.tests.iter().filter(|test| test.status != Status::Ignored);
            assert!(ran().count() > 0 && ran().all(|test| test.status == Status::Passed), "{text}");
            races.extend(outcome.races.iter().chain(&outcome.suppressed).cloned());
            let seen: BTreeSet<&str> =
                races.iter().flat_map(|race| &race.tests).map(String::as_str).collect();
            assert!(seen.iter().all(|name| is_racy(name)), "a false report:\n{text}");
            let names = ran().map(|test| test.name.as_str());
            let missing: Vec<&str> = names.filter(|name| is_racy(name) && !seen.contains(name)).collect();
            if missing.iter().all(|name| !name.contains(' ')) {
                selection = format!("--stress -- --exact {}", missing.join(" "));
            }
            if missing.is_empty() { Ok(()) } else { Err(missing.join(", ")) }
        });
        races
    }

    /// Builds with `cargo kcsan build`, and returns the executable.
    pub fn build(&self, line: &str, name: &str) -> PathBuf {
        built_executable(self.command(&format!("build {line}")), &[], name).unwrap()
    }
}

pub struct Run {
    pub code: Option<i32>,
    /// Standard output, then standard error.
    pub text: String,
    pub outcome: Outcome,
}

impl From<Output> for Run {
    fn from(output: Output) -> Self {
        let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        Self { code: output.status.code(), text, outcome: Outcome::default() }
    }
}

impl Run {
    pub fn of(command: &mut Command) -> Self {
        command.output().unwrap().into()
    }

    #[track_caller]
    pub fn exiting(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "{}", self.text);
        self
    }

    #[track_caller]
    pub fn saying(self, part: &str) -> Self {
        assert!(self.text.contains(part), "no `{part}` in:\n{}", self.text);
        self
    }

    #[track_caller]
    pub fn not_saying(self, part: &str) -> Self {
        assert!(!self.text.contains(part), "`{part}` in:\n{}", self.text);
        self
    }

    #[track_caller]
    pub fn status(&self, test: &str) -> Status {
        self.outcome.tests.iter().find(|result| result.name == test).expect(&self.text).status
    }
}
