//! The newest proven membership of every cluster, which a replica keeps once eras are scheduled.
//!
//! A cluster can then be away for any length of time. To return, it has to recognise the others' new members, and to
//! remember where to dial them even while a snapshot is replacing its state.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::{State, StorageError, Store, WriteSet, keys};
use crate::codec::encode;
use crate::{ClusterId, CommitProof, Directory, Epoch, Membership, NetworkId};

pub(super) struct KnownClusters(BTreeMap<ClusterId, Membership>);

fn put(key: Vec<u8>, value: Vec<u8>) -> (Bytes, Option<Bytes>) {
    (key.into(), Some(value.into()))
}

impl KnownClusters {
    pub fn open(state: &dyn State) -> Result<Self, StorageError> {
        let all: Vec<Membership> = keys::load_all(state, keys::MEMBERSHIPS)?;
        Ok(Self(all.into_iter().map(|members| (members.cluster, members)).collect()))
    }

    pub fn get(&self, cluster: ClusterId) -> Option<&Membership> {
        self.0.get(&cluster)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Membership> {
        self.0.values()
    }

    /// Takes what the directory knows beyond this table, and forgets the clusters that it no longer has.
    pub fn follow(&mut self, store: &mut dyn Store, directory: &Directory) -> Result<(), StorageError> {
        let gone = self.0.extract_if(.., |cluster, _| directory.seat(*cluster).is_none());
        let mut writes: WriteSet = gone.map(|(cluster, _)| (keys::membership(cluster).into(), None)).collect();
        for entry in &directory.seats {
            writes.extend(self.advance(&entry.membership));
        }
        if writes.is_empty() { Ok(()) } else { store.apply(writes) }
    }

    /// Keeps a verified epoch change, and the membership that follows from it.
    pub fn record(
        &mut self,
        store: &mut dyn Store,
        proof: &CommitProof,
        next: &Membership,
    ) -> Result<(), StorageError> {
        let change = put(keys::epoch_change(next.cluster, next.epoch.back(1)), encode(proof));
        store.apply(self.advance(next).into_iter().chain([change]).collect())
    }

    fn advance(&mut self, members: &Membership) -> Option<(Bytes, Option<Bytes>)> {
        self.get(members.cluster).is_none_or(|known| known.epoch < members.epoch).then(|| {
            self.0.insert(members.cluster, members.clone());
            put(keys::membership(members.cluster), encode(members))
        })
    }
}

/// The stored change that ended `epoch` of `cluster`.
pub(super) fn epoch_change(
    state: &dyn State,
    cluster: ClusterId,
    epoch: Epoch,
) -> Result<Option<CommitProof>, StorageError> {
    keys::load(state, &keys::epoch_change(cluster, epoch))
}

/// The members of `epoch`, if the stored changes lead there from `from`.
pub(super) fn membership_at(
    state: &dyn State,
    network: &NetworkId,
    from: &Membership,
    epoch: Epoch,
) -> Result<Option<Membership>, StorageError> {
    let mut members = from.clone();
    while members.epoch < epoch {
        let change = epoch_change(state, members.cluster, members.epoch)?;
        let Some(next) = change.and_then(|proof| proof.next_membership(network, &members)) else {
            return Ok(None);
        };
        members = next;
    }
    Ok((members.epoch == epoch).then_some(members))
}
