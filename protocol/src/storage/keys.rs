//! The layout of the store.

use borsh::BorshDeserialize;

use crate::authority::AuditLog;
use crate::codec::{decode, encode};
use crate::storage::{State, StorageError};
use crate::{BundleId, ClusterId, Epoch, PublicKey, Round};

const LOCAL: u8 = 0;
const SYSTEM: u8 = 1;
/// The first byte of the application's keys.
pub const APPLICATION: u8 = 2;

/// The bounds of all replicated keys.
pub const REPLICATED: (&[u8], &[u8]) = (&[SYSTEM], &[APPLICATION + 1]);

/// The round after which the log is whole. It also marks a store that has held state at some time.
pub(crate) const FLOOR: &[u8] = &[LOCAL, b'f'];
/// The last executed round and the state digest. A store without it has no usable state.
pub(crate) const HEAD: &[u8] = &[SYSTEM, b'h'];
pub(crate) const DIRECTORY: &[u8] = &[SYSTEM, b'd'];
/// The [`Schedule`](crate::Schedule) of versions. A store without it runs version 1.
pub(crate) const VERSION: &[u8] = &[SYSTEM, b'v'];
/// The [`Seats`](crate::execution::Seats). A store without it was never told to survive the loss of a cluster.
pub(crate) const SEATS: &[u8] = &[SYSTEM, b'e'];
/// How often this replica has started to send pings.
pub(crate) const INCARNATION: &[u8] = &[LOCAL, b'i'];
/// The bounds of the newest membership that this replica knows of each cluster.
pub(crate) const MEMBERSHIPS: (&[u8], &[u8]) = (&[LOCAL, b'm'], &[LOCAL, b'n']);
/// The first expired outcome that is still to be deleted, if the last round left any.
pub(crate) const SWEEP: &[u8] = &[SYSTEM, b's'];
/// The bounds of the clients that a [`Grant`](crate::Grant) describes.
pub const CLIENTS: (&[u8], &[u8]) = (&[SYSTEM, b'a'], &[SYSTEM, b'b']);
/// The bounds of the other clients, each a [`ClientEntry`](crate::authority::ClientEntry).
pub const CLIENT_ENTRIES: (&[u8], &[u8]) = (&[SYSTEM, b'c'], &[SYSTEM, b'd']);
/// The root and the regions' keys. A store without it has only the first key.
pub(crate) const GOVERNANCE: &[u8] = &[SYSTEM, b'g'];
/// The bounds of the audit logs' entries.
pub(crate) const AUDIT: (&[u8], &[u8]) = (&[SYSTEM, b'l'], &[SYSTEM, b'm']);
/// The bounds of the forks that this replica has proof of.
pub(crate) const FORKS: (&[u8], &[u8]) = (&[LOCAL, b'p'], &[LOCAL, b'q']);

/// The commit proof that ended an epoch.
pub(crate) fn epoch_change(cluster: ClusterId, epoch: Epoch) -> Vec<u8> {
    [&[LOCAL, b'e'][..], &cluster.0.to_be_bytes(), &epoch.0.to_be_bytes()].concat()
}

pub(crate) fn membership(cluster: ClusterId) -> Vec<u8> {
    [MEMBERSHIPS.0, &cluster.0.to_be_bytes()].concat()
}

pub(crate) fn client(key: PublicKey) -> Vec<u8> {
    [CLIENTS.0, &key.0].concat()
}

pub(crate) fn client_entry(key: PublicKey) -> Vec<u8> {
    [CLIENT_ENTRIES.0, &key.0].concat()
}

/// The approval by which the root of `generation` named the next.
pub(crate) fn rotation(generation: u32) -> Vec<u8> {
    [&[SYSTEM, b't'][..], &generation.to_be_bytes()].concat()
}

pub(crate) fn audit_entry(log: AuditLog, number: u64) -> Vec<u8> {
    [AUDIT.0, &encode(&log), &number.to_be_bytes()].concat()
}

/// How many entries a log has had.
pub(crate) fn audit_length(log: AuditLog) -> Vec<u8> {
    [&[SYSTEM, b'n'][..], &encode(&log)].concat()
}

pub(crate) fn fork(cluster: ClusterId) -> Vec<u8> {
    [FORKS.0, &cluster.0.to_be_bytes()].concat()
}

/// What the outcomes of a signer take.
pub(crate) fn outcome_account(signer: PublicKey) -> Vec<u8> {
    [&[SYSTEM, b'q'][..], &signer.0].concat()
}

/// What the index entries of a signer's outcomes of one class and expiry start with. The bundle's digest follows.
pub(crate) fn outcome_index(signer: PublicKey, class: u8, expiry: Round) -> Vec<u8> {
    [&[SYSTEM, b'k'][..], &signer.0, &[class], &expiry.0.to_be_bytes()].concat()
}

/// Marks the id of a removed cluster, which is never used again.
pub(crate) fn retired(cluster: ClusterId) -> Vec<u8> {
    [&[SYSTEM, b'r'][..], &cluster.0.to_be_bytes()].concat()
}

/// What the keys of all outcomes with this expiry start with.
pub(crate) fn outcomes(expiry: Round) -> Vec<u8> {
    [&[SYSTEM, b'o'][..], &expiry.0.to_be_bytes()].concat()
}

pub(crate) fn outcome(id: BundleId) -> Vec<u8> {
    [&outcomes(id.expiry)[..], &id.id.0].concat()
}

/// Reads and decodes one value.
pub(crate) fn load<T: BorshDeserialize>(state: &dyn State, key: &[u8]) -> Result<Option<T>, StorageError> {
    Ok(state.get(key)?.map(|bytes| decode(&bytes)).transpose()?)
}

/// Reads and decodes the values in `from..to`.
pub(crate) fn load_all<T: BorshDeserialize>(
    state: &dyn State,
    (from, to): (&[u8], &[u8]),
) -> Result<Vec<T>, StorageError> {
    let mut values = Vec::new();
    state.scan(from, to, &mut |_, value| {
        values.push(value);
        true
    })?;
    Ok(values.iter().map(|bytes| decode(bytes)).collect::<Result<_, _>>()?)
}
