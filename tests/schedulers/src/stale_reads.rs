//! Bugs that need a load to read an older store.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};

use crate::{each, fence, zeros};

programs! {
    fn published_without_release() {
        each(2, zeros(), |[slot, length], number| {
            if number == 0 {
                slot.store(9, Relaxed);
                length.store(1, Relaxed);
            } else if length.load(Acquire) == 1 {
                assert_eq!(slot.load(Relaxed), 9);
            }
        });
    }

    fn claims_without_a_fence() {
        let (_, seen) = each(2, zeros::<2>(), |claims, own| {
            claims[own].store(1, Release);
            fence(AcqRel);
            claims[1 - own].load(Acquire)
        });
        assert_ne!(seen, [0, 0]);
    }

    fn seqlock_reader_has_no_fence() {
        each(2, zeros(), |[version, low, high], number| {
            if number == 0 {
                version.store(1, Relaxed);
                fence(Release);
                low.store(5, Relaxed);
                high.store(5, Relaxed);
                version.store(2, Release);
            } else {
                let before = version.load(Acquire);
                let is_whole = low.load(Relaxed) == high.load(Relaxed);
                assert!(is_whole || before == 1 || version.load(Acquire) != before);
            }
        });
    }

    fn readers_disagree() {
        let (_, is_first_alone) = each(4, zeros::<2>(), |flags, number| {
            let own = number % 2;
            if number < 2 {
                flags[own].store(1, SeqCst);
                return false;
            }
            flags[own].load(Acquire) > flags[1 - own].load(Acquire)
        });
        assert_ne!(is_first_alone[2..], [true; 2]);
    }
}
