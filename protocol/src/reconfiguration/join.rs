//! Collection (Algorithm 3), the joiner's side: follow the cluster as a learner, and then ask to join it.

use std::collections::BTreeSet;

use crate::node::{Context, Throttle};
use crate::ordering::Voter;
use crate::storage::ReplicaState;
use crate::sync::heartbeat;
use crate::wire::{Credential, Message};
use crate::{Admission, ChangeRequest, ClusterGenesis, Epoch, Membership, PublicKey};

#[derive(Debug, Default)]
pub(crate) struct JoinRequester {
    /// A founder has none, and neither has a member of a new cluster.
    admission: Option<Admission>,
    /// The epoch that the request is for, and the members that have it on disk.
    epoch: Epoch,
    acknowledged: BTreeSet<PublicKey>,
    resending: Throttle,
}

impl JoinRequester {
    pub fn new(admission: Option<Admission>) -> Self {
        Self { admission, ..Self::default() }
    }

    pub fn has_admission(&self) -> bool {
        self.admission.is_some()
    }

    /// Shows the learner's credential to those that it copies from. They answer with their heartbeats.
    pub fn follow(&self, cx: &mut Context, state: &ReplicaState, voter: &Voter) {
        let credential = match &self.admission {
            Some(admission) => Credential::Admission(admission.without_mandate()),
            None => Credential::Charter(ClusterGenesis { mandate: None, ..state.epochs().root().charter.clone() }),
        };
        cx.send(state.sync_sources().flat_map(Membership::keys), Message::Follow(Box::new(credential)));
        if state.newest().contains(cx.me) {
            cx.send(state.newest().keys(), Message::Beacon(heartbeat(state, voter)));
        }
    }

    /// Algorithm 3, `join`: asks `members` again, unless a quorum of this epoch has the request on disk.
    pub fn resend(&mut self, cx: &mut Context, members: &Membership) {
        if self.epoch != members.epoch {
            *self = Self { epoch: members.epoch, ..Self::new(self.admission.take()) };
        }
        let is_collected = members.keys().filter(|key| self.acknowledged.contains(key)).count() >= members.quorum();
        if let Some(admission) = self.admission.as_ref().filter(|_| !is_collected && !members.contains(cx.me))
            && self.resending.allows(cx.now, cx.config.retry())
        {
            let request = ChangeRequest::sign(&cx.network, &cx.key, members, admission.change());
            cx.send(members.keys(), Message::Change(request));
        }
    }

    /// Algorithm 3, upon `Ack`.
    pub fn on_collected(&mut self, from: PublicKey, epoch: Epoch) {
        if epoch == self.epoch {
            self.acknowledged.insert(from);
        }
    }
}
