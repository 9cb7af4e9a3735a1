//! The outcomes that are kept for retries, so that a bundle takes effect once.

use super::keys;
use super::rejection::StoredOutcome;
use crate::codec::encode;
use crate::storage::{State, StorageError, Transaction};
use crate::{BundleId, Outcome, Round};

/// The most expired outcomes that one round deletes. Senders choose their expiries, so any number may share one.
pub(super) const SWEPT_PER_ROUND: usize = 1 << 16;

pub(super) fn get(state: &dyn State, id: BundleId) -> Result<Option<(Round, Outcome)>, StorageError> {
    let stored: Option<(Round, StoredOutcome)> = keys::load(state, &keys::outcome(id))?;
    Ok(stored.map(|(round, outcome)| (round, outcome.into())))
}

pub(super) fn contains(state: &dyn State, id: BundleId) -> Result<bool, StorageError> {
    Ok(state.get(&keys::outcome(id))?.is_some())
}

pub(super) fn put(writes: &mut Transaction<'_>, id: BundleId, round: Round, outcome: &StoredOutcome) {
    writes.put(keys::outcome(id), encode(&(round, outcome)));
}

/// Deletes the outcomes that expired before `round`. Deleting an outcome late is harmless: its bundle has expired, and
/// is not executed again.
pub(super) fn sweep(before: &dyn State, writes: &mut Transaction<'_>, round: Round) -> Result<(), StorageError> {
    let resumed = before.get(keys::SWEEP)?.inspect(|_| writes.delete(keys::SWEEP));
    let from = resumed.unwrap_or_else(|| keys::outcomes(round.back(1)).into());
    let mut swept = 0;
    before.scan(&from, &keys::outcomes(round), &mut |key, _| {
        swept += 1;
        if swept > SWEPT_PER_ROUND {
            writes.put(keys::SWEEP, key.to_vec());
        } else {
            writes.delete(key.to_vec());
        }
        swept <= SWEPT_PER_ROUND
    })
}
