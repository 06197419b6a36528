//! Recognises reads that a C optimiser may have made up before it added the hooks.
//!
//! Flags switch off most such loads. Two kinds have no flag, so a race with one is not proven:
//!
//! - GCC turns `p->a && p->b` into one wide load, which reads `b` even if `a` is false, and all that
//!   lies between them. Only a partner that covers the whole load, or an unknown one that changes
//!   each byte of it, has surely met a byte that was meant.
//! - Before version 20, Clang turns `flag ? a : b` into a load of each, if both are statics or C++
//!   members. The two hooks then stand side by side, with one place in the source.

use kcsan_runtime::wire::{Kind, Side};

use crate::evidence::instructions;
use crate::evidence::symbols::{Module, Symbols};
use crate::run::events::RawRace;

const FIRST_CAREFUL_CLANG: u32 = 20;

#[derive(Debug, PartialEq, Eq)]
enum Habit {
    WidensLoads,
    LoadsBothChoices,
}

pub(crate) fn may_be_made_up(raw: &RawRace, symbols: &mut Symbols) -> bool {
    let (watcher, partner) = (&raw.race.watcher, &raw.race.partner);
    [(watcher, partner), (partner, watcher)].into_iter().any(|(read, other)| {
        let is_plain_scalar = (1..=8).contains(&read.size)
            // Only a compiler's own hooks are. What libc reads, the source asked for.
            && read.kind.has(Kind::REMOVABLE)
            && !read.kind.has(Kind::WRITE | Kind::MARKED | Kind::VOLATILE | Kind::ASSERT);
        is_plain_scalar && is_doubtful(raw, read, other, symbols).unwrap_or(false)
    })
}

fn is_doubtful(raw: &RawRace, read: &Side, other: &Side, symbols: &mut Symbols) -> Option<bool> {
    let is_static = symbols.locate(&raw.modules, read.address).is_some();
    let (module, call) = symbols.locate(&raw.modules, read.stack.addresses().next()? - 1)?;
    Some(match habit_of(module.producer(call)?)? {
        Habit::WidensLoads if other.size == 0 => {
            let changes = (raw.race.old_value ^ raw.race.new_value).to_le_bytes();
            changes[..read.size as usize].contains(&0)
        }
        Habit::WidensLoads => {
            other.address > read.address || other.address + other.size < read.address + read.size
        }
        Habit::LoadsBothChoices => (is_static || module.is_cxx(call)) && has_twin(module, call),
    })
}

/// `producer` names the compiler and its flags.
fn habit_of(producer: &str) -> Option<Habit> {
    producer.split(' ').rfind(|word| word.starts_with("-O")).filter(|&level| level != "-O0")?;
    if producer.starts_with("GNU ") {
        return Some(Habit::WidensLoads);
    }
    let major: u32 = producer.split_once("clang version ")?.1.split('.').next()?.parse().ok()?;
    (major < FIRST_CAREFUL_CLANG).then_some(Habit::LoadsBothChoices)
}

/// Whether the call that holds the address `call` has a like one beside it, with no branch between.
fn has_twin(module: &Module, call: u64) -> bool {
    let Some((architecture, code, start)) = module.function_around(call) else { return false };
    let jumps = instructions::transfers(architecture, code, start);
    jumps.windows(2).filter(|pair| pair.iter().any(|step| step.next == call + 1)).any(|pair| {
        pair[0].callee.is_some()
            && pair[0].callee == pair[1].callee
            && module.frames(pair[0].address) == module.frames(pair[1].address)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_optimising_c_compiler_has_a_habit() {
        assert_eq!(habit_of("GNU C17 12.2.0 -g1 -O3 -fPIC"), Some(Habit::WidensLoads));
        assert_eq!(habit_of("Debian clang version 19.1.7 (3) clang -O2"), Some(Habit::LoadsBothChoices));
        for careful in
            ["GNU C17 12.2.0 -O2 -O0", "clang version 20.1.0 -O2", "clang LLVM (rustc version 1.95.0)"]
        {
            assert_eq!(habit_of(careful), None);
        }
    }
}
