//! Whether C++20 allows an execution: the same reads from the same stores, under the given orderings.
//!
//! The scheduler's own rules would not do for this. They forbid more than C++20 does, so a change that merely
//! keeps the scheduler from a stale read could pass for a fix. An edge that is missing here only allows more.

use std::collections::HashMap;

use kcsan_runtime::wire::Order;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum EventKind {
    /// It misses so many of the stores to its address that ran before it.
    Load {
        address: u64,
        missed: usize,
    },
    Store {
        address: u64,
    },
    ReadModifyWrite {
        address: u64,
    },
    Fence,
    Spawn {
        child: u32,
    },
    Join {
        child: u32,
    },
}

/// Events come in the order of execution, which is also the modification order.
#[derive(Clone, Copy, Debug)]
pub(super) struct Event {
    pub(super) thread: u32,
    pub(super) kind: EventKind,
    pub(super) order: Order,
    /// It reads a value that no atomic store has written.
    pub(super) reads_initial_value: bool,
}

type Edges = Vec<(usize, usize)>;

#[derive(Default)]
struct Relations {
    sequenced_before: Edges,
    synchronizes_with: Edges,
    /// For each address, the edges of coherence-ordered-before.
    coherence: HashMap<u64, Edges>,
}

#[derive(Default)]
struct Thread {
    last: Option<usize>,
    spawned_by: Option<usize>,
    release_fence: Option<usize>,
    /// What its next acquire fence synchronises with.
    unacquired: Vec<usize>,
}

struct Store {
    event: Option<usize>,
    readers: Vec<usize>,
    /// The last release operation or fence of each thread that a read of this store synchronises with.
    releases: HashMap<u32, usize>,
}

fn relations(events: &[Event]) -> Relations {
    let (mut found, mut threads) = (Relations::default(), HashMap::<u32, Thread>::new());
    let mut stores: HashMap<u64, Vec<Store>> = HashMap::new();
    for (index, event) in events.iter().enumerate() {
        if let EventKind::Join { child } = event.kind {
            found
                .synchronizes_with
                .extend(threads.get(&child).and_then(|child| child.last).map(|last| (last, index)));
        } else if let EventKind::Spawn { child } = event.kind {
            threads.entry(child).or_default().spawned_by = Some(index);
        }
        let thread = threads.entry(event.thread).or_default();
        found.sequenced_before.extend(thread.last.replace(index).map(|last| (last, index)));
        found.synchronizes_with.extend(thread.spawned_by.take().map(|spawn| (spawn, index)));
        let (address, missed, writes) = match event.kind {
            EventKind::Load { address, missed } => (address, Some(missed), false),
            EventKind::Store { address } => (address, None, true),
            EventKind::ReadModifyWrite { address } => (address, Some(0), true),
            EventKind::Fence => {
                if event.order.acquires() {
                    found
                        .synchronizes_with
                        .extend(thread.unacquired.drain(..).map(|release| (release, index)));
                }
                thread.release_fence = event.order.releases().then_some(index).or(thread.release_fence);
                continue;
            }
            _ => continue,
        };
        let initial = || vec![Store { event: None, readers: Vec::new(), releases: HashMap::new() }];
        let (history, mut releases) = (stores.entry(address).or_insert_with(initial), HashMap::new());
        if let Some(missed) = missed {
            let read = history.len().saturating_sub(missed + 1);
            let store = &mut history[read];
            store.readers.extend((!writes).then_some(index));
            releases.extend(store.releases.iter().filter(|_| !event.reads_initial_value));
            match event.order.acquires() {
                true => found.synchronizes_with.extend(releases.values().map(|&release| (release, index))),
                false => thread.unacquired.extend(releases.values()),
            }
        }
        if writes {
            let release = event.order.releases().then_some(index).or(thread.release_fence);
            if let Some(release) = release {
                releases
                    .entry(event.thread)
                    .and_modify(|known| *known = release.max(*known))
                    .or_insert(release);
            }
            history.push(Store { event: Some(index), readers: Vec::new(), releases });
        }
    }
    for (address, history) in stores {
        let edges = found.coherence.entry(address).or_default();
        for (place, store) in history.iter().enumerate() {
            let next = history.get(place + 1).and_then(|next| next.event);
            edges.extend(store.readers.iter().chain(&next).filter_map(|&later| Some((store.event?, later))));
            edges.extend(store.readers.iter().filter_map(|&reader| Some((reader, next?))));
        }
    }
    found
}

fn has_cycle(nodes: usize, edges: impl Iterator<Item = (usize, usize)>) -> bool {
    let (mut successors, mut predecessors) = (vec![Vec::new(); nodes], vec![0; nodes]);
    for (from, to) in edges {
        successors[from].push(to);
        predecessors[to] += 1;
    }
    let (mut free, mut removed): (Vec<usize>, _) =
        ((0..nodes).filter(|&node| predecessors[node] == 0).collect(), 0);
    while let Some(node) = free.pop() {
        removed += 1;
        for &next in &successors[node] {
            predecessors[next] -= 1;
            free.extend((predecessors[next] == 0).then_some(next));
        }
    }
    removed < nodes
}

