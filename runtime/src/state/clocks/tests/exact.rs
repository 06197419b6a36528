//! Happens-before as C++20 defines it in [intro.races] and [atomics.fences], with no clocks.
//!
//! To that come a free before the next allocation (C11 7.22.3), the pipes of Linux, and `membarrier`.

use super::programs::{Action, Event};

pub struct Model<'a> {
    events: &'a [Event],
    /// For each event, a bit for each that happens before it.
    before: Vec<u128>,
}

impl<'a> Model<'a> {
    pub fn of(events: &'a [Event]) -> Self {
        let mut model = Self { events, before: Vec::new() };
        for index in 0..events.len() {
            let direct = model.sequenced_before(index).chain(model.synchronising_with(index));
            let all = direct.fold(0, |all, earlier| all | 1 << earlier | model.before[earlier]);
            model.before.push(all);
        }
        model
    }

    pub fn is_race(&self, first: usize, second: usize) -> bool {
        let accesses = self.events[first].access().zip(self.events[second].access());
        let conflicts = accesses.is_some_and(|(one, other)| {
            one.0 == other.0 && one.1 & other.1 != 0 && (one.2 || other.2) && !(one.3 && other.3)
        });
        conflicts && first < second && self.before[second] & 1 << first == 0
    }

    fn sequenced_before(&self, index: usize) -> impl Iterator<Item = usize> {
        (0..index).filter(move |&earlier| self.events[earlier].actor() == self.events[index].actor())
    }

    fn synchronising_with(&self, index: usize) -> Vec<usize> {
        let (thread, action) = (self.events[index].actor(), self.events[index].action);
        let is_partner = |&earlier: &usize| match (self.events[earlier].action, action) {
            (Action::Spawn(child), _) => child == thread,
            (Action::Unlock(unlocked), Action::Lock(locked)) => unlocked == locked,
            (Action::End, Action::Join(joined)) => self.events[earlier].thread == joined,
            (Action::Free(freed), Action::Allocate(allocated)) => {
                let is_later_free =
                    |event: &Event| matches!(event.action, Action::Free(word) if word == freed);
                freed == allocated && !self.events[earlier + 1..index].iter().any(is_later_free)
            }
            (Action::Membarrier, _) | (_, Action::Membarrier) | (Action::Expose, Action::Forward { .. }) => {
                true
            }
            (first, second) => shows_in_pipe(first, second),
        };
        let acquired = match action {
            Action::Atomic { ordering, .. } if ordering.acquires => vec![index],
            Action::Fence(ordering) if ordering.acquires => self.sequenced_before(index).collect(),
            _ => Vec::new(),
        };
        let heads = acquired.into_iter().flat_map(|read| self.heads(read));
        heads.flat_map(|head| self.releases_through(head)).chain((0..index).filter(is_partner)).collect()
    }

    /// The writes that would head a release sequence which `read` takes its value from.
    fn heads(&self, read: usize) -> Vec<usize> {
        let Action::Atomic { word: variable, reads: true, .. } = self.events[read].action else {
            return Vec::new();
        };
        let mut heads = Vec::new();
        for earlier in (0..read).rev() {
            if let Action::Atomic { word, reads, writes: true, .. } = self.events[earlier].action
                && word == variable
            {
                heads.push(earlier);
                if !reads {
                    break;
                }
            }
        }
        heads
    }

    /// The write itself if it releases, and the release fences before it.
    fn releases_through(&self, write: usize) -> impl Iterator<Item = usize> {
        self.sequenced_before(write).chain([write]).filter(move |&index| match self.events[index].action {
            Action::Fence(ordering) => ordering.releases,
            Action::Atomic { ordering, .. } => ordering.releases && index == write,
            _ => false,
        })
    }
}

/// A reader can see what was written and what another reader took. A writer can see only that there is room.
fn shows_in_pipe(first: Action, second: Action) -> bool {
    let read_and_written = |action| match action {
        Action::Receive(pipe) => (Some(pipe), None),
        Action::Send(pipe) => (None, Some(pipe)),
        Action::Forward { from, to } => (Some(from), Some(to)),
        _ => (None, None),
    };
    let ((read, written), (reads, writes)) = (read_and_written(first), read_and_written(second));
    (read.is_some() && (read == reads || read == writes)) || (written.is_some() && written == reads)
}
