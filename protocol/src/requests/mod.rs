//! The replica's side of clients: where bundles and reads come in, and their results go out.
//!
//! # Rules
//!
//! - Upon a bundle from an admitted key, or one with an approval, a member verifies it, queues it, and forwards it to
//!   the leader (`admission.rs`).
//! - Upon executing a bundle, a member sends its outcome to every client that waits for it (`writes.rs`).
//! - Upon a linearizable read, a member notes the highest round that it may have helped to commit, and answers once
//!   it has executed that round (`reads.rs`). With eras, it first needs a lease (`eras/lease.rs`).
//! - A member of a cluster that is suspended or cut off refuses writes and linearizable reads, and says why.
//! - Upon a notice from the application, a member signs it and has it ordered like a bundle (`notices.rs`).
//!
//! `client/` has the rules by which a client accepts these replies.

mod admission;
mod notices;
mod read_task;
mod reads;
mod writes;

use admission::enqueue;
pub(crate) use admission::{drop_stale, on_forward};
pub(crate) use notices::{demand_round, tick};
pub(crate) use read_task::ReadTask;
use reads::{ReadSource, Reads};
use writes::Writes;

use crate::eras::Eras;
use crate::execution::{Executed, Executor};
use crate::node::Context;
use crate::ordering::{LocalOrdering, Source, Voter};
use crate::storage::{ReplicaState, StorageError};
use crate::types::error::Failure;
use crate::wire::{Read, ReadReply, Refusal, Reply};
use crate::{Bundle, BundleId, Caller, ConnectionId, Outcome, PublicKey, Round};

#[derive(Default)]
pub(crate) struct ClientRequests {
    reads: Reads,
    writes: Writes,
}

impl ClientRequests {
    pub fn read(
        &mut self,
        cx: &mut Context,
        state: &ReplicaState,
        (voter, eras): (&Voter, &Eras),
        caller: Caller,
        read: Read,
    ) -> Result<(), StorageError> {
        let Some((executor, _)) = state.serving() else {
            Reads::refuse_as_non_member(cx, state, caller.link, &read);
            return Ok(());
        };
        let gate = eras.read_gate(cx, state, voter);
        self.reads.begin(cx, ReadSource { state, executor, voted: voter.safety().high(), gate }, caller, read)
    }

    pub fn finish_read(&mut self, cx: &mut Context, caller: Caller, reply: ReadReply) {
        self.reads.finish(cx, caller, reply);
    }

    /// Arranges for `caller` to hear the outcome of the bundle `id`, and queues that bundle if it is given.
    pub fn write(
        &mut self,
        cx: &mut Context,
        state: &ReplicaState,
        (ordering, eras): (&mut LocalOrdering, &Eras),
        caller: Caller,
        (id, bundle): (BundleId, Option<Bundle>),
    ) -> Result<(), Failure> {
        let is_approval = bundle.as_ref().is_some_and(Bundle::is_approval);
        let accepted = match state.executor() {
            Some(executor) if !is_approval && !executor.knows(caller.key) => Err(Refusal::Denied),
            Some(executor) => match (executor.outcome(id)?, state.serving()) {
                (Some(kept), _) if !may_hear(executor, caller.key, kept.signer) => Err(Refusal::Denied),
                (Some(kept), _) => kept.outcome.ok_or(Refusal::Expired).map(|outcome| {
                    cx.reply(caller.link, executed(state, &ordering.voter, id, kept.round, outcome));
                }),
                (None, _) if bundle.as_ref().map(|it| executor.is_spent(it)).transpose()? == Some(true) => {
                    Err(Refusal::Expired)
                }
                (None, None) if state.is_removed() => Err(Refusal::Removed),
                (None, None) => Err(Refusal::NotMember),
                (None, Some(_)) => {
                    let available = eras.refusal(cx, state).map_or(Ok(()), Err);
                    let waits = executor.check_expiry(id.expiry).map(|()| self.writes.wait(caller, id));
                    let waits = available.and(waits);
                    match bundle.filter(|_| waits.is_ok()) {
                        Some(bundle) => enqueue(cx, state, ordering, Source::Client(caller.key), bundle)?,
                        None => waits,
                    }
                }
            },
            None => Err(Refusal::NotMember),
        };
        if let Err(refusal) = accepted {
            cx.reply(caller.link, Reply::Refused { ticket: id, refusal, epoch: state.newest().epoch });
        }
        Ok(())
    }

    pub fn hang_up(&mut self, link: ConnectionId) {
        self.reads.hang_up(link);
        self.writes.hang_up(link);
    }

    pub fn on_executed(&mut self, cx: &mut Context, state: &ReplicaState, voter: &Voter, done: Executed) {
        let (round, epoch) = (state.executed().unwrap_or_default(), state.newest().epoch);
        for ((id, outcome), signer) in done.outcomes.into_iter().zip(done.signers) {
            for caller in self.writes.take(id) {
                let reply = match state.executor().filter(|executor| may_hear(executor, caller.key, Some(signer))) {
                    Some(_) => executed(state, voter, id, round, outcome.clone()),
                    None => Reply::Refused { ticket: id, refusal: Refusal::Denied, epoch },
                };
                cx.reply(caller.link, reply);
            }
        }
        while let Some(id) = self.writes.expired(round) {
            for caller in self.writes.take(id) {
                cx.reply(caller.link, Reply::Refused { ticket: id, refusal: Refusal::Expired, epoch });
            }
        }
    }

    /// Whether reads are left that need only another call of [`ClientRequests::release_reads`].
    pub fn is_behind(&self, state: &ReplicaState) -> bool {
        self.reads.is_behind() && state.executor().is_some()
    }

    /// Whether a read waits for `round`.
    pub fn awaits(&self, round: Round) -> bool {
        self.reads.awaits(round)
    }

    /// Whether reads wait for a lease or for the cluster's standing.
    pub fn has_gated_reads(&self) -> bool {
        self.reads.awaited_ping().is_some()
    }

    pub fn release_reads(
        &mut self,
        cx: &mut Context,
        state: &ReplicaState,
        voter: &Voter,
        eras: &mut Eras,
    ) -> Result<(), StorageError> {
        let Some(executor) = state.executor() else {
            return Ok(());
        };
        let gate = eras.read_gate(cx, state, voter);
        self.reads.release(cx, ReadSource { state, executor, voted: voter.safety().high(), gate })?;
        if gate.is_some_and(|gate| self.reads.awaited_ping() == Some(gate.next_ping)) {
            eras.hasten();
        }
        Ok(())
    }
}

/// An outcome can hold values, so it goes only to the bundle's signer and to keys that may read everything.
fn may_hear(executor: &Executor, caller: PublicKey, signer: Option<PublicKey>) -> bool {
    signer == Some(caller) || executor.rights(caller).is_some_and(|rights| rights.is_unlimited())
}

fn executed(state: &ReplicaState, voter: &Voter, id: BundleId, round: Round, outcome: Outcome) -> Reply {
    let members = state.newest();
    Reply::Executed { ticket: id, round, outcome, epoch: members.epoch, leader: voter.leader(members) }
}
