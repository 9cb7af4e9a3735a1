//! Heterogeneous remote leader change (Algorithm 2), one handler for each rule.
//!
//! ```text
//! the cluster that waits                               the accused cluster
//! timeout ─▶ LComplaint to all ─▶ quorum ─▶ RComplaint to f + 1 ─▶ Complaint to all ─▶ wish for the next view
//! ```
//!
//! Each side uses its own thresholds. A complaint names its round, and counts only against the view that certified
//! that round. That replaces the paper's counters `cn` and `rcn`, and its rule of epsilon: a replay, or a second
//! cluster's complaint, finds the view already gone.
//!
//! A complaint can also be made before the accused has certified the round, and be replayed afterwards. So whoever
//! signed a complaint sends the accused a heartbeat once the batch has arrived, and `f + 1` such heartbeats withdraw
//! it.

use std::collections::{BTreeMap, VecDeque};

use super::PendingBatches;
use crate::limits::{MAX_BATCH_BYTES, MAX_WINDOW};
use crate::node::{Context, Throttle};
use crate::ordering::Voter;
use crate::storage::{ReplicaState, StorageError};
use crate::sync::{PeerTracker, heartbeat};
use crate::types::certificate::Tally;
use crate::types::error::{Failure, at_most, ensure};
use crate::wire::{ComplaintCertificate, Message};
use crate::{ClusterId, CommitProof, Digest, Epoch, Event, Invalid, Membership, Phase, PublicKey, Round, Slot};
use crate::{Time, View, Vote, VoteData};

/// The accused can be two windows behind the accuser's last round, and each round can end an epoch.
const MAX_CHANGES: u64 = 2 * MAX_WINDOW;
/// More than a page of the largest commit proofs.
const MAX_BYTES: usize = 3 << 20;

fn vote_data(accuser: &Membership, round: Round, accused: ClusterId) -> VoteData {
    let slot = Slot { cluster: accuser.cluster, epoch: accuser.epoch, round, view: View(0) };
    VoteData { slot, phase: Phase::Accuse, digest: Digest::of(&accused) }
}

/// Every replica plays both sides.
#[derive(Default)]
pub(crate) struct RemoteLeaderChange {
    pub sender: ComplaintSender,
    pub receiver: ComplaintReceiver,
}

/// The paper's `cs` and `complained` for one accused cluster.
#[derive(Default)]
struct ComplaintVotes {
    tally: Tally,
    has_voted: bool,
    is_sent: bool,
}

/// The side that waits for a batch.
#[derive(Default)]
pub(crate) struct ComplaintSender {
    /// The round that we wait for, and our epoch.
    subject: (Round, Epoch),
    since: Option<Time>,
    /// How many times the timer has expired.
    attempts: u64,
    votes: BTreeMap<ClusterId, ComplaintVotes>,
    /// The round of this replica's last complaint about each cluster, until the batch is here.
    unanswered: BTreeMap<ClusterId, Round>,
}

impl ComplaintSender {
    /// Applies the rules that no message triggers.
    pub fn advance(&mut self, cx: &mut Context, state: &ReplicaState, voter: &Voter) -> Result<(), StorageError> {
        let Some((own, executed)) = state.voting_membership().zip(state.executed()) else {
            return Ok(());
        };
        self.on_batch_arrived(cx, state, voter);
        self.on_timer(cx, state.batches(), own, executed.next());
        self.on_quorum(cx, state, own)
    }

    /// Upon `timer_j` expires: broadcast `LComplaint` in our cluster. The timer runs for the round after the last
    /// executed one. It starts once our own batch is certified, since until then nobody has a reason to send theirs.
    fn on_timer(&mut self, cx: &mut Context, batches: &PendingBatches, own: &Membership, round: Round) {
        if self.subject != (round, own.epoch) {
            let unanswered = std::mem::take(&mut self.unanswered);
            *self = Self { subject: (round, own.epoch), unanswered, ..Self::default() };
        }
        if batches.held(own.cluster, round).is_none() {
            return;
        }
        if cx.now.since(*self.since.get_or_insert(cx.now)) >= cx.config.remote_timeout {
            self.since = Some(cx.now);
            self.attempts += 1;
            for accused in batches.missing() {
                self.votes.entry(accused.cluster).or_default().is_sent = false;
                self.complain(cx, own, accused.cluster);
            }
        }
    }

