//! One schedule of a test, and the word by which `--replay` names it.

use anyhow::{Context, Result, ensure};
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use kcsan_runtime::wire::schedule::{Choice, Decision, MOST_DECISIONS, Request, Strategy};

use crate::base::digest;

/// It also keeps a word from starting with a dash.
const PREFIX: &str = "s";

/// All that the scheduler needs in order to run a schedule.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Schedule {
    pub(crate) request: Request,
    /// For [`Strategy::SCRIPT`], in the order in which they were taken.
    pub(crate) script: Vec<Decision>,
    /// For the other strategies: the keys of the sites at which they may preempt.
    pub(crate) preemptible: Vec<u32>,
}

/// Hashes of what a schedule holds for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Origin {
    pub(crate) build: u32,
    pub(crate) test: u16,
    pub(crate) has_stale_reads: bool,
}

/// A schedule with its origin.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Replay {
    pub(crate) origin: Origin,
    pub(crate) schedule: Schedule,
}

impl Schedule {
    /// The schedule that takes just these decisions, under the same limits.
    pub(crate) fn scripted(&self, script: Vec<Decision>) -> Self {
        let request = Request {
            strategy: Strategy::SCRIPT,
            seed: 0,
            expected_points: 0,
            preempts_everywhere: 0,
            delayed_sites: [0; 3],
            watched_site: 0,
            ..self.request
        };
        Self { request, script, preemptible: Vec::new() }
    }

    pub(crate) fn is_scripted(&self) -> bool {
        self.request.strategy == Strategy::SCRIPT
    }
}

/// The numbers of a request. A script needs only the first eight.
fn numbers_of(request: &mut Request) -> [&mut u32; 15] {
    let Request { strategy, seed, entropy, expected_points, preempts_everywhere, delayed_sites, .. } =
        request;
    let [first, second, third] = delayed_sites;
    [
        &mut strategy.0,
        entropy,
        &mut request.spin_limit,
        &mut request.patience,
        &mut request.real_wait_ms,
        &mut request.most_steps,
        &mut request.logs_from,
        &mut request.early_timeout_us,
        seed,
        expected_points,
        preempts_everywhere,
        first,
        second,
        third,
        &mut request.watched_site,
    ]
}

type Encoded = ((u32, u16, bool), Vec<u32>, Vec<(u16, u16, u32, u32)>, Vec<u32>);

fn checksum(bytes: &[u8]) -> [u8; 2] {
    (digest::number(bytes) as u16).to_le_bytes()
}

impl Replay {
    pub(crate) fn word(&self) -> String {
        let (Origin { build, test, has_stale_reads }, mut request) = (self.origin, self.schedule.request);
        let mut numbers = numbers_of(&mut request).map(|number| *number).to_vec();
        while numbers.pop_if(|number| *number == 0).is_some() {}
        let script =
            self.schedule.script.iter().map(|it| (it.thread, it.choice.0, it.step, it.value)).collect();
        let encoded: Encoded =
            ((build, test, has_stale_reads), numbers, script, self.schedule.preemptible.clone());
        let mut bytes = postcard::to_allocvec(&encoded).expect("numbers can be encoded");
        bytes.extend(checksum(&bytes));
        format!("{PREFIX}{}", URL_SAFE_NO_PAD.encode(bytes))
    }

    pub(crate) fn parse(word: &str) -> Result<Self> {
        let decode = || {
            let bytes = URL_SAFE_NO_PAD.decode(word.trim().strip_prefix(PREFIX)?).ok()?;
            let (body, sum) = bytes.split_last_chunk::<2>()?;
            postcard::from_bytes::<Encoded>(body).ok().filter(|_| checksum(body) == *sum)
        };
        let ((build, test, has_stale_reads), numbers, script, preemptible) = decode().context(
            "--replay was not given a whole schedule. Copy the word from the report, which this version of the tool must have made",
        )?;
        ensure!(script.len() <= MOST_DECISIONS, "the schedule has more than {MOST_DECISIONS} decisions");
        let mut request = Request::default();
        numbers_of(&mut request).into_iter().zip(numbers).for_each(|(place, number)| *place = number);
        let decision =
            |(thread, choice, step, value)| Decision { thread, choice: Choice(choice), step, value };
        let schedule = Schedule { request, script: script.into_iter().map(decision).collect(), preemptible };
        Ok(Self { origin: Origin { build, test, has_stale_reads }, schedule })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn example() -> Replay {
        let request = Request { entropy: 7, spin_limit: 8, most_steps: 100_000, ..Request::default() };
        let script = vec![Decision { thread: 2, choice: Choice::STALE_READ, step: 1003, value: 1 }];
        let origin = Origin { build: u32::MAX, test: 9, has_stale_reads: true };
        Replay { origin, schedule: Schedule { request, script, preemptible: Vec::new() } }
    }

    #[test]
    fn a_word_is_short_and_holds_the_whole_schedule() {
        let mut searching = example();
        searching.schedule.preemptible = vec![8, 16];
        numbers_of(&mut searching.schedule.request)
            .into_iter()
            .zip(1..)
            .for_each(|(place, number)| *place = number);
        for replay in [example(), searching] {
            assert_eq!(Replay::parse(&format!(" {}\r\n", replay.word())).unwrap(), replay);
        }
        assert!(example().word().len() < 50);
    }

    #[test]
    fn a_damaged_word_is_refused() {
        let word = example().word();
        for damaged in ["", "None", &word[..word.len() - 3], &word[1..], &word.replacen('A', "B", 1)] {
            assert!(Replay::parse(damaged).unwrap_err().to_string().contains("whole schedule"), "{damaged}");
        }
    }
}
