//! How long bundles take, and what follows from that for sending the next.
//!
//! A bundle goes to the leader alone, so the other members cannot tell how long the leader holds it. A sample of bundles
//! therefore goes to all of them, and they replace a leader that is slow with those. A leader could be quick with the
//! sample only. If the rest take more than twice as long, all bundles go to all members for a while.

use std::sync::Mutex;
use std::time::Duration;

use tokio::time::Instant;

use super::lock;

/// The least time that the leader gets before a bundle goes to every member.
const MIN_RETRY_TIMEOUT: Duration = Duration::from_millis(500);
/// The most, and the longest pause between two such rounds of sending.
pub(super) const MAX_RETRY_TIMEOUT: Duration = Duration::from_secs(4);
/// The pause after a sample. A large one adds a microsecond for each of its bytes.
const SAMPLE_PAUSE: Duration = Duration::from_millis(100);
/// A larger bundle's time says more about its size than about the leader.
const COMPARED_BYTES: usize = 64 << 10;
/// A difference below this is noise.
const NOISE: Duration = Duration::from_millis(2);
/// How many bundles of each kind one comparison rests on, at least.
const COMPARED: u32 = 16;
const DISTRUST: Duration = Duration::from_secs(10);

#[derive(Default)]
struct State {
    average: Duration,
    next_sample: Option<Instant>,
    /// The total time and the number of the bundles that went to the leader, and of those that went to all.
    totals: [(Duration, u32); 2],
    distrusted_until: Option<Instant>,
}

#[derive(Default)]
pub(super) struct Latency(Mutex<State>);

impl Latency {
    /// Sending to every member multiplies the load, so a cluster that is merely slow gets more time.
    pub fn retry_timeout(&self) -> Duration {
        (3 * lock(&self.0).average).clamp(MIN_RETRY_TIMEOUT, MAX_RETRY_TIMEOUT)
    }

    /// Whether a bundle of `size` bytes goes to every member at once.
    pub fn goes_to_all(&self, now: Instant, size: usize) -> bool {
        let mut state = lock(&self.0);
        let pause = SAMPLE_PAUSE + Duration::from_micros(size as u64);
        if *state.next_sample.get_or_insert(now + pause) <= now {
            state.next_sample = Some(now + pause);
            return true;
        }
        state.distrusted_until.is_some_and(|until| now < until)
    }

    /// A bundle counts for no more than the retry timeout, so that one outage does not slow the next failover.
    pub fn observe(&self, now: Instant, size: usize, went_to_all: bool, took: Duration) {
        let took = took.min(self.retry_timeout());
        let mut state = lock(&self.0);
        state.average = (15 * state.average + took) / 16;
        if size <= COMPARED_BYTES {
            let (total, count) = &mut state.totals[usize::from(went_to_all)];
            (*total, *count) = (total.saturating_add(took), count.saturating_add(1));
        }
        if state.totals.iter().all(|(_, count)| *count >= COMPARED) {
            let [to_leader, to_all] = std::mem::take(&mut state.totals).map(|(total, count)| total / count);
            if to_leader > 2 * to_all + NOISE {
                state.distrusted_until = Some(now + DISTRUST);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The share of 2,000 bundles, sent one after another, that go to all members.
    fn share(to_leader: u64, to_all: u64) -> f64 {
        let (latency, mut now) = (Latency::default(), Instant::now());
        let mut send = || {
            let went_to_all = latency.goes_to_all(now, 100);
            let took = Duration::from_millis(if went_to_all { to_all } else { to_leader });
            now += took;
            latency.observe(now, 100, went_to_all, took);
            went_to_all
        };
        (0..2000).filter(|_| send()).count() as f64 / 2000.0
    }

    #[test]
    fn a_fair_leader_alone_gets_most_bundles() {
        assert!((0.01..0.03).contains(&share(2, 2)));
    }

    #[test]
    fn a_leader_that_is_quick_only_under_observation_is_always_observed() {
        assert!(share(400, 2) > 0.95);
    }
}
