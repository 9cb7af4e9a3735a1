//! BFT-SMaRt (Bessani et al.; Mod-SMaRt's synchronisation phase), for one round.
//!
//! ```text
//! leader    PROPOSE(batch)
//! everyone            WRITE to all      ACCEPT to all      decide
//! ```
//!
//! Replicas hold no lock. A new leader proves its choice instead: SYNC shows a quorum's signed STOPDATA, and binds
//! it to the highest WRITE certificate among them. SYNC travels with the first PROPOSE, and STOPDATA covers only
//! the open round, since a replica fetches decided rounds with their seals.

use super::{Lead, Ordering, proposed_before};
use crate::certificate::Tally;
use crate::crypto::Purpose;
use crate::error::ensure;
use crate::promise::Mark;
use crate::turn::{To, Turn, check_quorum};
use crate::wire::{BftSmart, Consensus, StopData};
use crate::{Ballot, Batch, Certificate, Digest, Invalid, Network, Phase, PublicKey, SecretKey, Slot, Verified, Vote};

#[derive(Default)]
pub(super) struct Instance {
    lead: Lead,
    /// As leader: the STOPDATA so far, and the batch of the highest certificate among them.
    sync: Vec<StopData>,
    bound: Option<Batch>,
    writes: Tally,
    accepts: Tally,
    decision: Option<Verified<Certificate>>,
}

impl Ordering for Instance {
    fn enter(&mut self, turn: &mut Turn) {
        if let Some(batch) = proposed_before(turn) {
            self.propose(turn, batch);
        } else if !turn.settled {
            let (written, batch) = turn.promise.prepared().map(|held| (held.certificate, held.batch)).unzip();
            let stop = StopData::sign(&turn.cx.network, &turn.cx.key, turn.slot, written);
            turn.say(To::Leader, Consensus::BftSmart(BftSmart::StopData(Box::new(stop), batch)));
        } else if turn.leads() {
            self.lead = Lead::Free;
        }
        self.vote(turn);
    }

    fn handle(&mut self, turn: &mut Turn, from: PublicKey, message: Consensus) -> Result<(), Invalid> {
        let Consensus::BftSmart(message) = message else {
            return Err(Invalid::Rule("this cluster orders by BFT-SMaRt"));
        };
        match message {
            BftSmart::Propose(batch, sync) if from == turn.leader() => on_propose(turn, batch, &sync)?,
            BftSmart::Vote(vote) if vote.ballot.phase == Phase::Prepare => turn.count(&mut self.writes, from, vote)?,
            BftSmart::Vote(vote) if vote.ballot.phase == Phase::Commit => turn.count(&mut self.accepts, from, vote)?,
            BftSmart::StopData(stop, batch) if turn.leads() && stop.signer == from => {
                self.on_stop_data(turn, *stop, batch)?;
            }
            _ => return Err(Invalid::Rule("a BFT-SMaRt message is out of place")),
        }
        self.vote(turn);
        Ok(())
    }

    fn wants_batch(&self) -> bool {
        self.lead == Lead::Free
    }

    fn propose(&mut self, turn: &mut Turn, batch: Batch) {
        self.lead = Lead::Proposed;
        turn.say(To::All, Consensus::BftSmart(BftSmart::Propose(batch, std::mem::take(&mut self.sync))));
    }

    fn decision(&self) -> Option<&Verified<Certificate>> {
        self.decision.as_ref()
    }
}

impl Instance {
    /// As leader: after a quorum's STOPDATA, propose the batch that they bind, if there is one.
    fn on_stop_data(&mut self, turn: &mut Turn, stop: StopData, batch: Option<Batch>) -> Result<(), Invalid> {
        if self.lead != Lead::Waiting || self.sync.iter().any(|other| other.signer == stop.signer) {
            return Ok(());
        }
        stop.verify(turn)?;
        let digest = batch.as_ref().map(Batch::digest);
        ensure(stop.ballot().map(|ballot| ballot.digest) == digest, "STOPDATA comes with another batch")?;
        self.sync.push(stop);
        if binding(&self.sync) == digest {
            self.bound = batch;
        }
        if self.sync.len() >= turn.members.quorum() {
            self.lead = Lead::Free;
            if let Some(batch) = self.bound.take().filter(|_| !planted!(BftSmartNoLock)) {
                self.propose(turn, batch);
            }
        }
        Ok(())
    }

    /// WRITE follows the proposal, ACCEPT a quorum of WRITE, and the decision a quorum of ACCEPT.
    fn vote(&mut self, turn: &mut Turn) {
        let quorum = turn.members.quorum();
        if turn.promise.votes.locked.is_none_or(|accepted| accepted.view < turn.slot.view)
            && let Some(written) = self.writes.certificate(quorum)
            && turn.promise.voted_now() == Some(written.ballot.digest)
        {
            turn.promise.votes.locked = Some(Mark::of(&written));
            turn.promise.votes.prepared = Some(written.into_inner());
        }
        let wrap = |vote: Vote| Consensus::BftSmart(BftSmart::Vote(vote));
        turn.cast(To::All, Phase::Prepare, turn.promise.votes.voted, wrap);
        turn.cast(To::All, Phase::Commit, turn.promise.votes.locked, wrap);
        self.decision = self.accepts.certificate(quorum);
    }
}

/// The batch that an earlier view may have decided.
fn binding(sync: &[StopData]) -> Option<Digest> {
    sync.iter().filter_map(StopData::ballot).max_by_key(|ballot| ballot.slot.view).map(|ballot| ballot.digest)
}

/// Accepts the first proposal of the view, if the leader was free to make it.
fn on_propose(turn: &mut Turn, batch: Batch, sync: &[StopData]) -> Result<(), Invalid> {
    // A correct leader sends no SYNC if it has restarted, or holds another certificate of the last round than we do.
    let unproven = sync.is_empty() && !turn.settled && !planted!(BftSmartNoLock);
    if turn.promise.voted_now().is_some() || unproven {
        return Ok(());
    }
    if !sync.is_empty() {
        check_quorum(turn.members, &sync.iter().map(|stop| stop.signer).collect::<Vec<_>>())?;
        sync.iter().try_for_each(|stop| stop.verify(turn))?;
    }
    let digest = batch.digest();
    match binding(sync).filter(|_| !planted!(BftSmartNoLock)) {
        Some(bound) => ensure(bound == digest, "a proposal ignores the batch that SYNC binds")?,
        None => turn.check_fresh(&batch)?,
    }
    turn.promise.vote_for(digest, batch);
    Ok(())
}

impl StopData {
    /// Reports `written` on entering `slot`.
    pub fn sign(network: &Network, key: &SecretKey, slot: Slot, written: Option<Certificate>) -> Self {
        let ballot = written.as_ref().map(|certificate| certificate.ballot);
        Self { signer: key.public(), slot, written, signature: network.sign(key, Purpose::StopData, &(slot, ballot)) }
    }

    fn ballot(&self) -> Option<Ballot> {
        self.written.as_ref().map(|certificate| certificate.ballot)
    }

    fn verify(&self, turn: &Turn) -> Result<(), Invalid> {
        ensure(self.slot == turn.slot, "STOPDATA is for another slot")?;
        turn.cx.network.verify(self.signer, Purpose::StopData, &(self.slot, self.ballot()), &self.signature)?;
        self.written.iter().try_for_each(|written| turn.check(written, &[Phase::Prepare], turn.members.quorum()))
    }
}
