//! The outcomes that are kept for retries, so that a bundle takes effect once.
//!
//! An outcome is kept until its bundle expires. From version 2, each signer's outcomes also count against two bounds,
//! and those that expire first make room:
//!
//! - A large outcome is replaced by a mark that the bundle was executed.
//! - A small outcome or a mark is deleted, and the signer's *floor* rises to its expiry. No bundle of that signer with
//!   an expiry up to the floor executes any more.
//!
//! Either way a late retry is told that the outcome is forgotten, and has no effect.

use std::collections::BTreeMap;

use borsh::{BorshDeserialize, BorshSerialize};

use super::keys;
use super::rejection::StoredOutcome;
use crate::codec::{decode, encode};
use crate::storage::{State, StorageError, Transaction};
use crate::{Bundle, BundleId, Digest, Outcome, PublicKey, Round, Version};

/// The most expired outcomes that one round deletes. Senders choose their expiries, so any number may share one.
pub(super) const SWEPT_PER_ROUND: usize = 1 << 16;
/// What a signer's small outcomes may take, and its large ones.
pub(super) const BYTES_PER_CLASS: u64 = 32 << 20;
const MAX_SMALL_BYTES: usize = 4 << 10;
/// About what an outcome's key and its index entry take.
const OVERHEAD_BYTES: u64 = 256;
const SMALL: u8 = 0;
const LARGE: u8 = 1;
/// Stands where version 1 has the tag of the outcome.
const HAS_SIGNER: u8 = u8::MAX;

/// What is known of a bundle that was executed.
pub(crate) struct Kept {
    pub round: Round,
    /// Version 1 did not store it.
    pub signer: Option<PublicKey>,
    /// `None` if it had to make room.
    pub outcome: Option<Outcome>,
}

/// What one signer's outcomes take.
#[derive(Default, BorshSerialize, BorshDeserialize)]
struct Account {
    bytes: [u64; 2],
    /// No outcome of the class expires before this.
    earliest: [Round; 2],
    floor: Round,
}

fn signer_in(value: &[u8]) -> Option<PublicKey> {
    let (_, tag, signer) = <(Round, u8, PublicKey)>::deserialize(&mut &*value).ok()?;
    (tag == HAS_SIGNER).then_some(signer)
}

fn class_of(value: &[u8]) -> u8 {
    if value.len() > MAX_SMALL_BYTES { LARGE } else { SMALL }
}

fn index_key(signer: PublicKey, class: u8, id: BundleId) -> Vec<u8> {
    [&keys::outcome_index(signer, class, id.expiry)[..], &id.id.0].concat()
}

/// The id with which the key of an outcome, or of its index entry, ends.
fn id_in(key: &[u8]) -> Option<BundleId> {
    let (rest, id) = key.split_last_chunk()?;
    Some(BundleId { expiry: Round(u64::from_be_bytes(*rest.last_chunk()?)), id: Digest(*id) })
}

impl Account {
    fn load(state: &dyn State, signer: PublicKey) -> Result<Self, StorageError> {
        Ok(keys::load(state, &keys::outcome_account(signer))?.unwrap_or_default())
    }

    fn add(&mut self, writes: &mut Transaction<'_>, signer: PublicKey, id: BundleId, value: Vec<u8>) {
        let class = usize::from(class_of(&value));
        self.earliest[class] = if self.bytes[class] == 0 { id.expiry } else { self.earliest[class].min(id.expiry) };
        self.bytes[class] += value.len() as u64 + OVERHEAD_BYTES;
        writes.put(index_key(signer, class_of(&value), id), Vec::new());
        writes.put(keys::outcome(id), value);
    }

    /// `entry` is the class and the length of the outcome's value.
    fn remove(&mut self, writes: &mut Transaction<'_>, signer: PublicKey, id: BundleId, entry: (u8, usize)) {
        let bytes = &mut self.bytes[usize::from(entry.0)];
        *bytes = bytes.saturating_sub(entry.1 as u64 + OVERHEAD_BYTES);
        writes.delete(index_key(signer, entry.0, id));
        writes.delete(keys::outcome(id));
    }

