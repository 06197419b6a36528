//! The options, as the runtime reads them.

/// Bits of [`Settings::flags`].
pub mod flag {
    pub const SKIP_RANDOMIZE: u32 = 1 << 0;
    pub const DELAY_RANDOMIZE: u32 = 1 << 1;
    pub const EARLY_ENABLE: u32 = 1 << 2;
    pub const UNKNOWN_ORIGIN: u32 = 1 << 3;
    pub const VALUE_CHANGE_ONLY: u32 = 1 << 4;
    pub const PLAIN_WRITES_ATOMIC: u32 = 1 << 5;
    pub const IGNORE_ATOMICS: u32 = 1 << 6;
    pub const PERMISSIVE: u32 = 1 << 7;
    pub const WEAK_MEMORY: u32 = 1 << 8;
    pub const INTERRUPT_WATCHER: u32 = 1 << 9;
    pub const SELFTEST: u32 = 1 << 10;
    pub const VOLATILE_IS_MARKED: u32 = 1 << 11;
    pub const FREE_IS_WRITE: u32 = 1 << 12;
    pub const PATCH_CALLS: u32 = 1 << 13;
    pub const STRICT: u32 = 1 << 14;
}

/// The resolved options.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(C)]
pub struct Settings {
    pub flags: u32,
    pub skip_watch: u32,
    pub udelay_task: u32,
    pub udelay_interrupt: u32,
    pub watchpoints: u32,
    pub report_once_ms: u32,
    pub stall_budget_percent: u32,
    pub unused: u32,
}

impl Settings {
    /// For a binary that runs with nothing beside it. A test of the harness holds it to the preset.
    pub const STRICT: Self = Self {
        flags: flag::SKIP_RANDOMIZE
            | flag::DELAY_RANDOMIZE
            | flag::EARLY_ENABLE
            | flag::UNKNOWN_ORIGIN
            | flag::INTERRUPT_WATCHER
            | flag::SELFTEST
            | flag::FREE_IS_WRITE
            | flag::PATCH_CALLS
            | flag::STRICT,
        skip_watch: 4000,
        udelay_task: 80,
        udelay_interrupt: 20,
        watchpoints: 64,
        report_once_ms: 3000,
        stall_budget_percent: 5,
        unused: 0,
    };
}
