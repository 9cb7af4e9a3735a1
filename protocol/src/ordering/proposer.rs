//! When a leader proposes. Nothing here bears on safety.
//!
//! A round executes one long-distance delay after its last cluster certifies it. If busy clusters all keep their
//! windows full, each certifies round `r + W` when `r` executes, so they move in step without shared clocks, and a
//! write waits for one delay, not a round trip. Spreading the window's rounds evenly over that delay keeps a write
//! from finding the window shut.

use std::collections::VecDeque;
use std::time::Duration;

use crate::node::Context;
use crate::{Round, Time};

/// Below this delay the clusters are neighbours, and empty rounds would cost more than they save.
const FAR: Duration = Duration::from_millis(30);

#[derive(Default)]
pub(crate) struct Proposer {
    /// A moving average of the time from certifying a round to executing it.
    delay: Duration,
    last_proposal: Time,
    /// The last round in which any cluster had work.
    last_work: Round,
    /// When our last two windows of rounds were certified.
    certified: VecDeque<(Round, Time)>,
}

impl Proposer {
    pub fn on_certified(&mut self, cx: &Context, round: Round) {
        if self.certified.len() as u64 > 2 * cx.window {
            self.certified.pop_front();
        }
        self.certified.push_back((round, cx.now));
    }

    /// Returns how long our batch of `round` has waited for those of the other clusters.
    pub fn on_gathered(&mut self, cx: &Context, round: Round) -> Option<Duration> {
        let waited = cx.now.since(self.certified.iter().rfind(|(certified, _)| *certified == round)?.1);
        // An outage says nothing about distance.
        self.delay = (self.delay * 7 + waited.min(cx.config.leader_timeout / 2)) / 8;
        Some(waited)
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
