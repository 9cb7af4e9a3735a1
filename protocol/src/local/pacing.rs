//! When a leader proposes. Nothing here bears on safety.
//!
//! A round executes one long-distance delay after its last cluster certifies it. If busy clusters all keep their
//! windows full, each certifies round `r + W` when `r` executes, so they move in step without shared clocks, and a
//! write waits for one delay, not a round trip. Spreading the window's rounds evenly over that delay keeps a write
//! from finding the window shut.

use std::time::Duration;

use crate::{Config, Round, Time};

/// Below this delay the clusters are neighbours, and empty rounds would cost more than they save.
const FAR: Duration = Duration::from_millis(30);

#[derive(Default)]
pub(crate) struct Pacing {
    /// A moving average of the time from certifying a round to executing it.
    delay: Duration,
    last_proposal: Time,
    /// The last round in which any cluster had work.
    last_work: Round,
}

impl Pacing {
    pub fn on_gathered(&mut self, config: &Config, waited: Duration) {
        // An outage says nothing about distance.
        self.delay = (self.delay * 7 + waited.min(config.leader_timeout / 2)) / 8;
    }

    pub fn on_work(&mut self, round: Round) {
        self.last_work = self.last_work.max(round);
    }

    pub fn on_proposal(&mut self, now: Time) {
        self.last_proposal = now;
    }

    /// Whether to run `round` even if it is empty, because another cluster will probably need it.
    pub fn anticipates(&self, round: Round, window: u64) -> bool {
        self.delay >= FAR && round < self.last_work + window
    }

    /// The earliest time for a batch that is not full and that no other cluster waits for.
    pub fn next_proposal(&self, window: u64) -> Time {
        self.last_proposal + self.interval(window)
    }

    pub fn interval(&self, window: u64) -> Duration {
        // Slightly fast, so that the window and not the pace is what holds the clusters together.
        self.delay.mul_f64(0.9 / window as f64)
    }
}
