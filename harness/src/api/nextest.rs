//! Runs the tests through cargo-nextest.
//!
//! Nextest chooses and schedules the tests, and starts each through its target runner, which is this
//! program. That process hunts in the one test and leaves its outcome in a file, and we join those.

use std::ffi::{OsStr, OsString};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use cargo_metadata::Artifact;
use kcsan_presets::Layers;
use serde::{Deserialize, Serialize};

use crate::api::harness::Harness;
use crate::api::invocation::{Invocation, Mode};
use crate::base::interrupt;
use crate::build::{Builder, Built, Launcher, Program, ProgramKind, check_nextest};
use crate::config::CargoArgs;
use crate::config::project::Project;
use crate::hunt::Observer;
use crate::model::partition::Partition;
use crate::model::{Outcome, Status, TestResult};
use crate::verdict::snapshot::Blessing;

/// The hidden command by which nextest starts a test.
pub const NEXTEST_RUNNER: &str = "__nextest-runner";
/// Names the directory that holds the plan and the outcomes.
const VARIABLE: &str = "KCSAN_NEXTEST";
const PLAN: &str = "plan";
const OUTCOMES: &str = "outcomes";

/// What the invocation has worked out, so that no runner need ask cargo again.
#[derive(Serialize, Deserialize)]
struct Plan {
    command_line: Vec<OsString>,
    project: Project,
    preset: String,
    options: String,
    seed: u64,
    artifacts: Vec<Artifact>,
    launcher: Launcher,
}

impl Invocation<'_> {
    /// Each runner is handed `command_line`. Nextest's status is `None` if the build failed first.
    pub fn nextest(
        &self,
        arguments: &[OsString],
        command_line: Vec<OsString>,
    ) -> Result<(Outcome, Option<ExitStatus>)> {
        let words = CargoArgs(arguments.iter().map(|word| word.to_string_lossy().into_owned()).collect());
        check_nextest(&self.project.root, &words)?;
        let mut blank = self.blank_outcome();
        let shard = words.values("--partition").last().and_then(|text| text.parse::<Partition>().ok());
        blank.partition = shard.map(|shard| shard.to_string());
        let builder = Builder::new(&self.project)?;
        let Some(built) = builder.build_tests()? else {
            let interrupted = interrupt::is_requested();
            return Ok((Outcome { interrupted, build_failed: !interrupted, ..blank }, None));
        };
        self.write_sidecars(&built, Path::new(""))?;
        blank.checked.not_instrumented = built.unhooked;

        let directory = tempfile::tempdir_in(&self.project.output)?;
        let (mut nextest, launcher) = builder.nextest(NEXTEST_RUNNER, (VARIABLE, directory.path()));
        let plan = Plan {
            command_line,
            project: self.project.clone(),
            preset: self.config.preset().into(),
            options: self.config.describe(),
            seed: blank.seed,
            artifacts: built.artifacts,
            launcher,
        };
        fs_err::write(directory.path().join(PLAN), serde_json::to_vec(&plan)?)?;
        fs_err::create_dir(directory.path().join(OUTCOMES))?;
        let status = wait_for(nextest.args(arguments).spawn().context("cannot run cargo")?)?;
        Ok((join(blank, &directory.path().join(OUTCOMES), status)?, Some(status)))
    }
}

/// Ctrl-C reaches nextest too, and at a second signal it kills the runners with what they have found.
/// So we give it time to end, and only then send it a signal, in case ours did not reach it.
fn wait_for(mut nextest: Child) -> Result<ExitStatus> {
    const GRACE: Duration = Duration::from_secs(3);
    let mut interrupted = None;
    while interrupted.is_none_or(|at: Instant| at.elapsed() < GRACE) {
        if let Some(status) = nextest.try_wait()? {
            return Ok(status);
        }
        interrupted = interrupted.or_else(|| interrupt::is_requested().then(Instant::now));
        std::thread::sleep(Duration::from_millis(20));
    }
    // SAFETY: the process is our child, and has not been reaped.
    unsafe { libc::kill(nextest.id() as libc::pid_t, libc::SIGTERM) };
    Ok(nextest.wait()?)
}

