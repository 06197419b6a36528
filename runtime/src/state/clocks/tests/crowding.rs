//! More atomics than the table of objects has buckets.

use super::replayer::zeroed;
use crate::state::clocks::SharedClocks;

#[test]
fn each_atomic_finds_all_that_overlap_it_and_no_other() {
    const ATOMICS: u32 = 600_000;
    // SAFETY: it says so.
    let shared: Box<SharedClocks> = unsafe { zeroed() };
    shared.arena.allow(usize::MAX);
    let objects = &shared.objects;
    let address = |atomic: u32| atomic as usize * 4144;
    for (size, atomic) in [8, 4].into_iter().flat_map(|size| (0..ATOMICS).map(move |atomic| (size, atomic))) {
        let mut locked = objects.lock(address(atomic), size).unwrap();
        locked.exact(shared.memory()).unwrap().owner += atomic;
        locked.unlock(true);
    }
    for atomic in 0..ATOMICS {
        let (mut locked, mut owners) = (objects.lock(address(atomic) + 2, 2).unwrap(), Vec::new());
        locked.each_overlapping(|object| owners.push(object.owner));
        locked.unlock(false);
        assert_eq!(owners, [atomic; 2]);
    }
}
