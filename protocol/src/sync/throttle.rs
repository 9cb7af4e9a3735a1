//! Bounds what other replicas can make this one do, beside the rounds.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use crate::ClusterId;
use crate::eras::Place;
use crate::node::{Context, Throttle};
use crate::{Epoch, Peer, PublicKey, Round, Time};

/// As many as a correct replica has open at once.
const QUESTIONS_PER_KEY: usize = 8;
/// After serving for some time, a replica with rounds to run does only that for this many times as long.
const REST: u32 = 2;
/// More unknown keys than this get nothing until the interval ends.
const MAX_KEYS: usize = 4096;

/// A question whose answer takes milliseconds to read.
pub(crate) enum Costly {
    Rounds(Vec<(ClusterId, Round)>),
    Blocks(Place, Vec<(ClusterId, Epoch, Round)>),
    Chunk(Round, u32),
}

/// Costly questions, which are answered in turns by key, and for at most a third of the time while rounds run.
#[derive(Default)]
pub(crate) struct WorkQueue {
    waiting: BTreeMap<PublicKey, VecDeque<(Peer, Costly)>>,
    /// Whose turn it was last. `None` stands for the hashing of snapshots.
    last: Option<PublicKey>,
    /// When the last piece of work began, until the time that it took is known.
    began: Option<Time>,
    resting_until: Time,
}

impl WorkQueue {
    /// Queues a question in place of the key's oldest, if need be.
    pub fn push(&mut self, asker: Peer, question: Costly) {
        let queue = self.waiting.entry(asker.key()).or_default();
        if queue.len() == QUESTIONS_PER_KEY {
            queue.pop_front();
        }
        queue.push_back((asker, question));
    }

    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    pub fn resting_until(&self) -> Time {
        self.resting_until
    }

    /// Starts a piece of work at `now`: the next question, or `None` if it is the turn of the hashing.
    pub fn begin(&mut self, now: Time, is_hashing: bool) -> Option<(Peer, Costly)> {
        self.began = Some(now);
        let later = self.waiting.keys().find(|key| Some(**key) > self.last);
        self.last = later.or(self.waiting.keys().next().filter(|_| !is_hashing)).copied();
        let key = self.last?;
        let queue = self.waiting.get_mut(&key)?;
        let question = queue.pop_front();
        if queue.is_empty() {
            self.waiting.remove(&key);
        }
        question
    }

    /// Takes the first reading of the clock after a piece of work as its end.
    pub fn end(&mut self, now: Time, has_rounds: bool, longest_rest: Duration) {
        if let Some(began) = self.began.take().filter(|_| has_rounds) {
            self.resting_until = now + (now.since(began) * REST).min(longest_rest);
        }
    }
}

/// Lets each key cause something only so often in a leader timeout.
#[derive(Default)]
pub(crate) struct RateLimit {
    used: BTreeMap<PublicKey, usize>,
    interval: Throttle,
}

impl RateLimit {
    pub fn allows(&mut self, cx: &Context, key: PublicKey, is_known: bool, limit: usize) -> bool {
        if self.interval.allows(cx.now, cx.config.leader_timeout) {
            self.used.clear();
        }
        if !is_known && self.used.len() >= MAX_KEYS && !self.used.contains_key(&key) {
            return false;
        }
        let used = self.used.entry(key).or_default();
        *used += 1;
        *used <= limit
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(millis: u64) -> Time {
        Time(Duration::from_millis(millis))
    }

    #[test]
    fn a_key_that_asks_without_end_gets_only_its_turn() {
        let mut queue = WorkQueue::default();
        let [greedy, modest] = [1, 2].map(|seed| Peer::Replica(PublicKey([seed; 32])));
        (0..1000).for_each(|index| queue.push(greedy, Costly::Chunk(Round(1), index)));
        queue.push(modest, Costly::Rounds(Vec::new()));
        let turns: Vec<_> = (0..4).map(|_| queue.begin(at(0), true).map(|(asker, _)| asker)).collect();
        assert_eq!(turns, [Some(greedy), Some(modest), None, Some(greedy)]);
        assert_eq!(std::iter::from_fn(|| queue.begin(at(0), false)).count(), QUESTIONS_PER_KEY - 2);
    }

    #[test]
    fn serving_takes_a_third_of_the_time_while_rounds_run_and_all_of_it_otherwise() {
        let mut queue = WorkQueue::default();
        for (began, has_rounds, free_at) in [(0, false, 0), (10, true, 40)] {
            queue.begin(at(began), true);
            queue.end(at(began + 10), has_rounds, Duration::MAX);
            assert_eq!(queue.resting_until(), at(free_at));
        }
    }
}
