//! A replica's copy of one cluster's epoch changes. They are on disk, and only the newest membership is in memory.

use bytes::Bytes;

use crate::codec::{decode, encode};
use crate::storage::keys;
use crate::storage::{State, StorageError, Store, WriteSet};
use crate::{CommitProof, Epoch, NetworkId, Round};
use crate::{Membership, MembershipProof};

const PAGE_BYTES: usize = 256 << 10;

pub(crate) struct EpochStore {
    /// The membership proof without its changes.
    root: MembershipProof,
    newest: Membership,
    previous: Option<Membership>,
    /// The round that ended the epoch before the newest.
    since: Round,
}

impl EpochStore {
    /// Continues from a verified `lineage` and from what the store holds, whichever reaches further.
    pub fn open(
        network: &NetworkId,
        mut lineage: MembershipProof,
        store: &mut dyn Store,
    ) -> Result<Self, StorageError> {
        let given = std::mem::take(&mut lineage.changes);
        let mut epochs =
            Self { newest: lineage.charter.membership.clone(), previous: None, root: lineage, since: Round(0) };
        let state = store.freeze();
        while let Some(proof) = keys::load(&*state, &epochs.next_key())? {
            if !epochs.step(network, &proof) {
                return Err(StorageError::Damaged("a stored epoch change changes no member".into()));
            }
        }
        given.iter().try_for_each(|proof| epochs.extend(network, store, proof))?;
        Ok(epochs)
    }

    fn next_key(&self) -> Vec<u8> {
        keys::epoch_change(self.newest.cluster, self.newest.epoch)
    }

    fn step(&mut self, network: &NetworkId, proof: &CommitProof) -> bool {
        let next = self.ends_newest(proof).then(|| proof.next_membership(network, &self.newest)).flatten();
        let Some(next) = next else { return false };
        (self.previous, self.since) = (Some(std::mem::replace(&mut self.newest, next)), proof.header.round);
        true
    }

    /// Whether `seal` claims to be of the newest epoch.
    pub fn ends_newest(&self, proof: &CommitProof) -> bool {
        let slot = proof.commit.ballot.slot;
        (slot.cluster, slot.epoch) == (self.newest.cluster, self.newest.epoch)
    }

    /// Keeps a verified commit proof, if it ends the newest epoch.
    pub fn extend(
        &mut self,
        network: &NetworkId,
        store: &mut dyn Store,
        proof: &CommitProof,
    ) -> Result<(), StorageError> {
        let key = self.next_key();
        if self.step(network, proof) {
            store.apply(WriteSet::from([(Bytes::from(key), Some(Bytes::from(encode(proof))))]))?;
        }
        Ok(())
    }

    pub fn root(&self) -> &MembershipProof {
        &self.root
    }

    pub fn newest(&self) -> &Membership {
        &self.newest
    }

    /// The membership before the newest.
    pub fn previous(&self) -> Option<&Membership> {
        self.previous.as_ref()
    }

    pub fn since(&self) -> Round {
        self.since
    }

    /// The commit proofs that ended `from` and the epochs after it, up to a page.
    pub fn page(&self, state: &dyn State, from: Epoch) -> Result<Vec<CommitProof>, StorageError> {
        let (mut page, mut bytes) = (Vec::new(), 0);
        state.scan(&keys::epoch_change(self.newest.cluster, from), &self.next_key(), &mut |_, proof| {
            bytes += proof.len();
            page.push(proof);
            bytes < PAGE_BYTES
        })?;
        Ok(page.iter().map(|proof| decode(proof)).collect::<Result<_, _>>()?)
    }
}
