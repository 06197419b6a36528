//! Chooses the atomic operations that a race is blamed on: those of a way that the user can mend.

use kcsan_runtime::wire::{Operation, Order};

use super::frames::{FrameSource, is_atomic_type, trim};
use crate::model::{Blame, Frame};
use crate::run::events::RawRace;

/// A weak operation, and the half of an ordering that it lacks.
pub(super) struct Fault {
    pub(super) blame: Blame,
    pub(super) lacks: Order,
}

/// The runtime's best way, unless it leads through std. Then the first that does not, in the workspace if
/// there is one. Nobody can strengthen an operation inside a channel or a lock of std.
pub(super) fn choose(raw: &RawRace, source: &mut FrameSource<'_>) -> Vec<Fault> {
    let best = raw
        .blame
        .iter()
        .map(|it| fault(it.operation, it.order, it.lacks, source.frames(it.stack.addresses())));
    if let Some(best) = best.collect() {
        return best;
    }
    let context = &raw.race.context;
    let others = &context.other_blame[..context.other_blame.len().min(context.other_blame_count as usize)];
    let ways = others.chunk_by(|one, next| one.way == next.way).filter_map(|way| {
        let faults =
            way.iter().map(|it| fault(it.operation, it.order, it.lacks, source.frames(it.stack.addresses())));
        faults.collect::<Option<Vec<Fault>>>()
    });
    let is_in_dependency = |fault: &Fault| fault.blame.top().and_then(Frame::package).is_some();
    ways.min_by_key(|way| (way.len(), way.iter().any(is_in_dependency))).unwrap_or_default()
}

/// Returns `None` if std has chosen the ordering.
fn fault(operation: Operation, order: Order, lacks: Order, mut frames: Vec<Frame>) -> Option<Fault> {
    if frames.iter().find(|frame| !is_atomic_type(frame))?.is_std() {
        return None;
    }
    trim(&mut frames);
    let operation = match operation {
        Operation::LOAD => "load",
        Operation::STORE => "store",
        Operation::COMPARE_EXCHANGE => "compare-exchange",
        Operation::FAILED_COMPARE_EXCHANGE => "failed compare-exchange",
        _ => "read-modify-write",
    };
    let (ordering, needs) = match order {
        Order::RELAXED if lacks == Order::RELEASE => ("Relaxed", "Release"),
        Order::RELAXED => ("Relaxed", "Acquire"),
        Order::RELEASE => ("Release", "AcqRel"),
        _ => ("Acquire", "AcqRel"),
    };
    let blame = Blame { operation: operation.into(), ordering: ordering.into(), needs: needs.into(), frames };
    Some(Fault { blame, lacks })
}
