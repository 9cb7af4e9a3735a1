//! Eras: how a network goes on without some of its clusters. The paper has nothing like this.
//!
//! A cluster's certified chain behaves like one process that can stop but never lies. So clusters run Paxos among
//! themselves, with [`Note`]s in their own chains as its messages. One decision, an [`Ending`], closes an era and names
//! the [`Roster`] of the next: which clusters have a seat, which of those are active, and `s`, how many may be lost.
//!
//! A chain consists of blocks, which local ordering decides by height. A block has a note, and may cover a round with
//! a batch. Before the first era, a block has no note, and its height is the round that it covers. Eras begin once the
//! network has three clusters and is told to survive the loss of one (`execution/seats.rs`).
//!
//! # Rules
//!
//! Within an era:
//!
//! 1. An active cluster covers each round, inside the window (`planner.rs`).
//! 2. Every block restates its cluster's [`Standing`], and with it the batches that the cluster holds, by round
//!    and by digest (`acknowledgements.rs`).
//! 3. Upon every active cluster's batch for a round being empty or held by `s` other seats, the round executes
//!    (`inter_cluster/next_round.rs`).
//!
//! Ending an era:
//!
//! 4. Upon a [`Claim`] by a quorum of its members (`claims.rs`, `suspicion.rs`), an active cluster seals the era: it
//!    promises a ballot of its own. Upon a higher ballot, any seat promises it. A sealed cluster covers no more rounds,
//!    and what it holds stays fixed.
//! 5. Upon promises from `K - s` seats, and from each awaited seat that is not suspected, the ballot's owner proposes
//!    the accepted ending of the highest ballot among them, or else a new one (`ending.rs`).
//! 6. Upon a proposal in the ballot that it promised, a seat that holds every batch up to the cuts accepts it. `s + 1`
//!    acceptances decide (`note_table.rs`).
//! 7. Batches up to their cluster's cut execute. The others are dropped, and their bundles are proposed again.
//! 8. Upon knowing the decision and holding those batches, a seat of the next era enters it.
//!
//! Reads (`lease.rs`):
//!
//! 9. A member answers a linearizable read only while its cluster is active and unsealed, and quorums of `s` other
//!    seats have recently said that they are unsealed too.
//! 10. If an active cluster's promise was not among those of an ending, nothing executes by virtue of that ending until
//!     every such lease has run out.
//!
//! A member votes for a new block only if it has the evidence for each of these steps itself (`validation.rs`). So a
//! faulty leader can take none of them on its own word. Only rules 9 and 10 use a clock, and only its rate.
//!
//! A cluster with more than `f` faulty members can lie in its notes, and so end an era wrongly. It still cannot make a
//! replica execute a bundle that its client has not signed. Once it is proven to have forked (`inter_cluster/forks.rs`),
//! the others suspect it, acknowledge nothing more of it, and ignore its notes.

mod acknowledgements;
mod claims;
mod ending;
mod lease;
mod monitor;
mod note;
mod note_table;
mod planner;
mod roster;
mod status;
mod suspicion;
mod validation;

use claims::ClaimVotes;
pub(crate) use lease::{LEASE_WAIT, ReadGate};
use monitor::Monitor;
pub use note::{Ballot, Claim, Note, Standing};
pub(crate) use note_table::NoteTable;
pub(crate) use planner::{BlockPlan, BlockRules, Urgency};
pub use roster::{Ending, Era, Place, Roster, RosterChange, Survival};
pub use status::{EraStatus, Suspension};
use suspicion::Suspicion;

use crate::node::Context;
use crate::ordering::Voter;
use crate::storage::{ReplicaState, StorageError};
use crate::wire::{Ping, Pong, Refusal};
use crate::{ClusterId, Event, Invalid, PublicKey, Time};

/// What one member observes of the other clusters, and concludes from it. None of it outlives a restart.
#[derive(Default)]
pub(crate) struct Eras {
    monitor: Monitor,
    suspicion: Suspicion,
    claims: ClaimVotes,
    reported: Era,
}

impl Eras {
    /// Pings the other clusters, and tells our own what this member has concluded.
    pub fn advance(&mut self, cx: &mut Context, state: &mut ReplicaState, voter: &Voter) -> Result<(), StorageError> {
        self.monitor.advance(cx, state, voter)?;
        let notes = state.batches().notes();
        if let Some(roster) = notes.newest_roster().filter(|roster| roster.era > self.reported) {
            self.reported = roster.era;
            cx.report(Event::EraBegan(roster.clone()));
        }
        let own = notes.standing(state.cluster()).filter(|own| !notes.has_ended(own.roster().era));
        let Some((standing, members)) = own.zip(state.voting_membership()) else {
            return Ok(());
        };
        let raised = self.suspicion.claims(cx, state, &self.monitor, standing);
        self.claims.advance(cx, members, standing, raised);
        Ok(())
    }

    pub fn on_ping(&self, cx: &mut Context, state: &ReplicaState, voter: &Voter, from: PublicKey, ping: &Ping) {
        self.monitor.answer(cx, state, voter, from, ping);
    }

    pub fn on_pong(&mut self, cx: &Context, state: &ReplicaState, from: PublicKey, pong: &Pong) -> Result<(), Invalid> {
        self.monitor.on_pong(cx, state, from, pong)
    }

    pub fn on_claims(&mut self, cx: &Context, from: PublicKey, era: Era, claims: Vec<Claim>) -> Result<(), Invalid> {
        self.claims.record(cx.now, from, era, claims)
    }

    /// The rules for our cluster's next block, if it is to have a note.
    pub fn rules<'a>(&'a self, cx: &Context, state: &'a ReplicaState) -> Option<BlockRules<'a>> {
        BlockRules::new(cx.window, state, &self.claims)
    }

    /// Why this member cannot serve writes and linearizable reads now.
    pub fn refusal(&self, cx: &Context, state: &ReplicaState) -> Option<Refusal> {
        let roster = state.batches().notes().newest_roster()?;
        if self.monitor.reachable(state, roster, 2 * cx.config.silence()) < roster.majority() {
            return Some(Refusal::NoMajority);
        }
        (!roster.is_active(state.cluster())).then_some(Refusal::Suspended)
    }

    /// What a linearizable read has to pass, once eras are scheduled.
    pub fn read_gate(&self, cx: &Context, state: &ReplicaState, voter: &Voter) -> Option<ReadGate> {
        state.has_eras().then(|| ReadGate::new(state, voter, &self.monitor, self.refusal(cx, state)))
    }

    /// Asks for a lease at once, for a read that waits.
    pub fn hasten(&mut self) {
        self.monitor.hasten();
    }

    /// The clusters that this replica hears only through others.
    pub fn cut_off<'a>(&'a self, cx: &'a Context, state: &'a ReplicaState) -> impl Iterator<Item = ClusterId> + 'a {
        let others = state.known_clusters().map(|members| members.cluster).filter(|it| *it != state.cluster());
        others.filter(|cluster| self.monitor.is_cut_off(cx, *cluster))
    }

    /// When the next ping is due.
    pub fn wake(&self) -> Option<Time> {
        self.monitor.wake()
    }
}
