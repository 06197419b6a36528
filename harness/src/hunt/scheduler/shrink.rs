//! Drops the decisions of a failing schedule that the failure does not need.

use kcsan_runtime::wire::schedule::Decision;

/// `attempt` runs a script. If that still fails, it returns the decisions that were taken, since dropping
/// one can make later ones void. The search ends early once `has_time` says no.
///
/// This is delta debugging, with one addition. Two switches often stand or fall together, as one takes a
/// thread off and the other brings it back, so pairs are tried at the end.
pub(super) fn shrink(
    mut script: Vec<Decision>,
    mut attempt: impl FnMut(Vec<Decision>) -> Option<Vec<Decision>>,
    has_time: impl Fn() -> bool,
) -> Vec<Decision> {
    const MOST_FOR_PAIRS: usize = 16;
    let mut try_without = |script: &mut Vec<Decision>, is_dropped: &dyn Fn(usize) -> bool| {
        let kept =
            script.iter().enumerate().filter(|&(index, _)| !is_dropped(index)).map(|(_, &decision)| decision);
        let shorter =
            has_time().then(|| attempt(kept.collect())).flatten().filter(|taken| taken.len() < script.len());
        shorter.map(|shorter| *script = shorter).is_some()
    };
    let mut length = usize::MAX;
    while script.len() < length && has_time() {
        length = script.len();
        let mut chunk = length;
        while chunk > 0 {
            // From the end, where a decision has the fewest others that depend on it.
            let mut end = script.len();
            while end > 0 && has_time() {
                let start = end.saturating_sub(chunk);
                try_without(&mut script, &|index| (start..end).contains(&index));
                end = start.min(script.len());
            }
            chunk /= 2;
        }
        if script.len() == length && length <= MOST_FOR_PAIRS {
            let mut pairs = (0..length).flat_map(|second| (0..second).map(move |first| [first, second]));
            pairs.any(|pair| try_without(&mut script, &|index| pair.contains(&index)));
        }
    }
    script
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shrunk(fails: impl Fn(&[u32]) -> bool) -> Vec<u32> {
        let steps = |script: &[Decision]| script.iter().map(|decision| decision.step).collect::<Vec<_>>();
        let script = (0..100).map(|step| Decision { step, ..Decision::default() }).collect();
        steps(&shrink(script, |script| fails(&steps(&script)).then_some(script), || true))
    }

    #[test]
    fn only_the_needed_decisions_stay() {
        assert_eq!(shrunk(|steps| steps.contains(&7) && steps.contains(&63)), [7, 63]);
        assert_eq!(shrunk(|_| true), [0; 0]);
    }

    #[test]
    fn two_decisions_that_undo_each_other_go_together() {
        assert_eq!(shrunk(|steps| steps.contains(&50) && steps.contains(&3) == steps.contains(&90)), [50]);
    }
}
