//! One invocation from its options to its outcome.

use std::path::Path;
use std::sync::Mutex;

use anyhow::{Context, Result, ensure};
use kcsan_presets::{Config, Key};

use crate::api::harness::Harness;
use crate::api::standalone;
use crate::base::interrupt;
use crate::build::{Builder, Built};
use crate::config::CargoArgs;
use crate::config::project::Project;
use crate::hunt::{self, Hunt, Observer, Rerun};
use crate::model::Outcome;
use crate::model::partition::Partition;
use crate::model::schedule::Replay;
use crate::run::emulation::is_emulated;
use crate::run::libtest;
use crate::verdict::orderings::OrderingTable;
use crate::verdict::snapshot::{Blessing, Snapshot};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Test,
    /// `Test`, with the effort and the verdicts of `explore`.
    Explore,
    /// `Test`, and then again with orderings weakened.
    Orderings {
        excludes_tests: bool,
    },
    Run,
    /// `Run`, with the program's first run attached to our terminal.
    RunInteractively,
}

impl Mode {
    fn subcommand(self) -> &'static str {
        if matches!(self, Self::Test | Self::Explore | Self::Orderings { .. }) { "test" } else { "run" }
    }
}

pub struct Invocation<'a> {
    harness: &'a Harness,
    pub(super) project: Project,
    pub(super) config: Config,
    snapshot: Option<Snapshot>,
    pub partition: Option<Partition>,
    /// A command that a replayed test runs under.
    pub debugger: Option<String>,
}

/// What [`Invocation::check_snapshot`] did and found.
#[derive(Default)]
pub struct SnapshotNews {
    pub path: String,
    pub recorded: usize,
    pub pruned: usize,
    pub diff: Option<String>,
}

/// Every option's value and its source, in a workspace or outside of any.
pub fn describe_config(harness: &Harness) -> Result<String> {
    let arguments = CargoArgs(harness.cargo_args.clone());
    let has_manifest =
        std::env::current_dir()?.ancestors().any(|directory| directory.join("Cargo.toml").is_file());
    let project =
        if has_manifest || !arguments.0.is_empty() { Project::locate(arguments)? } else { Project::absent() };
    Ok(project.config(harness.preset.as_deref(), &harness.assignments)?.describe())
}

impl<'a> Invocation<'a> {
    pub fn new(harness: &'a Harness) -> Result<Self> {
        let project = Project::locate(CargoArgs(harness.cargo_args.clone()))?.claim_output()?;
        let config = project.config(harness.preset.as_deref(), &harness.assignments)?;
        Ok(Self::configured(harness, project, config))
    }

    pub(super) fn configured(harness: &'a Harness, project: Project, config: Config) -> Self {
        Self { harness, project, config, snapshot: None, partition: None, debugger: None }
    }

    pub fn checks_orderings(&self) -> bool {
        self.config.flag(Key::WeakMemory) && !self.config.flag(Key::ValueChangeOnly)
    }

    pub fn workspace_root(&self) -> &Path {
        &self.project.root
    }

    /// Call this before the runs, so that a damaged file is reported at once.
    pub fn load_snapshot(&mut self) -> Result<()> {
        self.snapshot = Some(Snapshot::load(&self.project.root, self.config.preset_name())?);
        Ok(())
    }

    /// Moves recorded races to `suppressed`, also when changing the file fails.
    pub fn check_snapshot(
        &mut self,
        outcome: &mut Outcome,
        bless: &Blessing,
        prune: bool,
    ) -> Result<SnapshotNews> {
        let Some(snapshot) = &mut self.snapshot else { return Ok(SnapshotNews::default()) };
        snapshot.check(outcome);
        let recorded = snapshot.bless_chosen(outcome, bless)?;
        let pruned = if prune { snapshot.prune(outcome)? } else { 0 };
        snapshot.check(outcome);
        let path =
            snapshot.path().strip_prefix(&self.project.root).unwrap_or(snapshot.path()).display().to_string();
        Ok(SnapshotNews { path, recorded, pruned, diff: snapshot.diff(outcome) })
    }

    /// Builds binaries that run on their own and call `helper` to print reports. Returns whether that went well.
    pub fn build(&self, helper: &Path) -> Result<bool> {
        let Some(built) = Builder::new(&self.project)?.cargo("build", None, &[])? else { return Ok(false) };
        self.write_sidecars(&built, helper)?;
        Ok(true)
    }

    pub(super) fn write_sidecars(&self, built: &Built, helper: &Path) -> Result<()> {
        let filter = self.project.filter(&built.artifacts);
        let mut executables = built.artifacts.iter().filter_map(|artifact| artifact.executable.as_ref());
        executables.try_for_each(|executable| {
            standalone::write_sidecar(executable.as_ref(), &self.config, &filter, helper)
        })
    }

