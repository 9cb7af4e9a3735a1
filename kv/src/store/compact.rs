//! Forgetting history, a bounded step each round.
//!
//! A compaction only moves `compacted`. A sweep then follows through the records, and deletes what each one replaced.
//! It starts where it last stopped, so it never passes over what it deleted.
//!
//! The records of the revision `compacted` itself stay for watchers, but nobody can read what they replaced. Version 2
//! releases that ahead of the sweep, so that a delete and a compaction at its revision free the values.

use hamava_protocol::storage::{StorageError, Transaction};

use super::layout::{self, Before, Counters, Record};
use super::{index, scan};
use crate::{Cursor, KvError, Revision};

/// Automatic compaction spares a large delete for this many revisions, so that it does not cut off every watcher.
/// Version 1 spares all of these revisions.
const SPARED_REVISIONS: Revision = 10_000;
/// It spares only the newest revision once the history is this many times its limit.
const OVERDRAFT: u64 = 4;
/// Under version 1, ranges must pass over deleted keys, so more of them than this also start a compaction.
const MAX_DEAD_KEYS: u64 = 50_000;
/// The bytes of records that a round sweeps even if it wrote none.
const STEP_BYTES: u64 = 256 << 10;
/// How many bytes a round sweeps for each that it added, so that the sweep gains on any load.
const PACE: u64 = 3;

pub fn compact(counters: &mut Counters, revision: Revision) -> Result<(), KvError> {
    counters.check_kept(revision)?;
    let usage = &mut counters.usage;
    if revision == usage.compacted {
        return Err(KvError::Compacted { oldest: usage.compacted });
    }
    if revision > usage.revision {
        return Err(KvError::FutureRevision);
    }
    usage.compacted = revision;
    Ok(())
}

/// Notes that the newest revision added `bytes` to the history.
pub fn note_growth(counters: &mut Counters, bytes: u64) {
    if counters.is_v2() && bytes > 0 && bytes >= spared_bytes(counters) {
        counters.added.largest = (counters.usage.revision, bytes);
    }
}

/// The history of the largest recent revision, which does not count against the limit.
fn spared_bytes(counters: &Counters) -> u64 {
    let ((revision, bytes), usage) = (counters.added.largest, &counters.usage);
    if revision > usage.compacted.max(usage.revision - SPARED_REVISIONS) { bytes } else { 0 }
}

/// The revision before which records may be swept now.
fn horizon(counters: &Counters) -> Revision {
    let usage = &counters.usage;
    let over = |times: u64| {
        usage.history_bytes > usage.history_limit_bytes.saturating_mul(times)
            || (!counters.is_v2() && counters.dead_keys > MAX_DEAD_KEYS * times)
    };
    if over(OVERDRAFT) {
        usage.revision
    } else if counters.is_v2() {
        let counted = usage.history_bytes.saturating_sub(spared_bytes(counters));
        if counted > usage.history_limit_bytes { usage.revision } else { usage.compacted }
    } else if over(1) {
        usage.compacted.max(usage.revision - SPARED_REVISIONS)
    } else {
        usage.compacted
    }
}

/// The records of the revision `compacted` whose replaced values are still stored, once the sweep has reached them.
fn unreleased(counters: &Counters) -> Option<(Cursor, Cursor)> {
    let compacted = counters.usage.compacted;
    let (from, to) = (counters.swept.max(counters.added.released), Cursor::at(compacted + 1));
    (counters.is_v2() && counters.swept >= Cursor::at(compacted) && from < to).then_some((from, to))
}

/// Whether a [`step`] would do anything. Each step that does moves a cursor towards the newest revision.
pub fn is_unfinished(counters: &Counters) -> bool {
    counters.swept < Cursor::at(horizon(counters)) || unreleased(counters).is_some()
}

/// One step, at the end of a round that began with the counters `before`.
pub fn step(state: &mut Transaction<'_>, counters: &mut Counters, before: &Counters) -> Result<(), StorageError> {
    let total = |counters: &Counters| counters.usage.bytes + counters.usage.history_bytes;
    let allowance = STEP_BYTES + PACE * total(counters).saturating_sub(total(before));
    let mut step = Step { counters, allowance, garbage: Vec::new() };
    step.sweep(state)?;
    step.release(state)?;
    step.garbage.into_iter().for_each(|key| state.delete(key));
    Ok(())
}

struct Step<'a> {
    counters: &'a mut Counters,
    /// The bytes of records that this step may still pass.
    allowance: u64,
    garbage: Vec<Vec<u8>>,
}

impl Step<'_> {
    fn sweep(&mut self, state: &Transaction<'_>) -> Result<(), StorageError> {
        let end = Cursor::at(horizon(self.counters));
        if self.counters.swept >= end {
            return Ok(());
        }
        let from = std::mem::replace(&mut self.counters.swept, end);
        scan(state, &layout::record_key(from), &layout::record_key(end), |_, bytes| {
            let Record { version, before, key, .. } = Record::decode(&bytes)?;
            let at = version.at;
            if self.allowance == 0 || at.revision >= horizon(self.counters) {
                self.counters.swept = at;
                return Ok(false);
            }
            self.allowance = self.allowance.saturating_sub(version.size.into());
            let released = self.counters.added.released;
            self.free_replaced(before.filter(|before| at >= released || before.at.revision == at.revision));
            if !version.is_live() {
                self.free(at, version.size);
                if let Some((place, _)) = index::find(state, self.counters, &key)?.filter(|(_, newest)| newest.at == at)
                {
                    self.garbage.push(place);
                    self.counters.dead_keys = self.counters.dead_keys.saturating_sub(1);
                }
            }
            let oldest = self.counters.past_gap(at.revision + 1);
            self.counters.usage.compacted = self.counters.usage.compacted.max(oldest);
            Ok(true)
        })
    }

    fn release(&mut self, state: &Transaction<'_>) -> Result<(), StorageError> {
        let Some((from, to)) = unreleased(self.counters) else { return Ok(()) };
        self.counters.added.released = to;
        scan(state, &layout::record_key(from), &layout::record_key(to), |_, bytes| {
            let Record { version, before, .. } = Record::decode(&bytes)?;
            if self.allowance == 0 {
                self.counters.added.released = version.at;
                return Ok(false);
            }
            self.allowance = self.allowance.saturating_sub(version.size.into());
            // An earlier change in the same revision is an event that watchers still get.
            self.free_replaced(before.filter(|before| before.at.revision < version.at.revision));
            Ok(true)
        })
    }

    fn free_replaced(&mut self, before: Option<Before>) {
        if let Some(Before { at, live_size: Some(size) }) = before {
            self.free(at, size);
        }
    }

    fn free(&mut self, record: Cursor, size: u32) {
        self.garbage.push(layout::record_key(record));
        self.counters.usage.history_bytes = self.counters.usage.history_bytes.saturating_sub(size.into());
    }
}
