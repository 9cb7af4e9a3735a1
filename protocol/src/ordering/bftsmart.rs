//! BFT-SMaRt (Bessani et al.; Mod-SMaRt's synchronisation phase), for one round.
//!
//! ```text
//! leader    PROPOSE(batch)
//! everyone            WRITE to all      ACCEPT to all      decide
//! ```
//!
//! Replicas hold no lock. A new leader proves its choice instead: SYNC shows a quorum's signed STOPDATA, and binds
//! the leader to the highest WRITE certificate among them. SYNC travels with the first PROPOSE, and STOPDATA covers
//! only the open round, since a replica fetches decided rounds with their commit proofs.

use super::engine::{OrderingEngine, ProposalState, proposed_before};
use crate::ordering::VotedValue;
use crate::ordering::{SlotContext, To, check_quorum};
use crate::types::certificate::Tally;
use crate::types::crypto::Purpose;
use crate::types::error::ensure;
use crate::wire::{BftSmart, Consensus, StopData};
use crate::{
    Batch, Certificate, Digest, Invalid, NetworkId, Phase, PublicKey, SecretKey, Slot, Verified, Vote, VoteData,
};

#[derive(Default)]
pub(super) struct BftSmartEngine {
    proposal: ProposalState,
    /// As leader: the STOPDATA so far, and the batch of the highest certificate among them.
    sync: Vec<StopData>,
    bound: Option<Batch>,
    writes: Tally,
    accepts: Tally,
    decision: Option<Verified<Certificate>>,
}

impl OrderingEngine for BftSmartEngine {
    fn enter(&mut self, cx: &mut SlotContext) {
        if let Some(batch) = proposed_before(cx) {
            self.propose(cx, batch);
        } else if !cx.settled {
            let (written, batch) = cx.safety.prepared().map(|held| (held.certificate, held.batch)).unzip();
            let stop = StopData::sign(&cx.replica.network, &cx.replica.key, cx.slot, written);
            cx.send(To::Leader, Consensus::BftSmart(BftSmart::StopData(Box::new(stop), batch)));
        } else if cx.leads() {
            self.proposal = ProposalState::Free;
        }
        self.vote(cx);
    }

    fn handle(&mut self, cx: &mut SlotContext, from: PublicKey, message: Consensus) -> Result<(), Invalid> {
        let Consensus::BftSmart(message) = message else {
            return Err(Invalid::Rule("this cluster orders by BFT-SMaRt"));
        };
        match message {
            BftSmart::Propose(batch, sync) if from == cx.leader() => on_propose(cx, batch, &sync)?,
            BftSmart::Vote(vote) if vote.ballot.phase == Phase::Prepare => cx.count(&mut self.writes, from, vote)?,
            BftSmart::Vote(vote) if vote.ballot.phase == Phase::Commit => cx.count(&mut self.accepts, from, vote)?,
            BftSmart::StopData(stop, batch) if cx.leads() && stop.signer == from => {
                self.on_stop_data(cx, *stop, batch)?;
            }
            _ => return Err(Invalid::Rule("a BFT-SMaRt message is out of place")),
        }
        self.vote(cx);
        Ok(())
    }

    fn wants_batch(&self) -> bool {
        self.proposal == ProposalState::Free
    }

    fn propose(&mut self, cx: &mut SlotContext, batch: Batch) {
        self.proposal = ProposalState::Proposed;
        cx.send(To::All, Consensus::BftSmart(BftSmart::Propose(batch, std::mem::take(&mut self.sync))));
    }

    fn take_over(&mut self, cx: &mut SlotContext) {
        self.vote(cx);
    }

    fn decision(&self) -> Option<&Verified<Certificate>> {
        self.decision.as_ref()
    }
}