    pub(super) fn blank_outcome(&self) -> Outcome {
        Outcome {
            schema: Outcome::SCHEMA,
            preset: self.config.preset().into(),
            // The seed has 32 bits, so that any reader of the JSON keeps it exact.
            seed: self.harness.seed.unwrap_or_else(|| rand::random::<u32>().into()),
            partition: self.partition.map(|partition| partition.to_string()),
            packages: self.project.arguments.packages(),
            ..Outcome::default()
        }
    }

    pub fn hunt(&self, mode: Mode, observer: Observer<'_>) -> Result<Outcome> {
        let (harness, mut outcome) = (self.harness, self.blank_outcome());
        // A damaged word should cost no build.
        self.replay(mode)?;
        let builder = Builder::new(&self.project)?;
        let Some(built) = builder.cargo(mode.subcommand(), harness.filter.as_deref(), &harness.args)? else {
            outcome.interrupted = interrupt::is_requested();
            outcome.build_failed = !outcome.interrupted;
            return Ok(outcome);
        };
        self.write_sidecars(&built, Path::new(""))?;
        ensure!(mode.subcommand() == "test" || !built.programs.is_empty(), "cargo ran nothing");
        self.hunt_in(&built, Some(&builder), mode, outcome, observer)
    }

    /// Only doctests need `builder`.
    pub(super) fn hunt_in(
        &self,
        built: &Built,
        builder: Option<&Builder<'_>>,
        mode: Mode,
        mut outcome: Outcome,
        observer: Observer<'_>,
    ) -> Result<Outcome> {
        let Self { harness, project, config, .. } = self;
        let (subcommand, seed) = (mode.subcommand(), outcome.seed);
        outcome.checked.not_instrumented.push("system libraries".into());
        outcome.checked.not_instrumented.extend(built.unhooked.iter().cloned());
        outcome.warnings = project.warnings(&built.artifacts);
        let mut effort = harness.effort;
        effort.is_emulated = built.programs.iter().any(|program| is_emulated(&program.launch.executable));
        if effort.runs.is_none() {
            effort.duration = effort.duration.or(project.duration());
        }
        let hunt = Hunt {
            programs: &built.programs,
            config,
            effort,
            seed,
            fresh: harness.fresh,
            partition: self.partition,
            is_interactive: mode == Mode::RunInteractively,
            shows_output: subcommand == "test" && libtest::Arguments::parse(&harness.args).shows_output,
            output: &project.output,
            filter: project.filter(&built.artifacts),
            snapshot: self.snapshot.as_ref(),
            rerun: self.rerun(if mode == Mode::Explore { "explore" } else { subcommand }, seed),
            runs_tests: subcommand == "test",
            explores: mode == Mode::Explore,
            replay: self.replay(mode)?,
            debugger: self
                .debugger
                .as_deref()
                .map(|command| shlex::split(command).context("--debugger has an open quote"))
                .transpose()?,
            refusal: Mutex::default(),
            observer,
            findings: Mutex::default(),
            outcome: Mutex::new(outcome),
            coverage: Mutex::default(),
            processors: Default::default(),
            orderings: match mode {
                Mode::Orderings { excludes_tests } => {
                    Some(OrderingTable::new(project, &built.artifacts, excludes_tests)?)
                }
                _ => None,
            },
        };
        hunt::run(hunt, &|rustdoc, directory| {
            builder.context("nothing builds doctests")?.doctests(rustdoc, directory)
        })
    }

    fn replay(&self, mode: Mode) -> Result<Option<Replay>> {
        self.harness.replay.as_deref().filter(|_| mode == Mode::Explore).map(Replay::parse).transpose()
    }

    fn rerun(&self, subcommand: &str, seed: u64) -> Rerun {
        let Harness { effort, preset, assignments, .. } = self.harness;
        let mut search = vec![subcommand.to_owned()];
        search.extend(effort.stress.then(|| "--stress".into()));
        search.extend(effort.runs.map(|runs| format!("--runs={runs}")));
        search.extend(effort.duration.map(|duration| format!("--duration={}ms", duration.as_millis())));
        search.push(format!("--seed={seed}"));
        let mut words = Vec::from_iter(preset.iter().map(|preset| format!("--preset={preset}")));
        words.extend(assignments.iter().map(|assignment| format!("--set={assignment}")));
        words.extend(self.project.arguments.for_rerun());
        Rerun { search, words, selects_packages: self.project.arguments.names_features() }
    }
}

impl Harness {
    /// Runs the tests.
    ///
    /// # Errors
    ///
    /// On bad configuration or an unsupported toolchain. A failed build is [`Outcome::build_failed`].
    pub fn test(&self) -> Result<Outcome> {
        Invocation::new(self)?.hunt(Mode::Test, &|_| ())
    }

    /// Runs each test that has threads in many chosen schedules. Its errors are those of [`test`](Self::test).
    pub fn explore(&self) -> Result<Outcome> {
        Invocation::new(self)?.hunt(Mode::Explore, &|_| ())
    }

    /// Runs a binary or an example. Its errors are those of [`test`](Self::test).
    pub fn run(&self) -> Result<Outcome> {
        Invocation::new(self)?.hunt(Mode::Run, &|_| ())
    }
}
