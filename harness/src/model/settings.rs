//! The options in the form that the runtime reads.

use kcsan_presets::{Config, Key};
use kcsan_runtime::wire::{Settings, flag};

const FLAGS: [(Key, u32); 15] = [
    (Key::Strict, flag::STRICT),
    (Key::SkipRandomize, flag::SKIP_RANDOMIZE),
    (Key::DelayRandomize, flag::DELAY_RANDOMIZE),
    (Key::EarlyEnable, flag::EARLY_ENABLE),
    (Key::UnknownOrigin, flag::UNKNOWN_ORIGIN),
    (Key::ValueChangeOnly, flag::VALUE_CHANGE_ONLY),
    (Key::PlainWritesAtomic, flag::PLAIN_WRITES_ATOMIC),
    (Key::IgnoreAtomics, flag::IGNORE_ATOMICS),
    (Key::Permissive, flag::PERMISSIVE),
    (Key::WeakMemory, flag::WEAK_MEMORY),
    (Key::InterruptWatcher, flag::INTERRUPT_WATCHER),
    (Key::Selftest, flag::SELFTEST),
    (Key::VolatileIsMarked, flag::VOLATILE_IS_MARKED),
    (Key::FreeIsWrite, flag::FREE_IS_WRITE),
    (Key::PatchCalls, flag::PATCH_CALLS),
];

pub(crate) fn of(config: &Config) -> Settings {
    Settings {
        flags: FLAGS.iter().filter(|(key, _)| config.flag(*key)).map(|(_, bit)| bit).sum(),
        skip_watch: config.number(Key::SkipWatch),
        udelay_task: config.number(Key::UdelayTask),
        udelay_interrupt: config.number(Key::UdelayInterrupt),
        watchpoints: config.number(Key::Watchpoints),
        report_once_ms: config.number(Key::ReportOnceMs),
        stall_budget_percent: config.number(Key::StallBudgetPercent),
        unused: 0,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_runtimes_fallback_is_the_strict_preset() {
        let strict = kcsan_presets::Layers::preset("strict", "".as_ref()).unwrap().resolve().unwrap();
        assert_eq!(of(&strict), Settings::STRICT);
    }
}
