//! Who belongs to which cluster, as far as this replica has proof.

use super::ReplicaState;
use crate::execution::{Executor, UNSEATED};
use crate::inter_cluster::PendingBatches;
use crate::node::Context;
use crate::storage::epoch_store::EpochStore;
use crate::storage::{StorageError, known_clusters};
use crate::types::error::Failure;
use crate::{ClusterId, CommitProof, Epoch, Membership, PublicKey, Round};

impl ReplicaState {
    /// The newest membership of our cluster that is proven, by the membership proof or by a snapshot.
    pub fn newest(&self) -> &Membership {
        newest_of(&self.batches, &self.epochs)
    }

    /// The newest membership of the sponsor.
    pub fn sponsors(&self) -> Option<&Membership> {
        self.sponsor.as_ref().map(|sponsor| newest_of(&self.batches, sponsor))
    }

    /// The members of our cluster's previous epoch, while this replica is in the newest one and has yet to take it up.
    /// A quorum of them certified the change, so they hold the state even if few members of the new epoch do. They are
    /// trusted for no longer, because the old epoch's `f` holds only until the new one has taken over.
    pub fn predecessors(&self) -> Option<&Membership> {
        let newest = self.newest();
        let is_behind = self.own_queue().is_none_or(|queue| queue.tip < self.epochs.since())
            && self.journal.voting_epoch() < newest.epoch;
        self.epochs.previous().filter(|_| is_behind && newest.contains(self.me) && !planted!(NoSnapshotFromLeavers))
    }

    /// Every membership that we know, the newest first.
    pub fn memberships(&self) -> impl Iterator<Item = &Membership> {
        let executed =
            self.executor.iter().flat_map(|executor| &executor.directory().seats).map(|seat| &seat.membership);
        let certified = self.batches.iter().map(|queue| &queue.membership);
        [self.newest()]
            .into_iter()
            .chain(certified)
            .chain(self.sponsors())
            .chain(executed)
            .chain(self.known.iter())
            .chain(self.predecessors())
    }

    pub fn is_replica(&self, key: PublicKey) -> bool {
        self.memberships().any(|members| members.contains(key))
    }

    /// Who signs our cluster's open round, if this replica is one of them.
    pub fn voting_membership(&self) -> Option<&Membership> {
        self.own_queue().map(|queue| &queue.membership).filter(|members| members.contains(self.me))
    }

    /// The state and the voters, if this replica is a member both of the open round and of the newest epoch.
    pub fn serving(&self) -> Option<(&Executor, &Membership)> {
        let serves = self.newest().contains(self.me) && !self.is_removed();
        self.executor().zip(self.voting_membership()).filter(|_| serves)
    }

    /// The clusters that a learner follows: its own, and the sponsor until its own takes part in rounds.
    pub fn sync_sources(&self) -> impl Iterator<Item = &Membership> {
        let entry = self.executor().and_then(|executor| executor.directory().seat(self.cluster));
        let has_started = entry.is_some_and(|entry| self.executed() >= Some(entry.first.back(1)));
        [self.newest()].into_iter().chain(self.sponsors().filter(|_| !has_started))
    }

    /// The epoch up to which this replica holds the changes of `cluster`, if it keeps them.
    pub fn proven_epoch(&self, cluster: ClusterId) -> Option<Epoch> {
        let mut known = [&self.epochs].into_iter().chain(&self.sponsor).map(EpochStore::newest);
        known.find(|members| members.cluster == cluster).or(self.known.get(cluster)).map(|members| members.epoch)
    }

    /// A page of the proofs that ended our cluster's epoch `from` and those after it.
    pub fn epoch_changes(&self, from: Epoch) -> Result<Vec<CommitProof>, StorageError> {
        self.epochs.page(&*self.store.freeze(), from)
    }

    /// The newest proven membership of each cluster. There are none until eras are scheduled.
    pub fn known_clusters(&self) -> impl Iterator<Item = &Membership> {
        self.known.iter()
    }

    pub fn known_cluster(&self, cluster: ClusterId) -> Option<&Membership> {
        self.known.get(cluster)
    }

    /// The change that ended `epoch` of any cluster, if it is stored.
    pub fn epoch_change(&self, cluster: ClusterId, epoch: Epoch) -> Result<Option<CommitProof>, StorageError> {
        known_clusters::epoch_change(&*self.store.freeze(), cluster, epoch)
    }

    /// Adds epoch changes that a peer sent to whichever membership they continue.
    pub fn accept_changes(&mut self, cx: &Context, proofs: &[CommitProof]) -> Result<(), Failure> {
        self.sync_executed()?;
        for proof in proofs {
            for epochs in [&mut self.epochs].into_iter().chain(&mut self.sponsor).filter(|it| it.ends_newest(proof)) {
                epochs.newest().follow(&cx.network, proof)?;
                epochs.extend(&cx.network, &mut *self.store, proof)?;
            }
            let slot = proof.commit.ballot.slot;
            if let Some(known) = self.known.get(slot.cluster).filter(|known| known.epoch == slot.epoch) {
                let next = known.follow(&cx.network, proof)?;
                self.known.record(&mut *self.store, proof, &next)?;
            }
        }
        Ok(())
    }

    /// The last round of our cluster, if it is being removed.
    pub fn last_round(&self) -> Option<Round> {
        let entry = self.executor()?.directory().seat(self.cluster)?;
        // A captured cluster could make up a roster. So the state has to show that the root wants our cluster gone.
        let is_wanted = self.executor()?.roster_change().is_some_and(|change| change.seats.contains(&self.cluster));
        let roster = self.batches.notes().newest_roster().filter(|_| !is_wanted);
        let unseating = roster.filter(|roster| entry.first != UNSEATED && !roster.seats.contains(&self.cluster));
        entry.last.or(unseating.map(|roster| roster.start.back(1)))
    }

    /// Whether our cluster's last round has been executed.
    pub fn is_removed(&self) -> bool {
        self.last_round().is_some_and(|last| self.executed() >= Some(last))
    }
}

fn newest_of<'a>(batches: &'a PendingBatches, epochs: &'a EpochStore) -> &'a Membership {
    let proven = epochs.newest();
    batches
        .get(proven.cluster)
        .map(|queue| &queue.membership)
        .filter(|held| held.epoch > proven.epoch)
        .unwrap_or(proven)
}
