//! What a strategy is told, and what it decides.

/// The step that a thread is about to take.
#[derive(Clone, Copy)]
pub struct PendingStep {
    pub site: u32,
    pub address: usize,
    pub writes: bool,
}

/// What a strategy knows of a thread.
pub struct Candidate {
    pub priority: u64,
    pub next: PendingStep,
}

/// The threads that can run, each with its number.
pub type Ready<'a, 'b> = &'a mut dyn Iterator<Item = (usize, &'b Candidate)>;

pub trait Strategy {
    /// The running thread has come to a preemption point. Returns whether to choose a thread there.
    ///
    /// One that `is_fresh` was chosen when it started or woke, and has done nothing since that others can see.
    fn arrive(&mut self, thread: &mut Candidate, is_fresh: bool) -> bool;

    /// The thread spins or yields, so others should go first.
    fn give_way(&mut self, thread: &mut Candidate);

    /// Another thread is about to take a step that conflicts with this one's.
    fn note_conflict(&mut self, _: &mut Candidate) {}

    fn pick(&mut self, ready: Ready<'_, '_>) -> Option<usize> {
        ready.max_by_key(|(_, thread)| thread.priority).map(|(number, _)| number)
    }
}
