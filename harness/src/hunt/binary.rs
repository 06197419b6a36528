//! All that the runs of one binary share.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Mutex;

use super::machine::{Need, Permit};
use super::roll::Roll;
use super::state::Hunt;
use crate::build::{Program, ProgramKind};
use crate::evidence::naming::Namer;
use crate::evidence::orderings::Half;
use crate::model::{Status, TestResult};
use crate::run::libtest;

/// Stands for the tests of a binary where no one of them is to blame.
pub(super) const TOGETHER: &str = "(tests together)";

/// The sites at which a test has run each ordering, each with the bit that weakens it there.
type Reached = BTreeMap<Half, BTreeSet<(u32, u32)>>;

pub(super) struct Binary<'a> {
    pub(super) hunt: &'a Hunt<'a>,
    /// Its place among the hunt's programs.
    pub(super) index: usize,
    pub(super) program: &'a Program,
    pub(super) roll: Roll<'a>,
    pub(super) namer: Mutex<Namer>,
    /// The ids of each test's new races.
    pub(super) races: Mutex<HashMap<String, BTreeSet<String>>>,
    pub(super) reached: Mutex<HashMap<String, Reached>>,
    /// How many tests the user allows at once.
    pub(super) asked_threads: Option<usize>,
}

impl<'a> Binary<'a> {
    pub(super) fn new(hunt: &'a Hunt<'a>, index: usize) -> Self {
        let program = &hunt.programs[index];
        let from_environment = program.launch.variables.get(std::ffi::OsStr::new("RUST_TEST_THREADS"));
        let asked_threads =
            arguments_of(program).threads.or_else(|| from_environment?.to_str()?.parse().ok());
        Self {
            hunt,
            index,
            program,
            roll: Roll::new([]),
            namer: Mutex::new(Namer::new(hunt.filter.root.clone(), hunt.config)),
            races: Mutex::default(),
            reached: Mutex::default(),
            asked_threads: asked_threads.filter(|&threads| threads > 0),
        }
    }

    pub(super) fn is_libtest(&self) -> bool {
        self.program.kind == ProgramKind::Libtest
    }

    /// Whoever asks for one test at a time gets one process at a time.
    pub(super) fn admit(&self, need: Need) -> Permit<'a> {
        self.hunt.machine.admit(self.index, if self.asked_threads == Some(1) { Need::Solitude } else { need })
    }

    pub(super) fn result(&self, name: &str, status: Status) -> TestResult {
        TestResult { name: name.into(), binary: self.program.id.clone(), status, ..TestResult::default() }
    }
}

/// What the user has said to libtest.
pub(super) fn arguments_of(program: &Program) -> libtest::Arguments {
    match program.kind {
        ProgramKind::Libtest => libtest::Arguments::parse(&program.launch.arguments),
        ProgramKind::Rustdoc => libtest::Arguments::split_from_rustdoc(&program.launch.arguments).1,
        ProgramKind::Whole(_) => libtest::Arguments::default(),
    }
}
