//! Basic HotStuff (Yin et al., Algorithm 2), for one round.
//!
//! ```text
//! leader    PREPARE(batch)      PRE-COMMIT(qc)      COMMIT(qc)      DECIDE(qc)
//! replica          \ vote /            \ vote /        \ lock, vote /
//! ```
//!
//! The leader stays for as long as it is trusted, so NEW-VIEW is sent only when the view changes. A round has one
//! decision, so "extends the locked node" is "is the locked batch".

use std::collections::{BTreeMap, BTreeSet};

use super::{Lead, Ordering, proposed_before};
use crate::certificate::Tally;
use crate::error::ensure;
use crate::promise::Mark;
use crate::turn::{To, Turn};
use crate::wire::{Consensus, HotStuff, Prepared};
use crate::{Batch, Certificate, Invalid, Phase, PublicKey, Verified, Vote};

/// A pre-commit quorum implies a prepare quorum, so either can justify a proposal.
const PREPARING: &[Phase] = &[Phase::Prepare, Phase::PreCommit];
const PHASES: &[Phase] = &[Phase::Prepare, Phase::PreCommit, Phase::Commit];

#[derive(Default)]
pub(super) struct Instance {
    lead: Lead,
    /// As leader: who sent NEW-VIEW, and `highQC` among them.
    reported: BTreeSet<PublicKey>,
    high: Option<Prepared>,
    /// As leader: the votes, and the phases whose certificate is out.
    tallies: BTreeMap<Phase, Tally>,
    announced: BTreeSet<Phase>,
    /// The leader's certificate of the latest phase.
    latest: Option<Verified<Certificate>>,
}

impl Ordering for Instance {
    fn enter(&mut self, turn: &mut Turn) {
        self.high = turn.promise.prepared();
        if let Some(batch) = proposed_before(turn) {
            self.propose(turn, batch);
        } else if !turn.settled {
            turn.say(To::Leader, Consensus::HotStuff(HotStuff::NewView(self.high.clone())));
        } else if turn.leads() {
            self.lead = Lead::Free;
        }
        self.vote(turn);
    }

    fn handle(&mut self, turn: &mut Turn, from: PublicKey, message: Consensus) -> Result<(), Invalid> {
        let Consensus::HotStuff(message) = message else {
            return Err(Invalid::Rule("this cluster orders by HotStuff"));
        };
        let from_leader = from == turn.leader();
        match message {
            HotStuff::NewView(prepared) if turn.leads() => self.on_new_view(turn, from, prepared)?,
            HotStuff::Vote(vote) if turn.leads() => self.on_vote(turn, from, vote)?,
            HotStuff::Prepare(batch, justify) if from_leader => on_prepare(turn, batch, justify)?,
            HotStuff::Quorum(certificate) if from_leader => self.on_quorum(turn, certificate)?,
            _ => return Err(Invalid::Rule("a HotStuff message is neither from nor for the leader")),
        }
        self.vote(turn);
        Ok(())
    }

    fn wants_batch(&self) -> bool {
        self.lead == Lead::Free
    }

    fn propose(&mut self, turn: &mut Turn, batch: Batch) {
        self.lead = Lead::Proposed;
        let justify = self.high.take().filter(|high| high.batch == batch).map(|high| high.certificate);
        turn.say(To::All, Consensus::HotStuff(HotStuff::Prepare(batch, justify)));
    }

    fn decision(&self) -> Option<&Verified<Certificate>> {
        self.latest.as_ref().filter(|certificate| certificate.ballot.phase == Phase::Commit)
    }
}

impl Instance {
    /// As leader: after a quorum's NEW-VIEW, propose the highest prepared batch, if there is one.
    fn on_new_view(&mut self, turn: &mut Turn, from: PublicKey, prepared: Option<Prepared>) -> Result<(), Invalid> {
        if self.lead != Lead::Waiting {
            return Ok(());
        }
        if let Some(prepared) = prepared {
            check_justification(turn, &prepared.certificate, &prepared.batch)?;
            let view = |prepared: &Prepared| prepared.certificate.ballot.slot.view;
            if self.high.as_ref().is_none_or(|high| view(high) < view(&prepared)) {
                self.high = Some(prepared);
            }
        }
        self.reported.insert(from);
        if self.reported.len() >= turn.members.quorum() {
            self.lead = Lead::Free;
            if let Some(high) = &self.high {
                self.propose(turn, high.batch.clone());
            }
        }
        Ok(())
    }

