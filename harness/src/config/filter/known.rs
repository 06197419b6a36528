//! Races that widely used crates have on purpose.
//!
//! A rule names both accesses by their own frames, so a race in a caller never matches.

use crate::base::function_name::plain;
use crate::model::{Access, Race, Suppression};

struct Known {
    name: &'static str,
    reason: &'static str,
    reader: &'static str,
    writers: &'static [&'static str],
}

const KNOWN: [Known; 2] = [
    Known {
        name: "crossbeam-deque",
        reason: "a thief reads a slot early and discards it if it lost: https://github.com/crossbeam-rs/crossbeam/blob/master/crossbeam-deque/src/deque.rs",
        reader: "crossbeam_deque::deque::Buffer::read",
        writers: &["crossbeam_deque::deque::Buffer::write"],
    },
    Known {
        name: "crossbeam-atomic-cell",
        reason: "a load reads under a seqlock and retries: https://github.com/crossbeam-rs/crossbeam/blob/master/crossbeam-utils/src/atomic/atomic_cell.rs",
        reader: "crossbeam_utils::atomic::atomic_cell::atomic_load",
        writers: &[
            "crossbeam_utils::atomic::atomic_cell::atomic_store",
            "crossbeam_utils::atomic::atomic_cell::atomic_swap",
            "crossbeam_utils::atomic::atomic_cell::atomic_compare_exchange_weak",
            "crossbeam_utils::atomic::atomic_cell::AtomicCell::fetch_",
        ],
    },
];

pub(super) fn suppression(race: &Race) -> Option<Suppression> {
    let name = |access: &Access| access.top().map_or(String::new(), |frame| plain(&frame.function));
    let names: Vec<String> = race.accesses.iter().map(name).collect();
    let known = KNOWN.iter().find(|known| {
        let mut others = names.iter().filter(|&name| name != known.reader);
        names.iter().any(|name| name == known.reader)
            && others.all(|name| known.writers.iter().any(|writer| name.starts_with(writer)))
    })?;
    Some(Suppression { rule: format!("known:{}", known.name), reason: Some(known.reason.into()) })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::samples::race_between as race;

    #[test]
    fn only_the_intended_pair_is_known() {
        let (read, write) =
            ("crossbeam_deque::deque::Buffer<T>::read", "crossbeam_deque::deque::Buffer<T>::write");
        assert!(suppression(&race(&[&["core::ptr::read_volatile", read], &[write]])).is_some());
        assert!(suppression(&race(&[&[write], &[write]])).is_none());
        assert!(suppression(&race(&[&[read], &["app::job", write]])).is_none());
    }
}
