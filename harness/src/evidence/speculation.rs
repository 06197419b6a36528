//! Recognises reads that GCC may have widened before it added the hooks.
//!
//! Flags switch off the other loads that GCC makes up, but this kind has no flag. GCC turns
//! `p->a && p->b` into one wide load, which reads `b` even if `a` is false, and all that lies between
//! them. So a race with such a read is proved only if the other access covers the whole load, or if an
//! unknown writer has changed each byte of it.

use kcsan_runtime::wire::{Kind, Side};

use crate::evidence::symbols::Symbols;
use crate::run::events::RawRace;

pub(crate) fn may_be_made_up(raw: &RawRace, symbols: &mut Symbols) -> bool {
    let (watcher, partner) = (&raw.race.watcher, &raw.race.partner);
    [(watcher, partner), (partner, watcher)].into_iter().any(|(read, other)| {
        // `REMOVABLE` means that a compiler added the hook. A read by libc is one that the source asked for.
        let is_plain_scalar = (1..=8).contains(&read.size)
            && read.kind.has(Kind::REMOVABLE)
            && !read.kind.has(Kind::WRITE | Kind::MARKED | Kind::VOLATILE | Kind::ASSERT);
        let mut is_from_gcc = || {
            let (module, call) = symbols.locate(&raw.modules, read.stack.addresses().next()? - 1)?;
            module.producer(call).map(is_optimising_gcc)
        };
        is_plain_scalar && !covers(raw, other, read) && is_from_gcc() == Some(true)
    })
}

fn covers(raw: &RawRace, other: &Side, read: &Side) -> bool {
    if other.size == 0 {
        let changes = (raw.race.old_value ^ raw.race.new_value).to_le_bytes();
        return !changes[..read.size as usize].contains(&0);
    }
    other.address <= read.address && other.address + other.size >= read.address + read.size
}

/// `producer` names the compiler and its flags.
fn is_optimising_gcc(producer: &str) -> bool {
    producer.starts_with("GNU ")
        && producer.split(' ').rfind(|word| word.starts_with("-O")).is_some_and(|level| level != "-O0")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_optimising_gcc_widens_loads() {
        assert!(is_optimising_gcc("GNU C17 12.2.0 -g1 -O3 -fPIC"));
        for careful in
            ["GNU C17 12.2.0 -O2 -O0", "clang version 20.1.0 -O2", "clang LLVM (rustc version 1.95.0)"]
        {
            assert!(!is_optimising_gcc(careful));
        }
    }
}
