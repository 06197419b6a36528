//! Checks, blesses and prunes snapshots on disk.

use std::time::{Duration, Instant};
use std::{fs, thread};

use tempfile::TempDir;

use super::*;
use crate::model::samples::{outcome, race};
use crate::model::{Status, Verdict};

struct Project(TempDir);

impl Project {
    /// A project that has blessed `races`, each after a run of its own tests.
    fn knowing(races: &[Race]) -> Self {
        let project = Self(tempfile::tempdir().unwrap());
        for race in races {
            let tests: Vec<&str> = race.tests.iter().map(String::as_str).collect();
            assert_eq!(project.snapshot().bless(&outcome(&tests, vec![race.clone()])).unwrap(), 1);
        }
        project
    }

    fn snapshot(&self) -> Snapshot {
        Snapshot::load(self.0.path(), "strict").unwrap()
    }

    fn file(&self) -> PathBuf {
        self.0.path().join("kcsan-snapshots/strict.toml")
    }

    fn text(&self) -> String {
        fs::read_to_string(self.file()).unwrap()
    }

    fn edit(&self, from: &str, to: &str) {
        assert!(self.text().contains(from));
        fs::write(self.file(), self.text().replace(from, to)).unwrap();
    }

    fn require_all(&self) {
        self.edit("[[race]]\n", "[[race]]\nrequired = true\n");
    }

    fn checked(&self, mut outcome: Outcome) -> Outcome {
        self.snapshot().check(&mut outcome);
        outcome
    }
}

const ENTRY_B: &str = r#"
[[race]]
kind = "data-race"
accesses = [
    { function = "b::read", statement = "cell.get()" },
    { function = "b::write", statement = "cell.set(1);" },
]
tests = [
    { name = "one", binary = "demo::lib" },
]
"#;

#[test]
fn the_file_is_the_same_in_whatever_order_races_were_blessed() {
    let [a, b, c] = ["a", "b", "c"].map(|module| race(module, &["one"]));
    let text = Project::knowing(&[a.clone(), b.clone(), c.clone()]).text();
    assert_eq!(text, Project::knowing(&[c, a, b]).text());
    assert!(text.contains("\nformat = 1\n") && text.contains(ENTRY_B), "{text}");
}

#[test]
fn nothing_is_created_without_a_race() {
    let project = Project::knowing(&[]);
    assert_eq!(project.snapshot().bless(&outcome(&["one"], vec![])).unwrap(), 0);
    assert_eq!(project.snapshot().prune(&outcome(&["one"], vec![])).unwrap(), 0);
    assert_eq!(project.snapshot().diff(&outcome(&["one"], vec![race("a", &["one"])])), None);
    assert_eq!(fs::read_dir(project.0.path()).unwrap().count(), 0);
}

#[test]
fn a_preset_name_cannot_lead_out_of_the_directory() {
    assert!(Snapshot::load(Path::new("."), "../Cargo").unwrap_err().to_string().contains("`../Cargo`"));
}

#[test]
fn only_a_new_race_fails_and_the_diff_names_no_other() {
    let project = Project::knowing(&[race("a", &["one"]), race("c", &["one"])]);
    let known = project.checked(outcome(&["one", "two"], vec![race("a", &["two"])]));
    assert_eq!(known.verdict(), Verdict::Clean);
    assert_eq!(known.suppressed[0].suppressed_by.as_ref().unwrap().rule, "snapshot");
    assert_eq!(known.unseen[0].title, "data-race in c::read / c::write");
    assert_eq!(known.unseen[0].id, race("c", &[]).id);
    assert_eq!(project.snapshot().diff(&known), None);

    let new = project.checked(outcome(&["one", "two"], vec![race("a", &["two"]), race("b", &["one"])]));
    assert_eq!(new.races, [race("b", &["one"])]);
    let diff = project.snapshot().diff(&new).unwrap();
    let added: String =
        diff.lines().skip(3).map(|line| format!("{}\n", line.strip_prefix('+').unwrap())).collect();
    assert_eq!(added.trim(), ENTRY_B.trim(), "{diff}");
}

