//! Takes each decision from a script or from a search, and records those that depart from the default.

use super::strategy::Search;
use super::threads::Thread;
use crate::wire::schedule::{Choice, Decision, Exchange, MOST_DECISIONS, Request};

pub struct Decisions {
    /// `None` while a script is followed.
    pub search: Option<Search>,
    script: &'static [Decision],
    taken: &'static mut [Decision; MOST_DECISIONS],
    count: &'static mut u32,
}

impl Decisions {
    /// # Safety
    /// It is the child's turn at the exchange, and nothing else uses its decisions or their count.
    pub unsafe fn new(exchange: &'static Exchange, request: &Request) -> Self {
        // SAFETY: by the contract.
        let (script, taken, count) = unsafe {
            (
                &*exchange.script.get(),
                &mut *exchange.decisions.get(),
                &mut (*exchange.summary.get()).decisions,
            )
        };
        let script = script.get(..request.script_length as usize).unwrap_or_default();
        Self { search: Search::new(request), script, taken, count }
    }

    /// Where the script's decisions for a new thread begin.
    pub fn first_of(&self, number: usize) -> usize {
        self.script.partition_point(|decision| usize::from(decision.thread) < number)
    }

    /// The values that the script has for this choice at the thread's present step.
    #[inline]
    pub fn scripted(&self, number: usize, thread: &mut Thread, choice: Choice) -> impl Iterator<Item = u32> {
        let (script, step) = (self.script, thread.steps);
        let is_own = move |decision: &Decision| usize::from(decision.thread) == number;
        while script.get(thread.cursor).is_some_and(|decision| is_own(decision) && decision.step < step) {
            thread.cursor += 1;
        }
        let here =
            script.iter().skip(thread.cursor).take_while(move |next| is_own(next) && next.step == step);
        here.filter(move |decision| decision.choice == choice).map(|decision| decision.value)
    }

    pub fn record(&mut self, number: usize, thread: &Thread, choice: Choice, value: u32) {
        if let Some(place) = self.taken.get_mut(*self.count as usize) {
            *place = Decision { thread: number as u16, choice, step: thread.steps, value };
        }
        *self.count = self.count.saturating_add(1);
    }

    /// A number up to `most`, of which 0 is the default.
    pub fn amount(
        &mut self,
        (number, thread): (usize, &mut Thread),
        choice: Choice,
        most: u32,
        search: impl FnOnce(&mut Search) -> u32,
    ) -> u32 {
        let wanted = match &mut self.search {
            Some(searching) => search(searching),
            None => self.scripted(number, thread, choice).next().unwrap_or(0),
        };
        if !(1..=most).contains(&wanted) {
            return 0;
        }
        self.record(number, thread, choice, wanted);
        wanted
    }
}