    /// Brings one class within its bound. Outcomes that expired before `round` are left to the sweep.
    fn trim(
        &mut self,
        writes: &mut Transaction<'_>,
        signer: PublicKey,
        class: u8,
        round: Round,
    ) -> Result<(), StorageError> {
        while self.bytes[usize::from(class)] > BYTES_PER_CLASS {
            let from = keys::outcome_index(signer, class, self.earliest[usize::from(class)].max(round));
            let mut first = None;
            writes.scan(&from, &keys::outcome_index(signer, class + 1, Round(0)), &mut |key, _| {
                first = id_in(key);
                false
            })?;
            let Some(id) = first else { break };
            let value = writes.get(&keys::outcome(id))?.unwrap_or_default();
            self.remove(writes, signer, id, (class, value.len()));
            self.earliest[usize::from(class)] = id.expiry;
            if class == LARGE {
                let executed = Round::deserialize(&mut &*value).unwrap_or_default();
                self.add(writes, signer, id, encode(&(executed, HAS_SIGNER, signer, None::<StoredOutcome>)));
            } else {
                self.floor = self.floor.max(id.expiry);
            }
        }
        Ok(())
    }
}

pub(super) fn get(state: &dyn State, id: BundleId) -> Result<Option<Kept>, StorageError> {
    let Some(value) = state.get(&keys::outcome(id))? else { return Ok(None) };
    let signer = signer_in(&value);
    let (round, outcome): (Round, Option<StoredOutcome>) = match signer {
        Some(_) => decode(&value).map(|(round, _, _, outcome): (_, u8, PublicKey, _)| (round, outcome))?,
        None => decode(&value).map(|(round, outcome)| (round, Some(outcome)))?,
    };
    Ok(Some(Kept { round, signer, outcome: outcome.map(Into::into) }))
}

/// Whether `bundle` was executed, or may have been.
pub(super) fn is_spent(state: &dyn State, version: Version, bundle: &Bundle) -> Result<bool, StorageError> {
    Ok(state.get(&keys::outcome(bundle.id()))?.is_some()
        || (version >= Version::V2 && bundle.id().expiry <= Account::load(state, bundle.signer())?.floor))
}

pub(super) fn put(
    writes: &mut Transaction<'_>,
    (version, round): (Version, Round),
    bundle: &Bundle,
    outcome: &StoredOutcome,
) -> Result<(), StorageError> {
    if version < Version::V2 {
        writes.put(keys::outcome(bundle.id()), encode(&(round, outcome)));
        return Ok(());
    }
    let signer = bundle.signer();
    let mut account = Account::load(writes, signer)?;
    account.add(writes, signer, bundle.id(), encode(&(round, HAS_SIGNER, signer, Some(outcome))));
    account.trim(writes, signer, LARGE, round)?;
    account.trim(writes, signer, SMALL, round)?;
    writes.put(keys::outcome_account(signer), encode(&account));
    Ok(())
}

/// Deletes the outcomes that expired before `round`. Deleting an outcome late is harmless: its bundle has expired, and
/// is not executed again.
pub(super) fn sweep(before: &dyn State, writes: &mut Transaction<'_>, round: Round) -> Result<(), StorageError> {
    let resumed = before.get(keys::SWEEP)?.inspect(|_| writes.delete(keys::SWEEP));
    let from = resumed.unwrap_or_else(|| keys::outcomes(round.back(1)).into());
    let (mut swept, mut counted) = (0, BTreeMap::<PublicKey, Vec<_>>::new());
    before.scan(&from, &keys::outcomes(round), &mut |key, value| {
        swept += 1;
        match signer_in(&value).zip(id_in(key)) {
            _ if swept > SWEPT_PER_ROUND => writes.put(keys::SWEEP, key.to_vec()),
            Some((signer, id)) => counted.entry(signer).or_default().push((id, (class_of(&value), value.len()))),
            None => writes.delete(key.to_vec()),
        }
        swept <= SWEPT_PER_ROUND
    })?;
    for (signer, outcomes) in counted {
        let mut account = Account::load(writes, signer)?;
        outcomes.into_iter().for_each(|(id, entry)| account.remove(writes, signer, id, entry));
        if account.bytes == [0; 2] && account.floor < round {
            writes.delete(keys::outcome_account(signer));
        } else {
            writes.put(keys::outcome_account(signer), encode(&account));
        }
    }
    Ok(())
}
