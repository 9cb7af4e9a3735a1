//! The forks that this replica has proof of. They are kept beside the replicated state, and outlast a snapshot.

use std::collections::{BTreeMap, BTreeSet};

use super::ReplicaState;
use crate::codec::encode;
use crate::storage::{State, StorageError, WriteSet, keys};
use crate::{ClusterId, Fork};

pub(super) fn load(state: &dyn State) -> Result<BTreeMap<ClusterId, Fork>, StorageError> {
    let forks: Vec<Fork> = keys::load_all(state, keys::FORKS)?;
    Ok(forks.into_iter().map(|fork| (fork.membership.cluster, fork)).collect())
}

impl ReplicaState {
    pub fn fork(&self, cluster: ClusterId) -> Option<&Fork> {
        self.forks.get(&cluster)
    }

    /// The forks of the clusters that have not been removed.
    pub fn forks(&self) -> impl Iterator<Item = &Fork> {
        let is_present = |fork: &&Fork| self.executor.is_none() || self.batches.get(fork.membership.cluster).is_some();
        self.forks.values().filter(is_present)
    }

    pub fn record_fork(&mut self, fork: Fork) -> Result<(), StorageError> {
        let cluster = fork.membership.cluster;
        self.sync_executed()?;
        self.store.apply(WriteSet::from([(keys::fork(cluster).into(), Some(encode(&fork).into()))]))?;
        self.store.sync()?;
        self.batches.notes_mut().on_fork(cluster);
        self.forks.insert(cluster, fork);
        Ok(())
    }

    /// The clusters of which others have turned out to hold other batches, since the last call.
    pub fn take_disputed(&mut self) -> BTreeSet<ClusterId> {
        self.batches.notes_mut().take_disputed()
    }
}
