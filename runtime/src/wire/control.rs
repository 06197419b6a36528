//! The switches and counters that the kernel keeps in debugfs, shared by `ctl` and the `kcsan` crate.
//!
//! Each value stands alone and may be read stale, so all accesses are `Relaxed`.

use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicU8, AtomicU32, AtomicU64};

use super::settings::{Settings, flag};

/// Room for the filter commands of `ctl`, one to a line.
pub type FilterText = [AtomicU8; 8192];

#[derive(Clone, Copy)]
pub enum Counter {
    UsedWatchpoints,
    SetupWatchpoints,
    DataRaces,
    AssertFailures,
    NoCapacity,
    /// Reports that did not fit in the log.
    ReportRaces,
    RacesUnknownOrigin,
}

/// In the order of [`Counter`]. The last two stay at zero: a watchpoint holds any range exactly.
pub const COUNTER_NAMES: [&str; 9] = [
    "used_watchpoints",
    "setup_watchpoints",
    "data_races",
    "assert_failures",
    "no_capacity",
    "report_races",
    "races_unknown_origin",
    "unencodable_accesses",
    "encoding_false_positives",
];

#[repr(C, align(64))]
pub struct Control {
    pub enabled: AtomicU32,
    pub skip_watch: AtomicU32,
    pub udelay_task: AtomicU32,
    pub udelay_interrupt: AtomicU32,
    /// Nonzero once the `on` command has been given.
    pub was_switched_on: AtomicU32,
    filter_end: AtomicU32,
    /// Also keeps the counters, which are written often, off the switches' cache line.
    filter: FilterText,
    counters: [AtomicU64; COUNTER_NAMES.len()],
}

/// Why a command was not carried out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    Unknown,
    BadNumber,
    FilterFull,
}

impl Control {
    pub const PARAMETER_NAMES: [&str; 3] = ["skip_watch", "udelay_task", "udelay_interrupt"];

    pub fn reset(&self, settings: &Settings) {
        self.enabled.store(u32::from(settings.flags & flag::EARLY_ENABLE != 0), Relaxed);
        self.skip_watch.store(settings.skip_watch, Relaxed);
        self.udelay_task.store(settings.udelay_task, Relaxed);
        self.udelay_interrupt.store(settings.udelay_interrupt, Relaxed);
    }

    pub fn counter(&self, counter: Counter) -> &AtomicU64 {
        &self.counters[counter as usize]
    }

    fn parameter(&self, name: &[u8]) -> Option<&AtomicU32> {
        let index = Self::PARAMETER_NAMES.iter().position(|known| known.as_bytes() == name)?;
        [&self.skip_watch, &self.udelay_task, &self.udelay_interrupt].get(index).copied()
    }

    /// Reads `enabled`, a counter or a parameter.
    pub fn value(&self, name: &[u8]) -> Option<u64> {
        if let Some(index) = COUNTER_NAMES.iter().position(|known| known.as_bytes() == name) {
            return Some(self.counters[index].load(Relaxed));
        }
        let value = if name == b"enabled" { &self.enabled } else { self.parameter(name)? };
        Some(value.load(Relaxed).into())
    }

    pub fn execute(&self, command: &[u8]) -> Result<(), Refusal> {
        match command.trim_ascii() {
            b"on" => [&self.enabled, &self.was_switched_on].iter().for_each(|flag| flag.store(1, Relaxed)),
            b"off" => self.enabled.store(0, Relaxed),
            line @ (b"blacklist" | b"whitelist" | [b'!', _, ..]) => self.add_filter_line(line)?,
            other => {
                let equals = other.iter().position(|&byte| byte == b'=').ok_or(Refusal::Unknown)?;
                let parameter = self.parameter(other[..equals].trim_ascii()).ok_or(Refusal::Unknown)?;
                parameter
                    .store(decimal(other[equals + 1..].trim_ascii()).ok_or(Refusal::BadNumber)?, Relaxed);
            }
        }
        Ok(())
    }

    fn add_filter_line(&self, line: &[u8]) -> Result<(), Refusal> {
        if line.iter().any(u8::is_ascii_control) {
            return Err(Refusal::Unknown);
        }
        let grown = |end: u32| Some(end as usize + line.len() + 1).filter(|&end| end <= self.filter.len());
        let start = self.filter_end.fetch_update(Relaxed, Relaxed, |end| grown(end).map(|end| end as u32));
        let room = self.filter.iter().skip(start.map_err(|_| Refusal::FilterFull)? as usize);
        room.zip(line.iter().chain(b"\n")).for_each(|(cell, &byte)| cell.store(byte, Relaxed));
        Ok(())
    }

    /// The filter commands so far. A last line with no newline is still being written.
    pub fn filter_text(&self) -> impl Iterator<Item = u8> {
        self.filter.iter().map(|cell| cell.load(Relaxed)).take_while(|&byte| byte != 0)
    }
}

fn decimal(digits: &[u8]) -> Option<u32> {
    let push = |number: u32, &digit: &u8| number.checked_mul(10)?.checked_add((digit as char).to_digit(10)?);
    digits.iter().try_fold(0, push).filter(|_| !digits.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn control() -> Box<Control> {
        // SAFETY: it is all atomic integers.
        Box::new(unsafe { core::mem::zeroed() })
    }

    #[test]
    fn commands_change_what_they_name() {
        let control = control();
        for command in ["on", " skip_watch = 12\n", "!parse", "whitelist"] {
            assert_eq!(control.execute(command.as_bytes()), Ok(()));
        }
        assert_eq!((control.value(b"enabled"), control.value(b"skip_watch")), (Some(1), Some(12)));
        assert_eq!(control.filter_text().collect::<Vec<_>>(), b"!parse\nwhitelist\n");
    }

    #[test]
    fn bad_commands_are_refused() {
        let control = control();
        assert_eq!(control.execute(b"!"), Err(Refusal::Unknown));
        assert_eq!(control.execute(b"!a\nwhitelist"), Err(Refusal::Unknown));
        assert_eq!(control.execute(b"udelay_task=4294967296"), Err(Refusal::BadNumber));
        assert_eq!(control.execute(b"udelay_task="), Err(Refusal::BadNumber));
        assert_eq!(control.execute(&[b'!'; 9000]), Err(Refusal::FilterFull));
        assert_eq!(control.filter_text().count(), 0);
    }
}
