//! Stage 2, inter-cluster broadcast (Algorithm 1).
//!
//! The leader sends each certified batch to `f + 1` members of every other cluster, by that cluster's own `f`, and
//! each of them passes it on. Nothing is acknowledged. A leader's beacons go the same way instead, so a receiver
//! that lacks a batch fetches it. That also covers what a former leader left unsent.

use std::collections::BTreeSet;

use crate::chains::Chains;
use crate::context::Context;
use crate::wire::Message;
use crate::{Certified, ClusterId, Membership, PublicKey, Round};

/// `f + 1` members of each cluster but `own`.
pub(crate) fn witnesses(chains: &Chains, own: ClusterId, turn: u64) -> Vec<PublicKey> {
    let others = chains.iter().map(|chain| &chain.membership).filter(|members| members.cluster != own);
    others.flat_map(|members| members.witnesses(turn)).collect()
}

/// The paper's `inter-broadcast`.
pub(crate) fn export(cx: &mut Context, chains: &Chains, certified: &Certified) {
    let to = witnesses(chains, certified.batch.cluster, certified.batch.round.0);
    cx.send(to, Message::Inter(certified.clone()));
}

/// Passes each remote batch on once, however many copies arrive.
#[derive(Default)]
pub(crate) struct Relay {
    passed: BTreeSet<(Round, ClusterId)>,
}

impl Relay {
    /// Passes on our verified copy of a batch that another cluster has sent us.
    pub fn pass_on(&mut self, cx: &mut Context, chains: &Chains, own: &Membership, cluster: ClusterId, round: Round) {
        if let Some(certified) = chains.held(cluster, round)
            && self.passed.insert((round, cluster))
        {
            cx.send(own.keys(), Message::Local(certified.clone().into_inner()));
        }
    }

    pub fn on_executed(&mut self, round: Round) {
        self.passed.retain(|(passed, _)| *passed > round);
    }
}
