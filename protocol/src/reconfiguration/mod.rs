//! Reconfiguration (Algorithms 3 to 6), which runs beside stage 1: a cluster agrees on who joins and who leaves.
//!
//! # Rules
//!
//! - Upon catching up, a learner sends its request to join, until a quorum has acknowledged it (`join.rs`).
//! - Upon a request to join or leave that its state authorises, a member logs it, acknowledges it, and tells the leader
//!   (`collection.rs`).
//! - Upon holding a request, the leader flags its next batch.
//! - Upon voting for a flagged batch, a member reports its requests, and BRD delivers the union of a quorum's reports
//!   (`brd.rs`). A member echoes a new set only if its state authorises every request in it.
//! - Upon a certified batch with such a set, the next epoch begins (`membership/change.rs`).
//! - Upon learning that nobody needs it any more, a replica that has left stops (`leave.rs`).
//!
//! # Deviations from the paper
//!
//! - BRD runs only in a flagged round, and a request counts for an epoch, not for a round.
//! - BRD's `valid` survives a change of leader, and an aggregate must follow the highest `valid` of a quorum.
//! - A joiner copies the state before it joins, so it never weakens a quorum.
//! - Members change when the change is certified, and not when it is executed.

mod brd;
mod collection;
mod join;
mod leave;

pub(crate) use brd::Dissemination;
pub(crate) use collection::Collection;
use join::JoinRequester;
use leave::Leaver;

use crate::node::Context;
use crate::ordering::Voter;
use crate::storage::ReplicaState;
use crate::sync::CatchUp;
use crate::{Admission, Role};

/// This replica's own way into and out of its cluster, and the requests of others.
pub(crate) struct Reconfiguration {
    pub collection: Collection,
    pub joiner: JoinRequester,
    leaver: Leaver,
}

impl Reconfiguration {
    pub fn new(admission: Option<Admission>) -> Self {
        Self { collection: Collection::default(), joiner: JoinRequester::new(admission), leaver: Leaver::default() }
    }

    pub fn role(&self, cx: &Context, state: &ReplicaState) -> Role {
        let newest = state.newest();
        let has_left = newest.departure(cx.me).is_some() || (!self.joiner.has_admission() && !newest.contains(cx.me));
        match () {
            () if self.leaver.is_released() => Role::Left,
            () if has_left || state.is_removed() => Role::Leaving,
            () if state.voting_membership().is_some() => Role::Member,
            () => Role::Learner,
        }
    }

    /// Keeps in touch as the replica's role requires. `stalled` makes a member's heartbeats more frequent.
    pub fn advance(
        &mut self,
        cx: &mut Context,
        state: &ReplicaState,
        voter: &Voter,
        sync: &mut CatchUp,
        stalled: bool,
    ) {
        match self.role(cx, state) {
            Role::Learner => {
                if sync.heartbeats.is_learner_due(cx) {
                    self.joiner.follow(cx, state, voter);
                }
                if sync.is_caught_up(cx, state) {
                    self.joiner.resend(cx, state.newest());
                }
            }
            Role::Member => sync.heartbeats.send(cx, state, voter, stalled),
            Role::Leaving => {
                sync.heartbeats.send(cx, state, voter, stalled);
                self.leaver.advance(cx, state, voter, &sync.peers);
            }
            Role::Left => {}
        }
    }
}