/// The standard's constraints on the order of `SeqCst` are paths of a few shapes. Each event has a node for
/// each part of a shape, so that the graph stays as small as the relations are.
#[derive(Clone, Copy)]
enum Part {
    SeqCst,
    AfterFence,
    Coherence,
    BeforeFence,
    Sequenced,
    HappensBefore,
}

fn has_no_seq_cst_order(events: &[Event], relations: &Relations) -> bool {
    use Part::{AfterFence, BeforeFence, Coherence, HappensBefore, SeqCst, Sequenced};
    let node = |part: Part, event: usize| event * 6 + part as usize;
    let is_seq_cst = |event: usize| events[event].order.base() == Order::SEQ_CST;
    let is_fence = |event: usize| events[event].kind == EventKind::Fence;
    let mut edges = Edges::new();
    let mut link = |(from, to): (usize, usize), parts: &[(Part, Part)]| {
        edges.extend(parts.iter().map(|&(first, second)| (node(first, from), node(second, to))));
    };
    for event in 0..events.len() {
        link((event, event), &[(Coherence, BeforeFence)]);
        if is_seq_cst(event) {
            link(
                (event, event),
                &[(Sequenced, SeqCst), (if is_fence(event) { BeforeFence } else { Coherence }, SeqCst)],
            );
            link((event, event), [(SeqCst, AfterFence)].get(..is_fence(event).into()).unwrap_or_default());
        }
    }
    for &edge in &relations.sequenced_before {
        link(edge, &[(SeqCst, Sequenced), (Sequenced, Sequenced), (HappensBefore, Sequenced)]);
    }
    for &edge in relations.sequenced_before.iter().chain(&relations.synchronizes_with) {
        link(edge, &[(AfterFence, AfterFence), (BeforeFence, BeforeFence)]);
        link(edge, &[(Sequenced, HappensBefore), (HappensBefore, HappensBefore)]);
    }
    for &edge in relations.coherence.values().flatten() {
        link(edge, &[(SeqCst, Coherence), (AfterFence, Coherence), (Coherence, Coherence)]);
    }
    // A node of `SeqCst` is reached only for such an event, so the edges out of the others lead nowhere.
    has_cycle(events.len() * 6, edges.into_iter())
}

pub(super) fn is_allowed(events: &[Event]) -> bool {
    let relations = relations(events);
    let happens_before = || relations.sequenced_before.iter().chain(&relations.synchronizes_with).copied();
    let is_incoherent = |event: &Event| match event.kind {
        EventKind::Load { address, missed: 1.. } => {
            has_cycle(events.len(), happens_before().chain(relations.coherence[&address].iter().copied()))
        }
        _ => false,
    };
    !events.iter().any(is_incoherent) && !has_no_seq_cst_order(events, &relations)
}

#[cfg(test)]
mod tests {
    use super::*;

    const RELAXED: Order = Order::RELAXED;
    const SEQ_CST: Order = Order::SEQ_CST;

    fn allows(events: &[(u32, EventKind, Order)]) -> bool {
        let event = |&(thread, kind, order)| Event { thread, kind, order, reads_initial_value: false };
        is_allowed(&events.iter().map(event).collect::<Vec<_>>())
    }

    fn store(address: u64) -> EventKind {
        EventKind::Store { address }
    }

    fn load(address: u64, missed: usize) -> EventKind {
        EventKind::Load { address, missed }
    }

    #[test]
    fn message_passing_needs_a_release_and_an_acquire() {
        let with = |release, acquire| {
            allows(&[
                (0, store(1), RELAXED),
                (0, store(2), release),
                (1, load(2, 0), acquire),
                (1, load(1, 1), RELAXED),
            ])
        };
        assert!(with(RELAXED, Order::ACQUIRE) && with(SEQ_CST, RELAXED));
        assert!(!with(Order::RELEASE, Order::ACQUIRE));
    }

    #[test]
    fn store_buffering_needs_seq_cst_on_both_sides() {
        let with = |[a, b, c, d, e, f]: [Order; 6]| {
            let first = [(0, store(1), a), (0, EventKind::Fence, b), (0, load(2, 0), c)];
            allows(&[first, [(1, store(2), d), (1, EventKind::Fence, e), (1, load(1, 1), f)]].concat())
        };
        let (r, s) = (RELAXED, SEQ_CST);
        assert!(!with([s, r, s, s, r, s]) && !with([r, s, r, r, s, r]) && !with([r, s, r, s, r, s]));
        assert!(
            with([s, r, s, r, r, s]) && with([r, s, r, r, Order::ACQ_REL, r]) && with([s, r, r, r, r, s])
        );
    }
}
