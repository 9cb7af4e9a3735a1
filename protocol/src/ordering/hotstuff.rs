//! Basic HotStuff (Yin et al., Algorithm 2), for one round.
//!
//! ```text
//! leader    PREPARE(batch)      PRE-COMMIT(qc)      COMMIT(qc)      DECIDE(qc)
//! replica          \ vote /            \ vote /        \ lock, vote /
//! ```
//!
//! The leader stays until a view change, so NEW-VIEW is not sent in every round. A round has one
//! decision, so "extends the locked node" is "is the locked batch".

use std::collections::{BTreeMap, BTreeSet};

use super::engine::{OrderingEngine, ProposalState, proposed_before};
use crate::ordering::VotedValue;
use crate::ordering::{SlotContext, To};
use crate::types::certificate::Tally;
use crate::types::error::ensure;
use crate::wire::{Consensus, HotStuff, Prepared};
use crate::{Batch, Certificate, Invalid, Phase, PublicKey, Verified, Vote};

/// A pre-commit quorum implies a prepare quorum, so either can justify a proposal.
const PREPARING: &[Phase] = &[Phase::Prepare, Phase::PreCommit];
const PHASES: &[Phase] = &[Phase::Prepare, Phase::PreCommit, Phase::Commit];

#[derive(Default)]
pub(super) struct HotStuffEngine {
    proposal: ProposalState,
    /// As leader: who sent NEW-VIEW, and `highQC` among them.
    reported: BTreeSet<PublicKey>,
    high: Option<Prepared>,
    /// As leader: the votes, and the phases whose certificate is out.
    tallies: BTreeMap<Phase, Tally>,
    announced: BTreeSet<Phase>,
    /// The leader's certificate of the latest phase.
    latest: Option<Verified<Certificate>>,
}

impl OrderingEngine for HotStuffEngine {
    fn enter(&mut self, cx: &mut SlotContext) {
        self.high = cx.safety.prepared();
        if let Some(batch) = proposed_before(cx) {
            self.propose(cx, batch);
        } else if !cx.settled {
            cx.send(To::Leader, Consensus::HotStuff(HotStuff::NewView(self.high.clone())));
        } else if cx.leads() {
            self.proposal = ProposalState::Free;
        }
        self.vote(cx);
    }

    fn handle(&mut self, cx: &mut SlotContext, from: PublicKey, message: Consensus) -> Result<(), Invalid> {
        let Consensus::HotStuff(message) = message else {
            return Err(Invalid::Rule("this cluster orders by HotStuff"));
        };
        let from_leader = from == cx.leader();
        match message {
            HotStuff::NewView(prepared) if cx.leads() => self.on_new_view(cx, from, prepared)?,
            HotStuff::Vote(vote) if cx.leads() => self.on_vote(cx, from, vote)?,
            HotStuff::Prepare(batch, justify) if from_leader => on_prepare(cx, batch, justify)?,
            HotStuff::Quorum(certificate) if from_leader => self.on_quorum(cx, certificate)?,
            _ => return Err(Invalid::Rule("a HotStuff message is neither from nor for the leader")),
        }
        self.vote(cx);
        Ok(())
    }

    fn wants_batch(&self) -> bool {
        self.proposal == ProposalState::Free
    }

    fn propose(&mut self, cx: &mut SlotContext, batch: Batch) {
        self.proposal = ProposalState::Proposed;
        let justify = self.high.take().filter(|high| high.batch == batch).map(|high| high.certificate);
        cx.send(To::All, Consensus::HotStuff(HotStuff::Prepare(batch, justify)));
    }

    fn take_over(&mut self, cx: &mut SlotContext) {
        self.vote(cx);
    }

    fn decision(&self) -> Option<&Verified<Certificate>> {
        self.latest.as_ref().filter(|certificate| certificate.ballot.phase == Phase::Commit)
    }
}

impl HotStuffEngine {
    /// The prepare phase, as leader: upon a quorum's NEW-VIEW, proposes the batch of `highQC`, if any was prepared.
    fn on_new_view(
        &mut self,
        cx: &mut SlotContext,
        from: PublicKey,
        prepared: Option<Prepared>,
    ) -> Result<(), Invalid> {
        if self.proposal != ProposalState::Waiting {
            return Ok(());
        }
        if let Some(prepared) = prepared {
            check_justification(cx, &prepared.certificate, &prepared.batch)?;
            let view = |prepared: &Prepared| prepared.certificate.ballot.slot.view;
            if self.high.as_ref().is_none_or(|high| view(high) < view(&prepared)) {
                self.high = Some(prepared);
            }
        }
        self.reported.insert(from);
        if self.reported.len() >= cx.members.quorum() {
            self.proposal = ProposalState::Free;
            if let Some(high) = &self.high {
                self.propose(cx, high.batch.clone());
            }
        }
        Ok(())
    }

