//! When a leader tries the fast path, and when it falls back on the engine. Nothing here bears on safety.
//!
//! A failed attempt adds its own time to the engine's. So each failure makes the leader leave twice as many rounds to
//! the engine as the last one did, and a member that is down costs one failure in [`MAX_SKIPPED`] rounds.

use std::time::Duration;

use crate::{Config, Slot, Time};

/// Once a quorum has voted, the other members get as long again as the quorum took, and at least this.
pub(crate) const MIN_WAIT: Duration = Duration::from_millis(2);
const MAX_SKIPPED: u32 = 256;
/// This many successes halve what the next failure costs. A member that alternates therefore gains nothing.
const SUCCESSES_TO_HALVE: u32 = 8;

struct Attempt {
    slot: Slot,
    began: Time,
    deadline: Time,
}

#[derive(Default)]
pub(crate) struct Attempts {
    open: Option<Attempt>,
    /// How many rounds the last failure left to the engine, and how many of those remain.
    skipped: u32,
    remaining: u32,
    successes: u32,
}

impl Attempts {
    /// Whether the proposal of `slot` is to take the fast path.
    pub fn begin(&mut self, config: &Config, now: Time, slot: Slot) -> bool {
        let begins = config.fast_path && self.remaining == 0;
        self.remaining = self.remaining.saturating_sub(1);
        self.open = begins.then(|| Attempt { slot, began: now, deadline: now + config.retry() });
        begins
    }

    /// When the attempt in `slot` fails, if there is one.
    pub fn deadline(&self, slot: Slot) -> Option<Time> {
        self.open.as_ref().filter(|attempt| attempt.slot == slot).map(|attempt| attempt.deadline)
    }

    /// A quorum has voted, now or earlier.
    pub fn on_quorum(&mut self, now: Time) {
        if let Some(attempt) = &mut self.open {
            attempt.deadline = attempt.deadline.min(now + now.since(attempt.began).max(MIN_WAIT));
        }
    }

    pub fn on_success(&mut self) {
        (self.open, self.successes) = (None, (self.successes + 1) % SUCCESSES_TO_HALVE);
        if self.successes == 0 {
            self.skipped /= 2;
        }
    }

    pub fn on_failure(&mut self) {
        self.skipped = (2 * self.skipped).clamp(1, MAX_SKIPPED);
        (self.open, self.remaining, self.successes) = (None, self.skipped, 0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{ClusterId, Epoch, Round, View};

    const SLOT: Slot = Slot { cluster: ClusterId(1), epoch: Epoch(0), round: Round(1), view: View(0) };

    /// How many attempts succeed and how many fail in 10,000 rounds, where `succeeds` decides the nth attempt.
    fn outcomes(succeeds: impl Fn(u32) -> bool) -> (u32, u32) {
        let (mut attempts, mut successes, mut failures) = (Attempts::default(), 0, 0);
        for _ in 0..10_000 {
            if !attempts.begin(&Config::default(), Time::default(), SLOT) {
                continue;
            }
            if succeeds(successes + failures) {
                successes += 1;
                attempts.on_success();
            } else {
                failures += 1;
                attempts.on_failure();
            }
        }
        (successes, failures)
    }

    #[test]
    fn a_member_that_is_down_or_alternates_causes_few_failures() {
        assert!(outcomes(|_| false).1 < 50);
        assert!(outcomes(|attempt| attempt % 2 == 0).1 < 50);
    }

    #[test]
    fn a_rare_failure_leaves_most_rounds_on_the_fast_path() {
        assert!(outcomes(|attempt| attempt % 20 > 0).0 > 9000);
    }

    #[test]
    fn the_last_members_get_as_long_again_as_the_quorum_took() {
        let at = |millis| Time::default() + Duration::from_millis(millis);
        let mut attempts = Attempts::default();
        assert!(attempts.begin(&Config::default(), at(0), SLOT));
        assert_eq!(attempts.deadline(SLOT), Some(at(250)));
        attempts.on_quorum(at(5));
        attempts.on_quorum(at(7));
        assert_eq!(attempts.deadline(SLOT), Some(at(10)));
    }
}
