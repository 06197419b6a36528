//! How far a thread has seen the other threads. It is kept apart from the race detector's vector clocks,
//! because `SeqCst` fences pass it on and add no happens-before.

/// Threads beyond this many share entries. A thread then seems to have seen more, which takes choices away.
const WIDTH: usize = 16;

/// Zeros have seen nothing.
#[derive(Clone, Copy, Default)]
pub struct View {
    /// For each thread, the serial of its last operation that is seen.
    threads: [u32; WIDTH],
    /// The serial of the last `SeqCst` fence that happens before.
    seq_cst_fence: u32,
}

/// When a store was first written or read. 0 stands for never.
#[derive(Clone, Copy, Default)]
pub struct FirstSeen {
    by_threads: [u32; WIDTH],
    by_seq_cst: u32,
}

impl View {
    pub fn advance(&mut self, thread: usize, serial: u32) {
        self.threads[thread % WIDTH] = serial;
    }

    pub fn note_seq_cst_fence(&mut self, serial: u32) {
        self.seq_cst_fence = serial;
    }

    pub fn join(&mut self, other: &Self) {
        self.threads.iter_mut().zip(other.threads).for_each(|(own, theirs)| *own = (*own).max(theirs));
        self.seq_cst_fence = self.seq_cst_fence.max(other.seq_cst_fence);
    }

    pub fn has_seen(&self, store: &FirstSeen) -> bool {
        let covers = |(&first, &seen): (&u32, &u32)| first != 0 && first <= seen;
        store.by_threads.iter().zip(&self.threads).any(covers)
            || covers((&store.by_seq_cst, &self.seq_cst_fence))
    }
}

impl FirstSeen {
    pub fn by_thread(&mut self, thread: usize, serial: u32) {
        Self::note(&mut self.by_threads[thread % WIDTH], serial);
    }

    pub fn by_seq_cst(&mut self, serial: u32) {
        Self::note(&mut self.by_seq_cst, serial);
    }

    fn note(first: &mut u32, serial: u32) {
        if *first == 0 {
            *first = serial;
        }
    }
}