#[test]
fn a_required_race_must_show_when_its_test_ran_to_the_end() {
    let project = Project::knowing(&[race("a", &["one"])]);
    project.require_all();
    let verdict_after = |change: fn(&mut Outcome)| {
        let mut outcome = outcome(&["one"], vec![]);
        change(&mut outcome);
        project.checked(outcome).verdict()
    };
    assert_eq!(verdict_after(|_| ()), Verdict::Race);
    assert_eq!(verdict_after(|run| run.races.push(race("a", &["one"]))), Verdict::Clean);
    assert_eq!(verdict_after(|run| run.suppressed.push(race("a", &["one"]))), Verdict::Clean);
    assert_eq!(verdict_after(|run| run.tests[0].name = "two".into()), Verdict::Clean);
    assert_eq!(verdict_after(|run| run.tests[0].binary = "other::lib".into()), Verdict::Clean);
    assert_eq!(verdict_after(|run| run.tests[0].status = Status::Ignored), Verdict::Clean);
    assert_eq!(verdict_after(|run| run.tests[0].status = Status::Crashed), Verdict::Failure);
    assert_eq!(verdict_after(|run| run.interrupted = true), Verdict::Interrupted);
}

#[test]
fn a_doctest_is_known_after_it_moved() {
    let project = Project::knowing(&[race("a", &["src/lib.rs - f (line 3)"])]);
    assert!(!project.text().contains("line"));
    assert_eq!(project.checked(outcome(&["src/lib.rs - f (line 9)"], vec![])).unseen.len(), 1);
}

#[test]
fn blessing_keeps_marks_comments_and_line_ends() {
    let project = Project::knowing(&[race("b", &["one"])]);
    project.require_all();
    project.edit("[[race]]", "# On purpose.\n[[race]]");
    project.edit("\n", "\r\n");
    let before = project.text();
    let races = ["a", "b", "c"].map(|module| race(module, &["two"]));
    assert_eq!(project.snapshot().bless(&outcome(&["two"], races.into())).unwrap(), 2);
    assert!(project.text().contains(&before[before.find("# On purpose.").unwrap()..]));
    assert!(!project.text().replace("\r\n", "").contains('\n'));
}

#[test]
fn blessing_adds_tests_to_a_known_race_however_they_are_laid_out() {
    let list = "tests = [\n    { name = \"one\", binary = \"demo::lib\" },\n]";
    for layout in [
        "tests = [\n    { name = \"one\" }, # slow\n]",
        "tests = [\n    { name = \"one\" } # slow\n]",
        "tests = [{ name = \"one\" }] # slow",
        "[[race.tests]] # slow\nname = \"one\"",
    ] {
        let project = Project::knowing(&[race("b", &["one"])]);
        project.edit(list, layout);
        let run =
            project.checked(outcome(&["two"], ["a", "b", "c"].map(|module| race(module, &["two"])).into()));
        assert_eq!(project.snapshot().bless(&run).unwrap(), 2);
        let counts: Vec<usize> =
            project.snapshot().recorded.values().map(|entry| entry.tests.len()).collect();
        assert_eq!(counts, [1, 2, 1], "{}", project.text());
        assert!(project.text().contains("# slow"));
    }
}

#[test]
fn a_filtered_race_is_not_blessed() {
    let project = Project::knowing(&[]);
    let mut run = outcome(&["one"], vec![]);
    let filter = Suppression { rule: "a::*".into(), reason: None };
    run.suppressed.push(Race { suppressed_by: Some(filter), ..race("a", &["one"]) });
    assert_eq!(project.snapshot().bless(&run).unwrap(), 0);
}

#[test]
fn pruning_drops_only_what_had_every_chance_to_show() {
    let kept = [
        race("shown", &["one"]),
        race("split", &["one", "absent"]),
        race("failed", &["two"]),
        race("bare", &[]),
    ];
    let project = Project::knowing(&[&kept[..], &[race("mended", &["one"])]].concat());
    let mut run = outcome(&["one", "two"], vec![race("shown", &["one"])]);
    run.tests[1].status = Status::Failed;
    assert_eq!(project.snapshot().prune(&Outcome { interrupted: true, ..run.clone() }).unwrap(), 0);
    assert_eq!(project.snapshot().prune(&run).unwrap(), 1);
    assert_eq!(project.text(), Project::knowing(&kept).text());

    project.require_all();
    assert_eq!(project.snapshot().prune(&outcome(&["one", "two"], vec![])).unwrap(), 0);
}

