//! The fast path: while every member answers, one phase of votes decides a batch. It runs ahead of either engine, as
//! SBFT's fast path runs ahead of its slow one.
//!
//! ```text
//! leader    PROPOSE(batch)              DECIDE(all n votes)
//! member          \ sync, fast vote /
//! ```
//!
//! # Rules
//!
//! - Upon PROPOSE in a settled slot, a member casts its first vote of the view as a fast vote, and locks on the batch.
//! - Upon the fast votes of all members, the batch is decided.
//! - If a vote is late (`attempts.rs`), the leader sends FALL-BACK. The engine then goes on from the members' votes, as
//!   if it had proposed the batch itself.
//! - Upon entering a slot that is not settled, a member reports its lock to the leader.
//! - Upon a quorum's reports, the leader sends them on as RELEASE. If all but `f` of them name one batch, the leader
//!   proposes that batch, unless the engine has a certificate for a batch.
//! - A locked member votes for another batch only with a certificate for that batch, in a settled slot, or after
//!   `f + 1` reports that do not name the locked batch.
//!
//! # Why a decision lasts
//!
//! If the fast path decides `x` in view `v`, every correct member has locked on `x` there. The slot was settled, so no
//! earlier view has a certificate for this round, and no later slot of this round is settled. No correct member
//! reports anything but `x`, so at most `f` reports differ and nobody is released. Correct members therefore go on
//! voting for `x` alone, and no other batch ever gets a certificate.

mod attempts;

pub(super) use attempts::{Attempts, MIN_WAIT};

use super::{SlotContext, To, check_quorum};
use crate::types::certificate::Tally;
use crate::types::crypto::Purpose;
use crate::types::error::ensure;
use crate::wire::{Consensus, FastPath, FastReport};
use crate::{Batch, Certificate, Digest, Invalid, NetworkId, Phase, PublicKey, SecretKey, Slot, Verified, Vote};

/// One member's fast path in one slot.
#[derive(Default)]
pub(super) struct FastRound {
    /// As leader: the fast votes.
    votes: Tally,
    /// As a new leader: the reports, the batches that came with them, and the batch that they bind this leader to.
    reports: Vec<FastReport>,
    reported: Vec<(Digest, Batch)>,
    bound: Option<Batch>,
    has_fallen_back: bool,
    decision: Option<Verified<Certificate>>,
}

impl FastRound {
    /// Starts the slot: reports to a new leader, or repeats the vote from before a restart.
    pub fn enter(&mut self, cx: &mut SlotContext) {
        if cx.settled {
            return cast_vote(cx);
        }
        let batch = cx.safety.fast_lock().and_then(|digest| cx.safety.batch(digest)).cloned();
        let report = FastReport::sign(&cx.replica.network, &cx.replica.key, cx.slot, cx.safety.fast_lock());
        cx.send(To::Leader, Consensus::FastPath(FastPath::Report(Box::new(report), batch)));
    }

    pub fn handle(&mut self, cx: &mut SlotContext, from: PublicKey, message: FastPath) -> Result<(), Invalid> {
        let from_leader = from == cx.leader();
        match message {
            FastPath::Propose(batch) if from_leader => on_propose(cx, batch),
            FastPath::Vote(vote) if cx.leads() => self.on_vote(cx, from, vote),
            FastPath::FallBack if from_leader => {
                self.has_fallen_back = true;
                Ok(())
            }
            FastPath::Decide(certificate) if from_leader => self.on_decide(cx, certificate),
            FastPath::Report(report, batch) if cx.leads() && report.signer == from => {
                self.on_report(cx, *report, batch)
            }
            FastPath::Release(reports) if from_leader => on_release(cx, &reports),
            _ => Err(Invalid::Rule("a message of the fast path is neither from nor for the leader")),
        }
    }

    pub fn decision(&self) -> Option<&Verified<Certificate>> {
        self.decision.as_ref()
    }

    /// As leader: how many members have cast a fast vote.
    pub fn voters(&self) -> usize {
        self.votes.voters()
    }

    /// As a new leader: how many members have reported.
    pub fn reporters(&self) -> usize {
        self.reports.len()
    }

    /// As a new leader: the batch whose voters the quorum's reports do not release. At most one batch is such.
    pub fn bound(&self) -> Option<&Batch> {
        self.bound.as_ref()
    }

    /// Whether the leader has left the round to the engine.
    pub fn has_fallen_back(&self) -> bool {
        self.has_fallen_back
    }

    fn on_vote(&mut self, cx: &mut SlotContext, from: PublicKey, vote: Vote) -> Result<(), Invalid> {
        ensure(vote.ballot.phase == Phase::Fast, "the fast path has one phase")?;
        cx.count(&mut self.votes, from, vote)?;
        if self.decision.is_none()
            && let Some(certificate) = self.votes.certificate(Phase::Fast.threshold(cx.members))
        {
            cx.send(To::All, Consensus::FastPath(FastPath::Decide(certificate.clone().into_inner())));
            self.decision = Some(certificate);
        }
        Ok(())
    }

