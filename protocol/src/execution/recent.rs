//! The states after the last few rounds, so that replicas that are out of step can answer for the same one.

use std::collections::VecDeque;
use std::time::Duration;

use crate::storage::Frozen;
use crate::{Digest, Round, Time};

const MAX_STATES: usize = 2048;

struct Entry {
    round: Round,
    digest: Digest,
    state: Frozen,
    superseded: Time,
}

/// Consecutive states, up to the last executed one.
#[derive(Default)]
pub(crate) struct Recent {
    entries: VecDeque<Entry>,
}

impl Recent {
    pub fn push(&mut self, now: Time, round: Round, digest: Digest, state: Frozen) {
        if let Some(last) = self.entries.back_mut() {
            last.superseded = now;
        }
        if self.entries.len() == MAX_STATES {
            self.entries.pop_front();
        }
        self.entries.push_back(Entry { round, digest, state, superseded: now });
    }

    /// Lets go of what was superseded more than `keep` ago: a frozen state pins memory and files in the store.
    pub fn expire(&mut self, now: Time, keep: Duration) {
        while self.entries.len() > 1 && self.entries.front().is_some_and(|old| now.since(old.superseded) > keep) {
            self.entries.pop_front();
        }
    }

    pub fn keep_last(&mut self) {
        self.entries.drain(..self.entries.len().saturating_sub(1));
    }

    fn entry(&self, round: Round) -> Option<&Entry> {
        let offset = round.0.checked_sub(self.entries.front()?.round.0)?;
        self.entries.get(usize::try_from(offset).ok()?)
    }

    pub fn state(&self, round: Round) -> Option<&Frozen> {
        self.entry(round).map(|entry| &entry.state)
    }

    pub fn digest(&self, round: Round) -> Option<Digest> {
        self.entry(round).map(|entry| entry.digest)
    }
}
