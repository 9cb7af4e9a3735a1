//! Proving that a cluster has certified two blocks at one height, which takes more than `f` faulty members.
//!
//! ```text
//! state digests or acknowledgements differ ─▶ Chain ─▶ Conflict, for the first height that differs ─▶ Fork to all
//! ```
//!
//! A replica that is simply sent both blocks has the proof at once. Only a proof has any effect, so a liar can cause
//! no more than comparisons.

use std::collections::BTreeMap;

use borsh::{BorshDeserialize, BorshSerialize};

use super::remote_receivers;
use crate::node::{Context, Throttle};
use crate::storage::{ReplicaState, StorageError};
use crate::sync::PeerTracker;
use crate::wire::Message;
use crate::{ClusterId, CommitProof, Digest, Event, Member, Membership, PublicKey, Round, Version, View};

/// How many of a cluster's last blocks are compared.
const COMPARED_BLOCKS: usize = 4096;
/// For how many leader timeouts a replica compares a chain after a dispute over it.
const DISPUTE_TIMEOUTS: u32 = 30;
/// After this many leader timeouts, a replica sends its proofs again.
const REMINDER_TIMEOUTS: u32 = 4;

/// The proof that a cluster has forked.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Fork {
    /// The members that made the two certificates.
    pub membership: Membership,
    pub proofs: [CommitProof; 2],
}

impl Fork {
    pub fn height(&self) -> Round {
        self.proofs[0].header.round
    }

    /// The members that signed both decisions. There are more than `f` of them.
    pub fn signers(&self) -> impl Iterator<Item = &Member> {
        let is_same_batch = self.proofs[0].header == self.proofs[1].header;
        let has_signed = move |proof: &CommitProof, position: u16| {
            let votes = proof.changes.as_ref().filter(|_| is_same_batch).map_or(&proof.commit, |it| &it.ready);
            votes.signatures.iter().any(|(signer, _)| *signer == position)
        };
        let members = self.membership.members.iter().zip(0..);
        members.filter(move |(_, at)| self.proofs.iter().all(|proof| has_signed(proof, *at))).map(|(member, _)| member)
    }
}

/// Whether `proof` claims another decision than the log holds for its height, of a cluster with no proven fork.
pub(crate) fn conflicts(state: &ReplicaState, proof: &CommitProof) -> bool {
    let cluster = proof.header.cluster;
    let held = state.journal().blocks().get(cluster, proof.header.round);
    held.is_some_and(|held| held.decision != proof.decision()) && state.fork(cluster).is_none()
}

/// Upon `Chain`: answers with our commit proof for the first height at which the sender holds another block.
pub(crate) fn on_chain(
    cx: &mut Context,
    state: &mut ReplicaState,
    from: PublicKey,
    (cluster, first): (ClusterId, Round),
    decisions: &[Digest],
) -> Result<(), StorageError> {
    let mut theirs = (0..).map(|offset| first + offset).zip(decisions.iter().take(COMPARED_BLOCKS));
    let blocks = state.journal().blocks();
    let differing = theirs.find(|(height, it)| blocks.get(cluster, *height).is_some_and(|own| own.decision != **it));
    if let Some(own) = differing.map(|(height, _)| state.logged_batch(cluster, height)).transpose()?.flatten() {
        cx.send([from], Message::Conflict(Box::new(own.seal)));
    }
    Ok(())
}

/// Upon `Conflict`, or a block that differs from ours: puts `proof` beside our own.
pub(crate) fn on_proof(cx: &mut Context, state: &mut ReplicaState, proof: &CommitProof) -> Result<(), StorageError> {
    if conflicts(state, proof)
        && let Some(own) = state.logged_batch(proof.header.cluster, proof.header.round)?
    {
        on_fork(cx, state, [own.seal, proof.clone()])?;
    }
    Ok(())
}

/// Upon `Fork`: keeps a new proof, and passes it on. One that does not hold here is no fault of the sender's, since
/// the two sides of a fork may know different members.
pub(crate) fn on_fork(
    cx: &mut Context,
    state: &mut ReplicaState,
    proofs: [CommitProof; 2],
) -> Result<(), StorageError> {
    let [first, second] = &proofs;
    let slot = first.commit.ballot.slot;
    let is_new = state.fork(slot.cluster).is_none();
    let differ = first.header.round == second.header.round && first.decision() != second.decision();
    let members = state.batches().get(slot.cluster).and_then(|queue| queue.members_in(slot.epoch));
    let have_signed = |members: &&Membership| proofs.iter().all(|proof| proof.verify(&cx.network, members).is_ok());
    if let Some(membership) = members.filter(|_| is_new && differ).filter(have_signed).cloned() {
        let fork = Fork { membership, proofs };
        // Keys can be stolen one after the other, and some after they have left. That is no fault of today's members.
        let is_current = |now: &Membership| fork.signers().filter(|it| now.contains(it.key)).count() > now.faults();
        if !state.batches().get(fork.membership.cluster).is_some_and(|queue| is_current(&queue.membership)) {
            return Ok(());
        }
        state.record_fork(fork.clone())?;
        announce(cx, state, &fork, 0);
        cx.report(Event::ForkProven(Box::new(fork)));
    }
    Ok(())
}

fn announce(cx: &mut Context, state: &ReplicaState, fork: &Fork, rotation: u64) {
    let to = state.newest().keys().chain(remote_receivers(state.batches(), state.cluster(), rotation));
    cx.send(to, Message::Fork(Box::new(fork.proofs.clone())));
}

/// Starts the comparisons, and repeats the proofs for replicas that were away.
#[derive(Default)]
pub(crate) struct ForkDetector {
    comparing: Throttle,
    /// How many times this replica has had a turn to compare. It chooses the peers.
    turns: u64,
    /// For each disputed cluster, how many more turns its chain is compared.
    disputes: BTreeMap<ClusterId, u32>,
}

impl ForkDetector {
    pub fn advance(&mut self, cx: &mut Context, state: &mut ReplicaState, peers: &PeerTracker) {
        if state.version() < Version::V2 || !self.comparing.allows(cx.now, cx.config.leader_timeout) {
            return;
        }
        self.turns += 1;
        self.disputes.extend(state.take_disputed().into_iter().map(|cluster| (cluster, DISPUTE_TIMEOUTS)));
        self.disputes.retain(|cluster, left| {
            *left -= 1;
            *left > 0 && state.batches().get(*cluster).is_some()
        });
        if self.turns.is_multiple_of(REMINDER_TIMEOUTS.into()) {
            state.forks().for_each(|fork| announce(cx, state, fork, self.turns));
        }
        let diverged: Vec<PublicKey> = peers.diverged().collect();
        let peer = diverged.get((self.turns % diverged.len().max(1) as u64) as usize);
        let clusters = || state.batches().iter().map(|queue| &queue.membership);
        for cluster in clusters().map(|it| it.cluster).filter(|it| state.fork(*it).is_none()) {
            let one_of_each = clusters().map(|members| members.leader(View(self.turns)).key);
            let mut to: Vec<PublicKey> = one_of_each.filter(|_| self.disputes.contains_key(&cluster)).collect();
            to.extend(peer.filter(|peer| !to.contains(peer)));
            if !to.is_empty() && !planted!(ChainsNotCompared) {
                let (first, decisions) = state.journal().blocks().last_decisions(cluster, COMPARED_BLOCKS);
                cx.send(to, Message::Chain(cluster, first, decisions));
            }
        }
    }
}
