//! Inter-cluster broadcast (Algorithm 1).
//!
//! The leader sends each certified batch to `f + 1` members of every other cluster, by that cluster's own `f`, and
//! each of them passes it on. Nothing is acknowledged. A leader's heartbeats go the same way instead, so a receiver
//! that lacks a batch fetches it. That also covers what a former leader left unsent.

use std::collections::BTreeSet;

use crate::inter_cluster::PendingBatches;
use crate::node::Context;
use crate::storage::{ReplicaState, StorageError};
use crate::wire::Message;
use crate::{CertifiedBatch, ClusterId, PublicKey, Round};

/// `f + 1` members of each cluster but `own`.
pub(crate) fn remote_receivers(batches: &PendingBatches, own: ClusterId, rotation: u64) -> Vec<PublicKey> {
    let others = batches.iter().map(|queue| &queue.membership).filter(|members| members.cluster != own);
    others.flat_map(|members| members.weak_quorum_members(rotation)).collect()
}

/// Algorithm 1, `inter-broadcast`.
pub(crate) fn inter_broadcast(cx: &mut Context, batches: &PendingBatches, certified: &CertifiedBatch) {
    let to = remote_receivers(batches, certified.batch.cluster, certified.batch.round.0);
    cx.send(to, Message::Inter(certified.clone()));
}

/// Passes each remote batch on once, however many copies arrive.
#[derive(Default)]
pub(crate) struct Relay {
    passed: BTreeSet<(ClusterId, Round)>,
}

impl Relay {
    /// Algorithm 1, upon `Inter`: passes on our verified copy of a block that another cluster has sent us.
    pub fn pass_on(
        &mut self,
        cx: &mut Context,
        state: &mut ReplicaState,
        cluster: ClusterId,
        height: Round,
    ) -> Result<(), StorageError> {
        let (batches, window) = (state.batches(), cx.window);
        // A faulty receiver's copy may have come first, to us alone, so an executed block is passed on too. Its cluster
        // can be two windows past the last round that a quorum of ours has executed.
        let is_recent = |(cluster, height): &(ClusterId, Round)| {
            let is_near_tip = batches.get(*cluster).is_some_and(|queue| queue.tip < *height + 2 * window);
            (is_near_tip && !planted!(ExecutedBatchNotPassed)) || batches.held(*cluster, *height).is_some()
        };
        self.passed.retain(is_recent);
        if !is_recent(&(cluster, height)) || self.passed.contains(&(cluster, height)) {
            return Ok(());
        }
        let held = batches.held(cluster, height).map(|held| held.clone().into_inner());
        if let Some(certified) = held.map_or_else(|| state.logged_batch(cluster, height), |held| Ok(Some(held)))? {
            self.passed.insert((cluster, height));
            cx.send(state.newest().keys(), Message::Local(certified));
        }
        Ok(())
    }
}
