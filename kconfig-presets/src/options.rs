//! Every option, defined once. The help, the manual's table and `config` all come from here.

use std::fmt::Write;

use crate::error::excerpt;

#[derive(Clone, Copy)]
pub(crate) enum Shape {
    Switch(bool),
    /// A switch that is on by default when another is in this state.
    Follows(Key, bool),
    Number {
        default: u32,
        min: u32,
        max: u32,
    },
}

pub(crate) struct Definition {
    pub(crate) key: Key,
    pub(crate) name: &'static str,
    pub(crate) shape: Shape,
    /// Kconfig's `depends on`: the state that an earlier switch must be in.
    pub(crate) needs: Option<(Key, bool)>,
    help: &'static str,
}

const fn number(default: u32, min: u32, max: u32) -> Shape {
    Shape::Number { default, min, max }
}

const ON: Shape = Shape::Switch(true);
const OFF: Shape = Shape::Switch(false);
const LAX: Option<(Key, bool)> = Some((Key::Strict, false));

macro_rules! options {
    ($($key:ident $name:literal $shape:expr, $needs:expr, $help:literal;)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Key { $($key),* }

        /// In the order of [`Key`].
        pub(crate) const OPTIONS: &[Definition] =
            &[$(Definition { key: Key::$key, name: concat!("KCSAN_", $name), shape: $shape, needs: $needs, help: $help }),*];
    };
}

options! {
    Strict "STRICT" OFF, None,
        "Apply the language's rules with no leniency.";
    WeakMemory "WEAK_MEMORY" ON, Some((Key::Strict, true)),
        "Also find missing releases and acquires.";
    ValueChangeOnly "REPORT_VALUE_CHANGE_ONLY" ON, LAX,
        "Drop a race in which the watched value did not change.";
    PlainWritesAtomic "ASSUME_PLAIN_WRITES_ATOMIC" ON, LAX,
        "Count an aligned write of up to a word as marked, unless it is a read-write.";
    IgnoreAtomics "IGNORE_ATOMICS" OFF, LAX,
        "Do not check marked accesses at all.";
    Permissive "PERMISSIVE" OFF, Some((Key::ValueChangeOnly, true)),
        "Let a plain read ignore a change of one bit, unless it is between 0 and 1.";
    UnknownOrigin "REPORT_RACE_UNKNOWN_ORIGIN" ON, None,
        "Report a watched value that changes with no instrumented writer.";
    InterruptWatcher "INTERRUPT_WATCHER" Shape::Follows(Key::Strict, true), None,
        "Let signals reach a stalled thread, so that it can race with its own handler.";
    SkipWatch "SKIP_WATCH" number(4000, 0, 1_000_000_000), None,
        "Plain accesses that a thread makes between two sampled watchpoints.";
    SkipRandomize "SKIP_WATCH_RANDOMIZE" ON, None,
        "Skip a random number of accesses, up to that.";
    UdelayTask "UDELAY_TASK" number(80, 0, 1_000_000), None,
        "A sampled stall in a thread, in microseconds.";
    UdelayInterrupt "UDELAY_INTERRUPT" number(20, 0, 1_000_000), None,
        "A sampled stall in a signal handler, in microseconds.";
    DelayRandomize "DELAY_RANDOMIZE" ON, None,
        "Stall for a random time, up to that.";
    Watchpoints "NUM_WATCHPOINTS" number(64, 1, 1024), None,
        "Watchpoints that can be set at once.";
    EarlyEnable "EARLY_ENABLE" ON, None,
        "Detect from the start. Otherwise wait for `ctl PID on`.";
    ReportOnceMs "REPORT_ONCE_IN_MS" number(3000, 0, 1_000_000_000), None,
        "How long a process keeps from repeating a report. 0 is no limit.";
    Verbose "VERBOSE" OFF, None,
        "Print every frame of a report, with whole names and paths.";
    Selftest "SELFTEST" ON, None,
        "Check the runtime when a process starts.";
    VolatileIsMarked "VOLATILE_IS_MARKED" Shape::Follows(Key::Strict, false), None,
        "Count an aligned volatile access of up to a word as marked.";
    Clocks "SCOUT" ON, None,
        "Run the clocks, aim watchpoints at what they cannot prove, and vary the schedule.";
    StallBudgetPercent "STALL_BUDGET_PERCENT" number(5, 0, 100), None,
        "The share of the time that sampled stalls may take. With 0 they spin, and have no limit.";
    FreeIsWrite "FREE_IS_WRITE" ON, None,
        "Count allocating, freeing, mapping and unmapping memory, and the end of a variable, as writes.";
    PatchCalls "PATCH_CALLS" ON, None,
        "Switch off hot hook calls in the executable while the stall budget is spent.";
    KnownRaces "KNOWN_RACES" ON, None,
        "Suppress the races that some widely used crates have on purpose.";
    FailUnderDelays "FAIL_UNDER_DELAYS" OFF, None,
        "Fail a test that goes wrong only in a chosen schedule or under the detector's delays, and do not just warn of it.";
    EarlyTimeoutUs "EARLY_TIMEOUT_US" number(1000, 0, 1_000_000), None,
        "In a chosen schedule, timeouts of so many microseconds in all may fire while another thread is ready.";
}

impl Key {
    pub(crate) fn definition(self) -> &'static Definition {
        &OPTIONS[self as usize]
    }
}

pub(crate) fn condition((key, on): (Key, bool)) -> String {
    format!("{}={}", key.definition().name, if on { 'y' } else { 'n' })
}

impl Definition {
    pub(crate) fn show(&self, value: u32) -> String {
        match self.shape {
            Shape::Number { .. } => value.to_string(),
            _ => if value == 0 { "n" } else { "y" }.into(),
        }
    }

    pub(crate) fn parse(&self, text: &str) -> Result<u32, String> {
        let text = text.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).unwrap_or(text);
        let (value, expected) = match (self.shape, text.to_ascii_lowercase().as_str()) {
            (Shape::Number { min, max, .. }, _) => (
                text.parse().ok().filter(|value| (min..=max).contains(value)),
                format!("a number from {min} to {max}"),
            ),
            (_, "y" | "true" | "1") => return Ok(1),
            (_, "n" | "false" | "0") => return Ok(0),
            _ => (None, "y or n".into()),
        };
        value.ok_or_else(|| format!("{} takes {expected}, not `{}`", self.name, excerpt(text)))
    }

    fn default_text(&self) -> String {
        let default = match self.shape {
            Shape::Switch(on) => self.show(on.into()),
            Shape::Follows(key, on) => format!("y if {}", condition((key, on))),
            Shape::Number { default, min, max } => format!("{default} ({min} to {max})"),
        };
        self.needs.map_or(default.clone(), |needed| format!("{default}; needs {}", condition(needed)))
    }
}

/// For `--help`.
pub fn help() -> String {
    OPTIONS.iter().fold(String::new(), |mut text, option| {
        _ = writeln!(text, "  {} [default: {}]\n      {}", option.name, option.default_text(), option.help);
        text
    })
}

/// The table in the manual.
pub fn markdown() -> String {
    OPTIONS.iter().fold("| Option | Default | Meaning |\n|---|---|---|\n".to_owned(), |mut text, option| {
        _ = writeln!(text, "| `{}` | {} | {} |", option.name, option.default_text(), option.help);
        text
    })
}