    /// The pre-commit, commit and decide phases, as leader: upon a quorum's votes, broadcasts their certificate.
    fn on_vote(&mut self, cx: &mut SlotContext, from: PublicKey, vote: Vote) -> Result<(), Invalid> {
        let phase = vote.ballot.phase;
        ensure(PHASES.contains(&phase), "HotStuff has no such phase")?;
        let tally = self.tallies.entry(phase).or_default();
        cx.count(tally, from, vote)?;
        if let Some(certificate) = tally.certificate(cx.members.quorum())
            && self.announced.insert(phase)
        {
            cx.send(To::All, Consensus::HotStuff(HotStuff::Quorum(certificate.into_inner())));
        }
        Ok(())
    }

    /// Upon PRE-COMMIT, COMMIT or DECIDE: keeps the certificate, if its phase is the latest so far.
    fn on_quorum(&mut self, cx: &SlotContext, certificate: Certificate) -> Result<(), Invalid> {
        ensure(certificate.ballot.slot == cx.slot, "a certificate is for another slot than its envelope")?;
        if self.latest.as_ref().is_none_or(|latest| latest.ballot.phase < certificate.ballot.phase) {
            // The leader has just checked each vote in its own certificate.
            if !cx.leads() {
                cx.check(&certificate, PHASES, cx.members.quorum())?;
            }
            self.latest = Some(Verified::trust(certificate));
        }
        Ok(())
    }

    /// The pre-commit and commit phases, as replica: sets `prepareQC` and `lockedQC` from the leader's latest
    /// certificate, and casts the votes that are new.
    fn vote(&self, cx: &mut SlotContext) {
        if let Some(latest) = &self.latest
            && cx.safety.voted_now() == Some(latest.ballot.digest)
            && latest.ballot.phase != Phase::Commit
        {
            let votes = &mut cx.safety.votes;
            if votes.prepared.as_ref().map(VotedValue::of) != Some(VotedValue::of(latest)) {
                votes.prepared = Some(latest.clone().into_inner());
            }
            if latest.ballot.phase == Phase::PreCommit {
                votes.locked = Some(VotedValue::of(latest));
            }
        }
        let wrap = |vote: Vote| Consensus::HotStuff(HotStuff::Vote(vote));
        cx.cast(To::Leader, Phase::Prepare, cx.safety.votes.voted, wrap);
        cx.cast(To::Leader, Phase::PreCommit, cx.safety.votes.prepared.as_ref().map(VotedValue::of), wrap);
        cx.cast(To::Leader, Phase::Commit, cx.safety.votes.locked, wrap);
    }
}

fn check_justification(cx: &SlotContext, certificate: &Certificate, batch: &Batch) -> Result<(), Invalid> {
    ensure(certificate.ballot.digest == batch.digest(), "a certificate is for another batch")?;
    cx.check(certificate, PREPARING, cx.members.quorum())?;
    cx.check_batch(batch)
}

/// The prepare phase, as replica: votes for the first proposal of the view that `safeNode` allows.
fn on_prepare(cx: &mut SlotContext, batch: Batch, justify: Option<Certificate>) -> Result<(), Invalid> {
    if cx.safety.voted_now().is_some() {
        return Ok(());
    }
    match &justify {
        Some(certificate) => check_justification(cx, certificate, &batch)?,
        None => cx.check_batch(&batch)?,
    }
    // `safeNode`: the proposal is the locked batch, or a quorum prepared the proposal in a view after the lock's.
    let digest = batch.digest();
    let view = |certificate: &Certificate| certificate.ballot.slot.view;
    let justified = justify.as_ref().map(view);
    let safe = cx.safety.votes.locked.is_none_or(|lock| lock.digest == digest || justified > Some(lock.view));
    if safe || planted!(HotStuffNoLock) {
        // A leader that restarts proposes this batch again, and needs the certificate for that.
        if justified > cx.safety.votes.prepared.as_ref().map(view) {
            cx.safety.votes.prepared = justify;
        }
        cx.safety.vote_for(digest, batch);
    }
    Ok(())
}

#[cfg(test)]
mod tests;
