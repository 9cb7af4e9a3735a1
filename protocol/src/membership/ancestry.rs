//! A replica's copy of one cluster's lineage. The seals are on disk, and only the newest membership in memory.

use bytes::Bytes;

use super::{Lineage, Membership};
use crate::codec::{decode, encode};
use crate::execution::keys;
use crate::storage::{State, StorageError, Store, WriteSet};
use crate::{Epoch, Network, Round, Seal};

const PAGE_BYTES: usize = 256 << 10;

pub(crate) struct Ancestry {
    /// The lineage without its changes.
    root: Lineage,
    newest: Membership,
    previous: Option<Membership>,
    /// The round that ended the epoch before the newest.
    since: Round,
}

impl Ancestry {
    /// Continues from a verified `lineage` and from what the store holds, whichever reaches further.
    pub fn open(network: &Network, mut lineage: Lineage, store: &mut dyn Store) -> Result<Self, StorageError> {
        let given = std::mem::take(&mut lineage.changes);
        let mut ancestry =
            Self { newest: lineage.charter.membership.clone(), previous: None, root: lineage, since: Round(0) };
        let state = store.freeze();
        while let Some(seal) = keys::load(&*state, &ancestry.next_key())? {
            if !ancestry.step(network, &seal) {
                return Err(StorageError::Damaged("a stored epoch change changes no member".into()));
            }
        }
        given.iter().try_for_each(|seal| ancestry.extend(network, store, seal))?;
        Ok(ancestry)
    }

    fn next_key(&self) -> Vec<u8> {
        keys::epoch_change(self.newest.cluster, self.newest.epoch)
    }

    fn step(&mut self, network: &Network, seal: &Seal) -> bool {
        let next = self.ends_newest(seal).then(|| seal.next_membership(network, &self.newest)).flatten();
        let Some(next) = next else { return false };
        (self.previous, self.since) = (Some(std::mem::replace(&mut self.newest, next)), seal.header.round);
        true
    }

    /// Whether `seal` claims to be of the newest epoch.
    pub fn ends_newest(&self, seal: &Seal) -> bool {
        let slot = seal.commit.ballot.slot;
        (slot.cluster, slot.epoch) == (self.newest.cluster, self.newest.epoch)
    }

    /// Keeps a verified seal, if it ends the newest epoch.
    pub fn extend(&mut self, network: &Network, store: &mut dyn Store, seal: &Seal) -> Result<(), StorageError> {
        let key = self.next_key();
        if self.step(network, seal) {
            store.apply(WriteSet::from([(Bytes::from(key), Some(Bytes::from(encode(seal))))]))?;
        }
        Ok(())
    }

    pub fn root(&self) -> &Lineage {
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

    /// The seals that ended `from` and the epochs after it, up to a page.
    pub fn page(&self, state: &dyn State, from: Epoch) -> Result<Vec<Seal>, StorageError> {
        let (mut page, mut bytes) = (Vec::new(), 0);
        state.scan(&keys::epoch_change(self.newest.cluster, from), &self.next_key(), &mut |_, seal| {
            bytes += seal.len();
            page.push(seal);
            bytes < PAGE_BYTES
        })?;
        Ok(page.iter().map(|seal| decode(seal)).collect::<Result<_, _>>()?)
    }
}