#[test]
fn a_race_listed_twice_counts_once() {
    let project = Project::knowing(&[race("b", &["one"])]);
    project.edit(ENTRY_B, &ENTRY_B.repeat(2));
    assert_eq!(project.checked(outcome(&["one"], vec![])).unseen.len(), 1);
    assert_eq!(project.snapshot().prune(&outcome(&["one"], vec![])).unwrap(), 1);
    assert!(project.snapshot().recorded.is_empty());
}

#[test]
fn a_file_that_went_bad_after_loading_is_not_overwritten() {
    for damage in ["format = 2", "format = 1\n<<<<<<< HEAD"] {
        let project = Project::knowing(&[race("a", &["one"])]);
        let mut snapshot = project.snapshot();
        project.edit("format = 1", damage);
        let before = project.text();
        let run = outcome(&["one"], vec![race("b", &["one"])]);
        assert!(snapshot.bless(&run).is_err() && snapshot.prune(&run).is_err());
        assert_eq!(project.text(), before);
    }
}

#[test]
fn simultaneous_blessings_lose_nothing() {
    let project = Project::knowing(&[]);
    let snapshots = vec![project.snapshot(); 8];
    thread::scope(|scope| {
        for (index, mut snapshot) in snapshots.into_iter().enumerate() {
            let run = outcome(&["one"], vec![race(&format!("m{index}"), &["one"])]);
            scope.spawn(move || snapshot.bless(&run).unwrap());
        }
    });
    assert_eq!(project.snapshot().recorded.len(), 8);
}

#[test]
fn thousands_of_races_stay_fast() {
    let project = Project::knowing(&[]);
    let races = |step| (0..3000).step_by(step).map(|index| race(&format!("m{index}"), &["one"])).collect();
    let start = Instant::now();
    assert_eq!(project.snapshot().bless(&outcome(&["one"], races(2))).unwrap(), 1500);
    let run = project.checked(outcome(&["one"], races(1)));
    assert_eq!(project.snapshot().diff(&run).unwrap().matches("+[[race]]").count(), 1500);
    assert_eq!(project.snapshot().bless(&run).unwrap(), 1500);
    // Generous, for a debug build on a busy machine.
    assert!(start.elapsed() < Duration::from_secs(60), "{:?}", start.elapsed());
}

#[test]
fn half_of_a_recorded_race_is_neither_new_nor_missed() {
    let project = Project::knowing(&[race("a", &["one"])]);
    let mut half = race("a", &["one"]);
    half.accesses.truncate(1);
    let mut seen = outcome(&["one"], vec![half]);
    let mut snapshot = project.snapshot();
    snapshot.check(&mut seen);
    assert!(seen.races.is_empty() && seen.unseen.is_empty() && snapshot.diff(&seen).is_none());
    assert_eq!((snapshot.bless(&seen).unwrap(), snapshot.prune(&seen).unwrap()), (0, 0));
}

#[test]
fn a_race_with_no_names_is_neither_recorded_nor_matched() {
    let mut stripped = race("a", &["one"]);
    for access in &mut stripped.accesses {
        access.site = crate::model::Site { function: "demo-1f".into(), statement: String::new() };
    }
    let (project, seen) = (Project::knowing(&[race("b", &["one"])]), outcome(&["one"], vec![stripped]));
    assert_eq!(project.snapshot().bless(&seen).unwrap(), 0);
    // An earlier version would have recorded it.
    project.edit(r#""b::read", statement = "cell.get()""#, r#""demo-1f", statement = """#);
    project.edit(r#""b::write", statement = "cell.set(1);""#, r#""demo-1f", statement = """#);
    assert!(project.snapshot().knows(&Identity::of(&seen.races[0])));
    assert_eq!(project.checked(seen).verdict(), Verdict::Race);
}
