//! Forgetting history, a bounded step each round.
//!
//! A compaction only moves `compacted`. A sweep then follows through the records, and deletes what each one replaced.
//! It starts where it last stopped, so it never passes over what it deleted.

use hamava_protocol::storage::{StorageError, Transaction};

use super::layout::{self, Counters, Record, Version};
use super::scan;
use crate::{Cursor, KvError, Revision};

/// Automatic compaction spares this many revisions, so that one large delete does not cut off every watcher.
const SPARED_REVISIONS: Revision = 10_000;
/// It spares only the newest revision once the history is this many times its limit.
const OVERDRAFT: u64 = 4;
/// Ranges must pass over deleted keys, so more of them than this also start a compaction.
const MAX_DEAD_KEYS: u64 = 50_000;
/// The bytes of records that a round sweeps even if it wrote none.
const STEP_BYTES: u64 = 256 << 10;
/// How many bytes a round sweeps for each that it added, so that the sweep gains on any load.
const PACE: u64 = 3;

pub fn compact(counters: &mut Counters, revision: Revision) -> Result<(), KvError> {
    let usage = &mut counters.usage;
    if revision <= usage.compacted {
        return Err(KvError::Compacted { oldest: usage.compacted });
    }
    if revision > usage.revision {
        return Err(KvError::FutureRevision);
    }
    usage.compacted = revision;
    Ok(())
}

/// The revision before which records may be swept now.
fn horizon(counters: &Counters) -> Revision {
    let usage = &counters.usage;
    let over = |times: u64| {
        usage.history_bytes > usage.history_limit_bytes.saturating_mul(times)
            || counters.dead_keys > MAX_DEAD_KEYS * times
    };
    if over(OVERDRAFT) {
        usage.revision
    } else if over(1) {
        usage.compacted.max(usage.revision - SPARED_REVISIONS)
    } else {
        usage.compacted
    }
}

/// One step, at the end of a round that began with the counters `before`.
pub fn sweep(state: &mut Transaction<'_>, counters: &mut Counters, before: &Counters) -> Result<(), StorageError> {
    let end = Cursor::at(horizon(counters));
    if counters.swept >= end {
        return Ok(());
    }
    let total = |counters: &Counters| counters.usage.bytes + counters.usage.history_bytes;
    let mut allowance = STEP_BYTES + PACE * total(counters).saturating_sub(total(before));
    let mut garbage: Vec<Vec<u8>> = Vec::new();
    let from = std::mem::replace(&mut counters.swept, end);
    scan(state, &layout::record_key(from), &layout::record_key(end), |key, bytes| -> Result<bool, StorageError> {
        let Record { version, before, key: name, .. } = Record::decode(&bytes)?;
        if allowance == 0 || version.at.revision >= horizon(counters) {
            counters.swept = version.at;
            return Ok(false);
        }
        allowance = allowance.saturating_sub(version.size.into());
        let mut freed = 0;
        if let Some(before) = before
            && let Some(size) = before.live_size
        {
            garbage.push(layout::record_key(before.at));
            freed += u64::from(size);
        }
        if !version.is_live() {
            garbage.push(key.to_vec());
            freed += u64::from(version.size);
            let index_key = layout::index_key(&name);
            if layout::get::<Version>(state, &index_key)?.is_some_and(|newest| newest.at == version.at) {
                garbage.push(index_key);
                counters.dead_keys = counters.dead_keys.saturating_sub(1);
            }
        }
        counters.usage.history_bytes = counters.usage.history_bytes.saturating_sub(freed);
        counters.usage.compacted = counters.usage.compacted.max(version.at.revision + 1);
        Ok(true)
    })?;
    garbage.into_iter().for_each(|key| state.delete(key));
    Ok(())
}