fn join(blank: Outcome, directory: &Path, status: ExitStatus) -> Result<Outcome> {
    let mut parts = vec![Outcome { partition: None, ..blank.clone() }];
    for entry in fs_err::read_dir(directory)? {
        let file = entry?.path();
        // A runner that was killed may have left a temporary file.
        if file.extension() == Some("json".as_ref()) {
            parts.push(Outcome::read_json(&file)?);
        }
    }
    // After Ctrl-C, a test that was stopped has not run out of time.
    for part in parts.iter_mut().filter(|part| part.interrupted && interrupt::is_requested()) {
        part.tests.retain(|test| test.status != Status::TimedOut);
    }
    // Nextest decides whether a test that passed on a retry has failed. A race counts in any case.
    if status.success() {
        let tests = parts.iter_mut().flat_map(|part| &mut part.tests);
        for test in tests.filter(|test| test.status.is_failure()) {
            (test.status, test.output) = (Status::Passed, None);
        }
    }
    let joined = Outcome::merge(parts)?;
    Ok(Outcome { partition: blank.partition, interrupted: interrupt::is_requested(), ..joined })
}

/// The process in which nextest has started one test binary.
pub struct NextestRunner {
    directory: PathBuf,
    plan: Plan,
}

impl NextestRunner {
    pub fn find() -> Result<Self> {
        let directory =
            std::env::var_os(VARIABLE).context("this command is for `cargo kcsan nextest run`")?;
        let directory = PathBuf::from(directory);
        let plan = serde_json::from_slice(&fs_err::read(directory.join(PLAN))?)?;
        Ok(Self { directory, plan })
    }

    pub fn command_line(&self) -> &[OsString] {
        &self.plan.command_line
    }

    /// Returns the outcome without the races that the snapshot holds or that `--bless` will record.
    ///
    /// When nextest only asks for the binary's tests, this process becomes that binary.
    pub fn run(
        self,
        harness: Harness,
        blessing: &Blessing,
        (executable, arguments): (&Path, Vec<OsString>),
        observer: Observer<'_>,
    ) -> Result<Outcome> {
        let Plan { project, preset, options, seed, artifacts, launcher, .. } = self.plan;
        let launch = launcher.launch(executable, arguments.clone())?;
        if arguments.iter().any(|word| word == "--list") {
            let words = launch.runner.iter().map(OsString::as_os_str).chain([executable.as_os_str()]);
            let words: Vec<&OsStr> = words.collect();
            let mut listing = Command::new(words[0]);
            let error = listing.args(&words[1..]).args(arguments).env_clear().envs(&launch.variables).exec();
            return Err(error).with_context(|| format!("cannot run {}", words[0].display()));
        }
        interrupt::catch_signals();
        let mut program = Program::new(&project, (launch, false), &artifacts, "test")?;
        // A custom harness promises nextest only to run the one test that it names, with the arguments
        // that it gives. So it runs as a whole program, under the name of that test.
        let test = arguments.iter().map(|word| word.to_string_lossy()).find(|word| !word.starts_with("--"));
        if let (ProgramKind::Whole(name), Some(test)) = (&mut program.kind, test) {
            *name = test.into();
        }
        let binary = program.id.clone();

        let harness = harness.seed(seed).args(arguments);
        let config = Layers::from_description(&preset, &options)?.resolve()?;
        let mut invocation = Invocation::configured(&harness, project, config);
        invocation.load_snapshot()?;
        let built = Built { programs: vec![program], artifacts, unhooked: Vec::new() };
        let mut outcome =
            invocation.hunt_in(&built, None, Mode::Test, invocation.blank_outcome(), observer)?;
        // An interrupt here comes from nextest, at its time limit or when the run is cancelled.
        if outcome.interrupted && outcome.tests.is_empty() {
            let name = std::env::var("NEXTEST_TEST_NAME").unwrap_or_else(|_| "(stopped)".into());
            outcome.tests.push(TestResult {
                name,
                binary,
                status: Status::TimedOut,
                ..TestResult::default()
            });
        }
        let name = format!("{:016x}.json", rand::random::<u64>());
        outcome.write_json(&self.directory.join(OUTCOMES).join(name))?;

        invocation.check_snapshot(&mut outcome, &Blessing::Only(Vec::new()), false)?;
        outcome.races.retain(|race| !blessing.covers(race));
        // Another test may yet show a required race.
        outcome.unseen.clear();
        Ok(outcome)
    }
}
