//! Sending heartbeats, and learning of later epochs from those of others.

use crate::inter_cluster::remote_receivers;
use crate::node::{Context, Throttle};
use crate::ordering::Voter;
use crate::storage::ReplicaState;
use crate::wire::{Heartbeat, Message, SyncRequest};
use crate::{Epoch, Membership, PublicKey, View};

/// A voter names the epoch of its open round, even if it has seen the proof that ends that epoch. Whoever had the batch
/// may be gone, and then the epoch needs a new leader to complete the round again.
pub(crate) fn heartbeat(state: &ReplicaState, voter: &Voter) -> Heartbeat {
    let epoch = state.voting_membership().unwrap_or(state.newest()).epoch;
    let (view, wish) = voter.view_and_wish(epoch);
    Heartbeat {
        cluster: state.cluster(),
        epoch,
        view,
        wish,
        executed: state.executed(),
        digest: state.executor().map(|executor| executor.digest()).unwrap_or_default(),
        floor: state.journal().floor(),
        tips: state.batches().tips(),
    }
}

#[derive(Default)]
pub(crate) struct Heartbeats {
    sending: Throttle,
    /// The epoch, view and wish in the last heartbeat. A change goes out at once.
    announced: (Epoch, View, View),
    /// Chooses the receivers in other clusters.
    rotation: u64,
    asking_strangers: Throttle,
}

impl Heartbeats {
    /// Whether it is time for a learner to show its credential again.
    pub fn is_learner_due(&mut self, cx: &Context) -> bool {
        self.sending.allows(cx.now, cx.config.retry() / 2)
    }

    /// As a member: tells the cluster where this replica stands. A leader also tells the other clusters.
    pub fn send(&mut self, cx: &mut Context, state: &ReplicaState, voter: &Voter, stalled: bool) {
        let Some(members) = state.voting_membership() else {
            return;
        };
        let (view, wish) = voter.view_and_wish(members.epoch);
        if std::mem::replace(&mut self.announced, (members.epoch, view, wish)) != self.announced {
            self.sending.reset();
        }
        if self.sending.allows(cx.now, if stalled { cx.config.retry() } else { cx.config.leader_timeout }) {
            self.rotation += 1;
            let leads = voter.leader(members) == cx.me;
            let remote = if leads { remote_receivers(state.batches(), state.cluster(), self.rotation) } else { vec![] };
            let joiners = state.newest().keys().filter(|key| !members.contains(*key));
            cx.send(members.keys().chain(joiners).chain(remote), Message::Beacon(heartbeat(state, voter)));
            cx.send(state.sync_sources().skip(1).flat_map(Membership::keys), Message::Ask(SyncRequest::Beacon));
        }
    }

    /// Asks a sender that is in a later epoch for the proof of it, and tells one that is in an earlier epoch.
    pub fn compare_epochs(
        &mut self,
        cx: &mut Context,
        state: &ReplicaState,
        voter: &Voter,
        from: PublicKey,
        theirs: &Heartbeat,
    ) {
        // Even a stranger may know of a later epoch: it may have joined in that epoch. Its answer proves itself.
        if let Some(known) = state.proven_epoch(theirs.cluster).filter(|known| *known < theirs.epoch)
            && (state.is_replica(from) || self.asking_strangers.allows(cx.now, cx.config.grace()))
        {
            cx.send([from], Message::Ask(SyncRequest::Changes(known)));
        }
        if !state.is_replica(from) {
            // The sender may have been down during its own leave, and nobody else would tell it.
            let own = heartbeat(state, voter);
            if theirs.cluster == own.cluster && theirs.epoch < own.epoch {
                cx.send([from], Message::Beacon(own));
            }
        }
    }
}