    fn on_decide(&mut self, cx: &SlotContext, certificate: Certificate) -> Result<(), Invalid> {
        if self.decision.is_none() {
            ensure(certificate.ballot.slot == cx.slot, "a certificate is for another slot than its envelope")?;
            cx.check(&certificate, &[Phase::Fast], Phase::Fast.threshold(cx.members))?;
            self.decision = Some(Verified::trust(certificate));
        }
        Ok(())
    }

    fn on_report(&mut self, cx: &mut SlotContext, report: FastReport, batch: Option<Batch>) -> Result<(), Invalid> {
        let quorum = cx.members.quorum();
        if cx.settled || self.reports.len() >= quorum || self.reports.iter().any(|other| other.signer == report.signer)
        {
            return Ok(());
        }
        report.verify(cx)?;
        ensure(batch.as_ref().map(Batch::digest) == report.locked, "a report comes with another batch")?;
        self.reported.extend(report.locked.zip(batch));
        self.reports.push(report);
        if self.reports.len() == quorum {
            // Members will check the batch like a new one, and a faulty member's copy may have spoilt signatures. Only a
            // batch that a correct member has voted for is worth that check.
            let is_bound = |digest| dissent(&self.reports, digest) < cx.members.weak_quorum();
            let mut copies = self.reported.drain(..).filter(|(digest, _)| is_bound(*digest)).map(|(_, batch)| batch);
            self.bound = copies.find(|batch| cx.check_batch(batch).is_ok());
            cx.send(To::All, Consensus::FastPath(FastPath::Release(self.reports.clone())));
        }
        Ok(())
    }
}

/// Whether a member with the fast lock `locked` must wait before it handles the leader's `message`.
pub(super) fn must_wait(message: &Consensus, is_settled: bool, locked: Option<Digest>) -> bool {
    match message {
        _ if is_settled => false,
        Consensus::FastPath(FastPath::Propose(_)) => !planted!(FastVoteInAnyView),
        _ => {
            let conflict = locked.zip(message.fresh_proposal()).filter(|_| !planted!(FastVoteLocksNothing));
            conflict.is_some_and(|(locked, batch)| locked != batch.digest())
        }
    }
}

/// Members refuse a new batch once an approval in it has expired, so no fast vote may lock them on such a batch.
pub(super) fn has_approval(batch: &Batch) -> bool {
    batch.bundles.iter().any(crate::Bundle::is_approval)
}

fn on_propose(cx: &mut SlotContext, batch: Batch) -> Result<(), Invalid> {
    // Clients follow changes of members by their commit proofs, and those of version 1 know no fast votes.
    ensure(!batch.reconfigures, "a change of members does not take the fast path")?;
    ensure(!has_approval(&batch), "an approval does not take the fast path")?;
    if cx.safety.voted_now().is_none() && (cx.settled || planted!(FastVoteInAnyView)) {
        cx.check_batch(&batch)?;
        cx.safety.vote_for(batch.digest(), batch);
        cx.safety.votes.is_fast = true;
        cast_vote(cx);
    }
    Ok(())
}

fn cast_vote(cx: &mut SlotContext) {
    let voted = cx.safety.votes.voted.filter(|_| cx.safety.votes.is_fast);
    cx.cast(To::Leader, Phase::Fast, voted, |vote| Consensus::FastPath(FastPath::Vote(vote)));
}

/// Upon RELEASE: unlocks, if a correct member entered this view without a fast vote for the locked batch.
fn on_release(cx: &mut SlotContext, reports: &[FastReport]) -> Result<(), Invalid> {
    // The reports say nothing about votes of this view.
    let Some(locked) = cx.safety.fast_lock().filter(|_| cx.safety.voted_now().is_none()) else {
        return Ok(());
    };
    check_quorum(cx.members, &reports.iter().map(|report| report.signer).collect::<Vec<_>>())?;
    reports.iter().try_for_each(|report| report.verify(cx))?;
    let needed = if planted!(OneReportReleases) { 1 } else { cx.members.weak_quorum() };
    cx.safety.votes.is_fast = dissent(reports, locked) < needed;
    Ok(())
}

/// How many of `reports` do not name the batch `digest`.
fn dissent(reports: &[FastReport], digest: Digest) -> usize {
    reports.iter().filter(|report| report.locked != Some(digest)).count()
}

impl FastReport {
    /// Reports the lock `locked` on entering `slot`.
    pub fn sign(network: &NetworkId, key: &SecretKey, slot: Slot, locked: Option<Digest>) -> Self {
        Self { signer: key.public(), locked, signature: network.sign(key, Purpose::FastReport, &(slot, locked)) }
    }

    fn verify(&self, cx: &SlotContext) -> Result<(), Invalid> {
        cx.replica.network.verify(self.signer, Purpose::FastReport, &(cx.slot, self.locked), &self.signature)
    }
}
