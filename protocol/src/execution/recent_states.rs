//! The states after the last few rounds, so that replicas that are out of step can answer for the same one.

use std::collections::VecDeque;
use std::time::Duration;

use crate::storage::StateView;
use crate::{Digest, Round, Time};

const MAX_STATES: usize = 2048;
/// A state pins the store's write buffer of its day. So no more are kept than this many bytes of writes span,
/// however fast rounds execute.
const MAX_BYTES: usize = 96 << 20;

struct Entry {
    round: Round,
    digest: Digest,
    state: StateView,
    superseded: Time,
    /// About what its round wrote.
    bytes: usize,
}

/// Consecutive states, up to the last executed one.
#[derive(Default)]
pub(crate) struct RecentStates {
    entries: VecDeque<Entry>,
    bytes: usize,
}

impl RecentStates {
    pub fn push(&mut self, now: Time, round: Round, digest: Digest, state: StateView, bytes: usize) {
        if let Some(last) = self.entries.back_mut() {
            last.superseded = now;
        }
        self.entries.push_back(Entry { round, digest, state, superseded: now, bytes });
        self.bytes += bytes;
        self.forget_while(|recent, _| recent.entries.len() > MAX_STATES || recent.bytes > MAX_BYTES);
    }

    /// Lets go of what was superseded more than `keep` ago: a frozen state pins memory and files in the store.
    pub fn expire(&mut self, now: Time, keep: Duration) {
        self.forget_while(|_, oldest| now.since(oldest.superseded) > keep);
    }

    /// Puts an equal state in the place of the last one.
    pub fn replace_last(&mut self, state: StateView) {
        if let Some(last) = self.entries.back_mut() {
            last.state = state;
        }
    }

    /// For how long the last state has been the last.
    pub fn unchanged_for(&self, now: Time) -> Duration {
        self.entries.back().map_or(Duration::ZERO, |last| now.since(last.superseded))
    }

    pub fn keep_last(&mut self) {
        self.forget_while(|_, _| true);
    }

    /// Drops the oldest states, and never the last.
    fn forget_while(&mut self, is_surplus: impl Fn(&Self, &Entry) -> bool) {
        while self.entries.len() > 1 && is_surplus(self, &self.entries[0]) {
            self.bytes -= self.entries.pop_front().map_or(0, |oldest| oldest.bytes);
        }
    }

    fn entry(&self, round: Round) -> Option<&Entry> {
        let offset = round.0.checked_sub(self.entries.front()?.round.0)?;
        self.entries.get(usize::try_from(offset).ok()?)
    }

    pub fn last_round(&self) -> Option<Round> {
        self.entries.back().map(|entry| entry.round)
    }

    pub fn state(&self, round: Round) -> Option<&StateView> {
        self.entry(round).map(|entry| &entry.state)
    }

    pub fn digest(&self, round: Round) -> Option<Digest> {
        self.entry(round).map(|entry| entry.digest)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::storage::{MemoryStore, Store};

    #[test]
    fn fast_rounds_pin_no_more_than_the_bound() {
        let mut recent = RecentStates::default();
        let mut kept_after = |round, bytes| {
            recent.push(Time::default(), Round(round), Digest::default(), MemoryStore::default().freeze(), bytes);
            (0..=round).filter(|round| recent.state(Round(*round)).is_some()).collect::<Vec<_>>()
        };
        assert_eq!(kept_after(0, MAX_BYTES / 2), [0]);
        assert_eq!(kept_after(1, MAX_BYTES / 2), [0, 1]);
        assert_eq!(kept_after(2, 1), [1, 2]);
        assert_eq!(kept_after(3, 2 * MAX_BYTES), [3]);
    }
}
