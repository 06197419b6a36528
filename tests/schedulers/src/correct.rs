//! Correct programs, which give the rate of schedules.

use std::sync::atomic::Ordering::SeqCst;

use crate::{Mutex, each, zeros};

programs! {
    fn two_threads_count() {
        let (state, _) = each(2, zeros(), |[count], _| (0..5).for_each(|_| _ = count.fetch_add(1, SeqCst)));
        assert_eq!(state[0].load(SeqCst), 10);
    }

    fn four_threads_lock() {
        let (count, _) = each(4, Mutex::new(0), |count, _| (0..2).for_each(|_| *count.lock().unwrap() += 1));
        assert_eq!(*count.lock().unwrap(), 8);
    }
}