    /// Upon `LComplaint`: count it, and complain too after `f + 1` of them.
    ///
    /// If we hold the batch, a faulty receiver passed it to only some of us, and too few would complain. So we answer
    /// with the batch.
    pub fn on_local_complaint(
        &mut self,
        cx: &mut Context,
        state: &mut ReplicaState,
        from: PublicKey,
        accused: ClusterId,
        vote: Vote,
    ) -> Result<(), Failure> {
        let round = vote.ballot.slot.round;
        if !state.batches().lacks(accused, round) {
            if let Some(certified) = state.logged_batch(accused, round)?.filter(|_| !planted!(NoLocalSupply)) {
                cx.send([from], Message::Local(certified));
            }
            return Ok(());
        }
        let is_expected =
            |own: &&Membership| self.subject.1 == own.epoch && vote.ballot == vote_data(own, self.subject.0, accused);
        let Some(own) = state.voting_membership().filter(is_expected) else {
            return Ok(());
        };
        let votes = self.votes.entry(accused).or_default();
        votes.tally.add(&cx.network, own, cx.me, from, vote)?;
        if !votes.has_voted && votes.tally.certificate(own.weak_quorum()).is_some() {
            self.complain(cx, own, accused);
        }
        Ok(())
    }

    /// Upon a quorum of `LComplaint`: the first `f + 1` members send `RComplaint` to `f + 1` members of the accused.
    /// If that has not helped, all members send it.
    fn on_quorum(&mut self, cx: &mut Context, state: &ReplicaState, own: &Membership) -> Result<(), StorageError> {
        let sends = self.attempts > 1 || own.weak_quorum_members(0).any(|key| key == cx.me);
        for accused in state.batches().missing() {
            let Some(votes) = self.votes.get_mut(&accused.cluster).filter(|votes| !votes.is_sent) else { continue };
            let Some(certificate) = votes.tally.certificate(own.quorum()) else { continue };
            votes.is_sent = true;
            cx.report(Event::ComplaintSent(accused.cluster));
            if sends {
                let mut changes = state.epoch_changes(own.epoch.back((2 * cx.window).min(MAX_CHANGES)))?;
                changes.retain(|proof| proof.commit.ballot.slot.epoch < own.epoch);
                let to = accused.weak_quorum_members(self.attempts.wrapping_mul(accused.weak_quorum() as u64));
                cx.send(
                    to,
                    Message::RemoteComplaint(ComplaintCertificate { votes: certificate.into_inner(), changes }),
                );
            }
        }
        Ok(())
    }

    /// Upon the arrival of a batch that we complained about: withdraw the complaint.
    fn on_batch_arrived(&mut self, cx: &mut Context, state: &ReplicaState, voter: &Voter) {
        let batches = state.batches();
        let answered = self.unanswered.extract_if(.., |cluster, round| !batches.lacks(*cluster, *round));
        let queues = answered.filter_map(|(cluster, _)| batches.get(cluster));
        let accused: Vec<PublicKey> = queues.flat_map(|queue| queue.membership.keys()).collect();
        if !accused.is_empty() {
            cx.send(accused, Message::Beacon(heartbeat(state, voter)));
        }
    }

    fn complain(&mut self, cx: &mut Context, own: &Membership, accused: ClusterId) {
        let (vote, votes) = (cx.vote(vote_data(own, self.subject.0, accused)), self.votes.entry(accused).or_default());
        votes.has_voted = true;
        let counted = votes.tally.add(&cx.network, own, cx.me, cx.me, vote);
        debug_assert_eq!(counted, Ok(()), "our own vote is not checked");
        self.unanswered.insert(accused, self.subject.0);
        cx.send(own.keys(), Message::LocalComplaint(accused, vote));
    }
}

/// The side that is complained about.
#[derive(Default)]
pub(crate) struct ComplaintReceiver {
    /// The slots that certified our last two windows of rounds, and when.
    certified: VecDeque<(Slot, Time)>,
    demanded: Round,
    relaying: BTreeMap<ClusterId, Throttle>,
}

impl ComplaintReceiver {
    pub fn on_certified(&mut self, cx: &Context, proof: &CommitProof) {
        if self.certified.len() as u64 > 2 * cx.window {
            self.certified.pop_front();
        }
        self.certified.push_back((proof.commit.ballot.slot, cx.now));
    }

    /// The highest round that another cluster has proven to be waiting for.
    pub fn demanded(&self) -> Round {
        self.demanded
    }

