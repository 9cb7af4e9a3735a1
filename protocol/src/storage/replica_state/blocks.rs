//! How a certified block enters its cluster's chain and the log.

use std::borrow::Cow;

use super::ReplicaState;
use crate::inter_cluster::Appended;
use crate::node::Context;
use crate::storage::block_index::LoggedBlock;
use crate::storage::{StorageError, known_clusters};
use crate::types::error::Failure;
use crate::{CertifiedBatch, ClusterId, Membership, Verified};

impl ReplicaState {
    /// Who signed a block, if it continues its chain or may take the place of the blocks before it.
    fn signers(&self, cx: &Context, certified: &CertifiedBatch) -> Result<Option<Cow<'_, Membership>>, StorageError> {
        let epoch = certified.seal.commit.ballot.slot.epoch;
        Ok(match self.batches.get(certified.batch.cluster).map(|queue| &queue.membership) {
            Some(members) if epoch <= members.epoch => Some(Cow::Borrowed(members)),
            Some(members) if self.batches.may_skip_to(certified.batch.cluster, certified.batch.place().0) => {
                known_clusters::membership_at(&*self.store.freeze(), &cx.network, members, epoch)?.map(Cow::Owned)
            }
            _ => None,
        })
    }

    /// Verifies a block that is new, within bounds, and signed by a membership that we know.
    pub fn verify(&self, cx: &Context, certified: CertifiedBatch) -> Result<Option<Verified<CertifiedBatch>>, Failure> {
        let batch = &certified.batch;
        if !self.batches.wants(cx.window, batch.cluster, batch.round, batch.place().0) {
            return Ok(None);
        }
        let signers = self.signers(cx, &certified)?;
        Ok(signers.map(|signers| certified.verify(&cx.network, &signers)).transpose()?)
    }

    /// The next block of `cluster` that the log holds and the chain does not, as after a restart or a snapshot.
    pub fn next_logged(
        &mut self,
        cx: &Context,
        cluster: ClusterId,
    ) -> Result<Option<Verified<CertifiedBatch>>, StorageError> {
        let Some((queue, known)) = self.batches.get(cluster).zip(self.known.get(cluster)) else {
            return Ok(None);
        };
        let block = self.journal.blocks().needed(cluster, queue.tip, self.batches.place(), known.epoch).next().copied();
        let is_next = |block: &LoggedBlock| {
            let may_skip = self.batches.may_skip_to(cluster, block.place) && block.epoch <= known.epoch;
            (block.height == queue.tip.next() || may_skip)
                && self.batches.wants(cx.window, cluster, block.height, block.place)
        };
        let certified = block.filter(is_next).map(|block| self.journal.certified(cluster, block.height)).transpose()?;
        Ok(certified.flatten().map(Verified::trust))
    }

    /// Adds a verified block, and logs it once it continues its chain.
    pub fn accept(&mut self, cx: &Context, certified: Verified<CertifiedBatch>) -> Result<Vec<Appended>, StorageError> {
        let mut skipped = None;
        if self.batches.may_skip_to(certified.batch.cluster, certified.batch.place().0) {
            let Some(signers) = self.signers(cx, &certified)?.map(Cow::into_owned) else {
                return Ok(Vec::new());
            };
            skipped = self.batches.skip_to(signers, certified.batch.round);
        }
        let mut appended = self.batches.insert(cx.now, &cx.network, certified);
        for Appended { certified, change } in &appended {
            self.journal.record_certified(certified)?;
            if let Some((_, next)) = change {
                self.sync_executed()?;
                self.epochs.extend(&cx.network, &mut *self.store, &certified.seal)?;
                if self.has_eras() {
                    self.known.record(&mut *self.store, &certified.seal, next)?;
                }
            }
        }
        if let Some((Appended { change, .. }, (old, new))) = appended.first_mut().zip(skipped) {
            *change = Some((old, change.take().map_or(new, |(_, next)| next)));
        }
        Ok(appended)
    }

    /// Takes out the batches that an ending has dropped, and returns those of our cluster.
    pub fn take_dropped(&mut self) -> Vec<Verified<CertifiedBatch>> {
        self.batches.take_dropped(self.cluster)
    }
}