impl BftSmartEngine {
    /// The synchronisation phase, as leader: upon a quorum's STOPDATA, proposes the bound batch, if any is bound.
    fn on_stop_data(&mut self, cx: &mut SlotContext, stop: StopData, batch: Option<Batch>) -> Result<(), Invalid> {
        if self.proposal != ProposalState::Waiting || self.sync.iter().any(|other| other.signer == stop.signer) {
            return Ok(());
        }
        stop.verify(cx)?;
        let digest = batch.as_ref().map(Batch::digest);
        ensure(stop.ballot().map(|ballot| ballot.digest) == digest, "STOPDATA comes with another batch")?;
        batch.iter().try_for_each(|batch| cx.check_batch(batch))?;
        self.sync.push(stop);
        if binding(&self.sync) == digest {
            self.bound = batch;
        }
        if self.sync.len() >= cx.members.quorum() {
            self.proposal = ProposalState::Free;
            if let Some(batch) = self.bound.take().filter(|_| !planted!(BftSmartNoLock)) {
                self.propose(cx, batch);
            }
        }
        Ok(())
    }

    /// The normal phase: WRITE follows the proposal, ACCEPT a quorum of WRITE, and the decision a quorum of ACCEPT.
    fn vote(&mut self, cx: &mut SlotContext) {
        let quorum = cx.members.quorum();
        if cx.safety.votes.locked.is_none_or(|accepted| accepted.view < cx.slot.view)
            && let Some(written) = self.writes.certificate(quorum)
            && cx.safety.voted_now() == Some(written.ballot.digest)
        {
            cx.safety.votes.locked = Some(VotedValue::of(&written));
            cx.safety.votes.prepared = Some(written.into_inner());
        }
        let wrap = |vote: Vote| Consensus::BftSmart(BftSmart::Vote(vote));
        cx.cast(To::All, Phase::Prepare, cx.safety.votes.voted, wrap);
        cx.cast(To::All, Phase::Commit, cx.safety.votes.locked, wrap);
        self.decision = self.accepts.certificate(quorum);
    }
}

/// The batch that an earlier view may have decided.
fn binding(sync: &[StopData]) -> Option<Digest> {
    sync.iter().filter_map(StopData::ballot).max_by_key(|ballot| ballot.slot.view).map(|ballot| ballot.digest)
}

/// Upon PROPOSE: votes for the first proposal of the view, unless SYNC binds the leader to another batch.
fn on_propose(cx: &mut SlotContext, batch: Batch, sync: &[StopData]) -> Result<(), Invalid> {
    // A correct leader sends no SYNC if it has restarted, or if its certificate of the last round is not ours.
    let unproven = sync.is_empty() && !cx.settled && !planted!(BftSmartNoLock);
    if cx.safety.voted_now().is_some() || unproven {
        return Ok(());
    }
    if !sync.is_empty() {
        check_quorum(cx.members, &sync.iter().map(|stop| stop.signer).collect::<Vec<_>>())?;
        sync.iter().try_for_each(|stop| stop.verify(cx))?;
    }
    let digest = batch.digest();
    let bound = binding(sync).filter(|_| !planted!(BftSmartNoLock));
    ensure(bound.is_none_or(|bound| bound == digest), "a proposal ignores the batch that SYNC binds")?;
    cx.check_batch(&batch)?;
    cx.safety.vote_for(digest, batch);
    Ok(())
}

impl StopData {
    /// Reports `written` on entering `slot`.
    pub fn sign(network: &NetworkId, key: &SecretKey, slot: Slot, written: Option<Certificate>) -> Self {
        let ballot = written.as_ref().map(|certificate| certificate.ballot);
        Self { signer: key.public(), slot, written, signature: network.sign(key, Purpose::StopData, &(slot, ballot)) }
    }

    fn ballot(&self) -> Option<VoteData> {
        self.written.as_ref().map(|certificate| certificate.ballot)
    }

    fn verify(&self, cx: &SlotContext) -> Result<(), Invalid> {
        ensure(self.slot == cx.slot, "STOPDATA is for another slot")?;
        cx.replica.network.verify(self.signer, Purpose::StopData, &(self.slot, self.ballot()), &self.signature)?;
        self.written.iter().try_for_each(|written| cx.check(written, &[Phase::Prepare], cx.members.quorum()))
    }
}

#[cfg(test)]
mod tests;
