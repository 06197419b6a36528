//! What `cargo kcsan ctl` does from outside.

use core::fmt;

use crate::runtime;

/// The command is unknown, its number is bad, or the filter list is full.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct CommandRefused;

impl fmt::Display for CommandRefused {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the detector refused the command: it is malformed, or the filter list is full")
    }
}

impl core::error::Error for CommandRefused {}

/// Carries out `on`, `off`, `!FUNCTION`, `blacklist`, `whitelist`, `skip_watch=N`, `udelay_task=N` or
/// `udelay_interrupt=N` for the whole process. Without the detector it succeeds and does nothing.
#[inline(always)]
pub fn control(command: &str) -> Result<(), CommandRefused> {
    match runtime::control(command.as_ptr(), command.len()) {
        0 => Ok(()),
        _ => Err(CommandRefused),
    }
}

/// One of the values that `cargo kcsan ctl PID` lists, such as `enabled` or `data_races`.
///
/// `None` for an unknown name, and without the detector.
#[inline(always)]
pub fn counter(name: &str) -> Option<u64> {
    let mut value = 0;
    (runtime::counter(name.as_ptr(), name.len(), &mut value) == 0).then_some(value)
}
