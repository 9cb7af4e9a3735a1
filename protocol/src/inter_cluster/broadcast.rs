//! Inter-cluster broadcast (Algorithm 1).
//!
//! The leader sends each certified batch to `f + 1` members of every other cluster, by that cluster's own `f`, and
//! each of them passes it on. Nothing is acknowledged. A leader's heartbeats go the same way instead, so a receiver
//! that lacks a batch fetches it. That also covers what a former leader left unsent.

use std::collections::BTreeSet;

use crate::inter_cluster::PendingBatches;
use crate::node::Context;
use crate::wire::Message;
use crate::{CertifiedBatch, ClusterId, Membership, PublicKey, Round};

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
    passed: BTreeSet<(Round, ClusterId)>,
}

impl Relay {
    /// Algorithm 1, upon `Inter`: passes on our verified copy of a batch that another cluster has sent us.
    pub fn pass_on(
        &mut self,
        cx: &mut Context,
        batches: &PendingBatches,
        own: &Membership,
        cluster: ClusterId,
        round: Round,
    ) {
        if let Some(certified) = batches.held(cluster, round)
            && self.passed.insert((round, cluster))
        {
            cx.send(own.keys(), Message::Local(certified.clone().into_inner()));
        }
    }

    pub fn on_executed(&mut self, round: Round) {
        self.passed.retain(|(passed, _)| *passed > round);
    }
}