    /// As leader: a quorum's votes in one phase start the next.
    fn on_vote(&mut self, turn: &mut Turn, from: PublicKey, vote: Vote) -> Result<(), Invalid> {
        let phase = vote.ballot.phase;
        ensure(PHASES.contains(&phase), "HotStuff has no such phase")?;
        let tally = self.tallies.entry(phase).or_default();
        turn.count(tally, from, vote)?;
        if let Some(certificate) = tally.certificate(turn.members.quorum())
            && self.announced.insert(phase)
        {
            turn.say(To::All, Consensus::HotStuff(HotStuff::Quorum(certificate.into_inner())));
        }
        Ok(())
    }

    fn on_quorum(&mut self, turn: &Turn, certificate: Certificate) -> Result<(), Invalid> {
        ensure(certificate.ballot.slot == turn.slot, "a certificate is for another slot than its envelope")?;
        if self.latest.as_ref().is_none_or(|latest| latest.ballot.phase < certificate.ballot.phase) {
            // The leader made it from votes that it has just checked.
            if !turn.leads() {
                turn.check(&certificate, PHASES, turn.members.quorum())?;
            }
            self.latest = Some(Verified::trust(certificate));
        }
        Ok(())
    }

    /// Promises what the leader's latest certificate allows, and votes for all that is promised.
    fn vote(&self, turn: &mut Turn) {
        if let Some(latest) = &self.latest
            && turn.promise.voted_now() == Some(latest.ballot.digest)
            && latest.ballot.phase != Phase::Commit
        {
            let votes = &mut turn.promise.votes;
            if votes.prepared.as_ref().map(Mark::of) != Some(Mark::of(latest)) {
                votes.prepared = Some(latest.clone().into_inner());
            }
            if latest.ballot.phase == Phase::PreCommit {
                votes.locked = Some(Mark::of(latest));
            }
        }
        let wrap = |vote: Vote| Consensus::HotStuff(HotStuff::Vote(vote));
        turn.cast(To::Leader, Phase::Prepare, turn.promise.votes.voted, wrap);
        turn.cast(To::Leader, Phase::PreCommit, turn.promise.votes.prepared.as_ref().map(Mark::of), wrap);
        turn.cast(To::Leader, Phase::Commit, turn.promise.votes.locked, wrap);
    }
}

fn check_justification(turn: &Turn, certificate: &Certificate, batch: &Batch) -> Result<(), Invalid> {
    ensure(certificate.ballot.digest == batch.digest(), "a certificate is for another batch")?;
    turn.check(certificate, PREPARING, turn.members.quorum())
}

/// Accepts the first proposal of the view, if it is safe.
fn on_prepare(turn: &mut Turn, batch: Batch, justify: Option<Certificate>) -> Result<(), Invalid> {
    if turn.promise.voted_now().is_some() {
        return Ok(());
    }
    match &justify {
        Some(certificate) => check_justification(turn, certificate, &batch)?,
        None => turn.check_fresh(&batch)?,
    }
    // `safeNode`: it is the locked batch, or a quorum prepared it after we locked.
    let digest = batch.digest();
    let view = |certificate: &Certificate| certificate.ballot.slot.view;
    let justified = justify.as_ref().map(view);
    let safe = turn.promise.votes.locked.is_none_or(|lock| lock.digest == digest || justified > Some(lock.view));
    if safe || planted!(HotStuffNoLock) {
        // A leader that restarts proposes this batch again, and must still be able to justify it.
        if justified > turn.promise.votes.prepared.as_ref().map(view) {
            turn.promise.votes.prepared = justify;
        }
        turn.promise.vote_for(digest, batch);
    }
    Ok(())
}
