//! Asks for a view change when the leader makes no progress (Algorithm 8).
//!
//! A leader can fail in two ways. It can stall a round that is due, or it can complete rounds while it leaves out
//! a bundle or the reconfiguration flag. Each has its own timer, and progress on one never resets the other.

use std::time::Duration;

use crate::eras::Standing;
use crate::{BundleId, Config, Round, Time};

/// The timeout grows to at most 32 times its setting.
const MAX_DOUBLINGS: u64 = 5;
/// A timeout that has grown shrinks after this many quick rounds in a row. Small and large batches often take turns, so
/// one quick round says little. Each time it takes twice as many, up to the second number, so a cluster that needs the
/// longer timeout seldom loses a leader by trying the shorter one.
const QUICK_ROUNDS: (u64, u64) = (8, 1024);
/// Something is left out once it has waited for this many timeouts and this many rounds. Counting rounds too
/// means that a window which another region keeps shut is not held against our leader.
const CENSORED_AFTER: (u32, u64) = (3, 8);

/// A due note is withheld once it has waited for this many timeouts and this many blocks.
const WITHHELD_AFTER: (u32, u64) = (2, 2);

#[derive(Clone, Copy)]
struct Waiting<T> {
    what: T,
    since: Time,
    round: Round,
}

/// Times one thing that the leader should include.
struct Watch<T>(Option<Waiting<T>>);

impl<T> Default for Watch<T> {
    fn default() -> Self {
        Self(None)
    }
}

impl<T: Copy + PartialEq> Watch<T> {
    /// For how long and for how many rounds `what` has been the one that waits.
    fn waited(&mut self, now: Time, round: Round, what: Option<T>) -> (Duration, u64) {
        if self.0.map(|waiting| waiting.what) != what {
            self.0 = what.map(|what| Waiting { what, since: now, round });
        }
        self.0.map_or((Duration::ZERO, 0), |waiting| (now.since(waiting.since), round.back(waiting.round.0).0))
    }
}

/// What is asked of the leader now.
pub(super) struct PendingWork {
    pub round: Round,
    /// Whether the block is open, and has a reason to be made.
    pub due: bool,
    /// Counts the cluster's batches. Blocks without a batch do not show that a bundle was left out.
    pub batches: Round,
    pub watched: [Option<BundleId>; 2],
    pub requests_since: Option<Time>,
}

/// What the timers say.
#[derive(Default)]
pub(super) struct TimerActions {
    /// The round has been due for long enough to replace a broken link, and to hear the leader on the new one.
    pub is_late: bool,
    /// Send the messages of this slot again.
    pub repeat: bool,
    /// Show the watched bundles and requests to all members, so that their timers run too.
    pub spread: bool,
    pub complain: bool,
}

#[derive(Default)]
pub(super) struct LeaderTimer {
    /// Views that ended without a decision, less the decisions since.
    failures: u64,
    quick_rounds: u64,
    /// How often the timeout has shrunk since the configured one last sufficed for long.
    shrinks: u32,
    has_grown: bool,
    timeout: Duration,
    round: Watch<Round>,
    bundle: Watch<BundleId>,
    notice: Watch<BundleId>,
    requests: Watch<Time>,
    note: Option<Waiting<Standing>>,
}

impl LeaderTimer {
    /// A new leader gets a full timeout for everything.
    pub fn on_new_leader(&mut self, failed: bool) {
        *self = Self { failures: self.failures + u64::from(failed), shrinks: self.shrinks, ..Self::default() };
    }

    /// A round is quick if a shorter timeout would have allowed it with ease.
    pub fn on_decision(&mut self, now: Time) {
        let took = self.round.0.map_or(Duration::ZERO, |waiting| now.since(waiting.since));
        self.quick_rounds = if 4 * took <= self.timeout { self.quick_rounds + 1 } else { 0 };
        let needed = QUICK_ROUNDS.0 << self.shrinks;
        if self.has_grown && self.quick_rounds >= needed {
            (self.failures, self.quick_rounds) = (self.failures / 2, 0);
            self.shrinks += u32::from(needed < QUICK_ROUNDS.1);
        } else if !self.has_grown && self.quick_rounds > 0 {
            self.failures /= 2;
            if self.quick_rounds >= QUICK_ROUNDS.1 {
                self.shrinks = 0;
            }
        }
    }

    /// Times the standing that this member would have the next block state, until the cluster's `last` fulfils it.
    /// Returns whether the leader has made other blocks for too long.
    pub fn is_note_overdue(
        &mut self,
        now: Time,
        height: Round,
        last: Option<&Standing>,
        due: Option<Standing>,
    ) -> bool {
        self.note.take_if(|wanted| due.is_none() || last.is_some_and(|last| last.fulfils(&wanted.what)));
        self.note = self.note.take().or(due.map(|what| Waiting { what, since: now, round: height }));
        let is_overdue = |wanted: &Waiting<Standing>| {
            now.since(wanted.since) >= self.timeout * WITHHELD_AFTER.0 && height >= wanted.round + WITHHELD_AFTER.1
        };
        self.note.as_ref().is_some_and(is_overdue) && !planted!(WithheldNoteTolerated)
    }

    pub fn poll(&mut self, config: &Config, now: Time, weak_quorum: usize, work: &PendingWork) -> TimerActions {
        // `f` faulty leaders can come in a row, so only a longer run shows that the timeout is too short.
        let timeout = config.leader_timeout * (1 << (self.failures / weak_quorum as u64).min(MAX_DOUBLINGS));
        (self.timeout, self.has_grown) = (timeout, timeout > config.leader_timeout);
        let PendingWork { round, due, batches, watched: [bundle, notice], requests_since } = *work;
        let (stalled, _) = self.round.waited(now, round, due.then_some(round));
        let left_out = [
            self.bundle.waited(now, batches, bundle),
            self.notice.waited(now, batches, notice),
            self.requests.waited(now, round, requests_since),
        ];
        let censored =
            |(time, rounds): &(Duration, u64)| *time >= timeout * CENSORED_AFTER.0 && *rounds >= CENSORED_AFTER.1;
        TimerActions {
            is_late: stalled >= config.grace(),
            repeat: stalled >= timeout / 2,
            spread: left_out.iter().any(|(time, _)| *time >= config.retry()),
            complain: stalled >= timeout || left_out.iter().any(censored),
        }
    }
}

#[cfg(test)]
mod tests;