    /// Upon `RComplaint` or `Complaint`: pass it on to our cluster, and vote against the leader if the leader is at
    /// fault. `direct` is the sender of an `RComplaint`, who also gets the batches that it lacks.
    pub fn on_complaint(
        &mut self,
        cx: &mut Context,
        state: &mut ReplicaState,
        (voter, peers): (&mut Voter, &PeerTracker),
        direct: Option<PublicKey>,
        complaint: ComplaintCertificate,
    ) -> Result<(), Failure> {
        let round = complaint.votes.ballot.slot.round;
        if planted!(SameRoundOnly) && state.executed().map(Round::next) != Some(round) {
            return Ok(());
        }
        let Some(accuser) = verify_complaint(cx, state.batches(), state.cluster(), &complaint)? else {
            return Ok(());
        };
        // Correct members complain only about a round that their own cluster has certified, so it is due here too.
        self.demanded = self.demanded.max(round);
        if let Some(sender) = direct.filter(|sender| accuser.contains(*sender)) {
            resend_batches(cx, state, sender, round)?;
        }
        let is_withdrawn = peers.holds(&accuser, state.cluster(), round) && !planted!(StaleComplaintCounts);
        if let Some(own) = state.voting_membership()
            && (!is_withdrawn || planted!(ComplaintReplay))
            && self.leader_is_at_fault(cx, round, own.epoch, voter.view_and_wish(own.epoch).0)
        {
            voter.on_remote_complaint();
        }
        if self.should_relay(cx, state.batches(), accuser.cluster) {
            cx.report(Event::ComplaintReceived(accuser.cluster));
            cx.send(state.newest().keys(), Message::Complaint(complaint));
        }
        Ok(())
    }

    /// Whether the current leader certified `round` and has had a full timeout to send it. A round that is not
    /// certified yet is for the local timer to judge. Otherwise one slow region would depose every other's leader.
    fn leader_is_at_fault(&self, cx: &Context, round: Round, epoch: Epoch, view: View) -> bool {
        let at_fault = |(slot, at): &(Slot, Time)| {
            (slot.epoch, slot.view) == (epoch, view) && cx.now.since(*at) >= cx.config.leader_timeout
        };
        self.certified.iter().find(|(slot, _)| slot.round == round).is_some_and(at_fault) || planted!(ComplaintReplay)
    }

    /// Whether this is the first copy of the accuser's complaint in a while.
    fn should_relay(&mut self, cx: &Context, batches: &PendingBatches, accuser: ClusterId) -> bool {
        self.relaying.retain(|cluster, _| batches.get(*cluster).is_some());
        self.relaying.entry(accuser).or_default().allows(cx.now, cx.config.remote_timeout / 2)
    }
}

/// Checks a complaint against `own`, and returns the membership that signed it, unless the complaint is out of date.
fn verify_complaint(
    cx: &Context,
    batches: &PendingBatches,
    own: ClusterId,
    complaint: &ComplaintCertificate,
) -> Result<Option<Membership>, Invalid> {
    at_most(complaint.changes.len(), MAX_CHANGES as usize, "the number of epoch changes in a complaint")?;
    at_most(borsh::object_length(complaint).unwrap_or(usize::MAX), MAX_BYTES, "a complaint's size")?;
    let Slot { cluster, epoch, round, .. } = complaint.votes.ballot.slot;
    // An accuser that has certified `round + W` has executed `round`.
    let is_waiting = |tip: Round| tip < round + cx.window || planted!(ComplaintReplay);
    let Some(queue) = batches.get(cluster).filter(|queue| cluster != own && is_waiting(queue.tip)) else {
        return Ok(None);
    };
    let mut accuser = queue.membership.clone();
    for proof in &complaint.changes {
        if proof.commit.ballot.slot.epoch == accuser.epoch && accuser.epoch < epoch {
            // Whoever passed the complaint on may have known the epoch already, and so not have checked this proof.
            let Ok(next) = accuser.follow(&cx.network, proof) else { return Ok(None) };
            accuser = next;
        }
    }
    if accuser.epoch != epoch {
        return Ok(None);
    }
    ensure(complaint.votes.ballot == vote_data(&accuser, round, own), "a complaint is about another cluster")?;
    complaint.votes.verify(&cx.network, &accuser, accuser.quorum())?;
    Ok(Some(accuser))
}

/// Sends our batches from `round` on, up to a window or the size of one full batch.
fn resend_batches(cx: &mut Context, state: &mut ReplicaState, to: PublicKey, round: Round) -> Result<(), StorageError> {
    let (mut next, mut bytes) = (round, 0);
    while next < round + cx.window
        && bytes < MAX_BATCH_BYTES
        && let Some(certified) = state.logged_batch(state.cluster(), next)?
    {
        (next, bytes) = (next.next(), bytes + certified.batch.size());
        cx.send([to], Message::Inter(certified));
    }
    Ok(())
}

#[cfg(test)]
mod tests;
