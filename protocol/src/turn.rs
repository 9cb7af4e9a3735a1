//! What ordering and BRD see of their replica during one slot.

use crate::context::Context;
use crate::error::{at_most, ensure};
use crate::limits::MAX_BATCH_BYTES;
use crate::pool::Pool;
use crate::promise::{Mark, Promise};
use crate::wire::Consensus;
use crate::{Ballot, Batch, Certificate, Invalid, Membership, Phase, PublicKey, Slot, Vote};

/// Who gets a message. A replica that is among them handles its own copy like any other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum To {
    Leader,
    All,
}

/// What a replica has said in one slot. It is kept to be said again if the slot drags on.
#[derive(Debug, Default)]
pub(crate) struct Said {
    pub messages: Vec<(To, Consensus)>,
    phases: Vec<Phase>,
}

pub(crate) struct Turn<'a> {
    pub cx: &'a Context,
    pub members: &'a Membership,
    pub slot: Slot,
    /// Whether no earlier view can have prepared anything in this round, so that the leader needs no reports.
    /// That holds in view 0, and when this view decided the round before: a quorum entered the view before it
    /// opened this round.
    pub settled: bool,
    pub promise: &'a mut Promise,
    pub pool: &'a Pool,
    pub said: &'a mut Said,
}

impl Turn<'_> {
    pub fn leader(&self) -> PublicKey {
        self.members.leader(self.slot.view).key
    }

    pub fn leads(&self) -> bool {
        self.leader() == self.cx.me
    }

    pub fn say(&mut self, to: To, message: Consensus) {
        self.said.messages.push((to, message));
    }

    /// Casts the vote that `promised` stands for, if it is of this view and not yet cast. Votes are only ever made
    /// this way, from the promise, so none can leave that the log does not hold.
    pub fn cast(&mut self, to: To, phase: Phase, promised: Option<Mark>, wrap: impl Fn(Vote) -> Consensus) {
        if let Some(Mark { view, digest }) = promised
            && view == self.slot.view
            && !self.said.phases.contains(&phase)
        {
            self.said.phases.push(phase);
            self.say(to, wrap(self.cx.vote(Ballot { slot: self.slot, phase, digest })));
        }
    }

    /// Counts a vote of this slot.
    pub fn count(&self, tally: &mut crate::certificate::Tally, from: PublicKey, vote: Vote) -> Result<(), Invalid> {
        ensure(vote.ballot.slot == self.slot, "a vote is for another slot than its envelope")?;
        tally.add(&self.cx.network, self.members, self.cx.me, from, vote)
    }

    /// Checks that `threshold` members voted in one of `phases` of this round, in this view or an earlier one.
    pub fn check(&self, certificate: &Certificate, phases: &[Phase], threshold: usize) -> Result<(), Invalid> {
        let Ballot { slot, phase, .. } = certificate.ballot;
        if slot.round != self.slot.round || slot.view > self.slot.view || !phases.contains(&phase) {
            return Err(Invalid::Certificate("for another round, view or phase"));
        }
        certificate.verify(&self.cx.network, self.members, threshold)
    }

    /// Checks a batch that no quorum has vouched for. This depends on signatures alone, never on executed state,
    /// so all correct members agree on it however far each has executed.
    pub fn check_fresh(&self, batch: &Batch) -> Result<(), Invalid> {
        ensure((batch.cluster, batch.round) == (self.slot.cluster, self.slot.round), "a batch is for another round")?;
        at_most(batch.size(), MAX_BATCH_BYTES, "a batch's size")?;
        let mut unchecked = batch.bundles.iter().filter(|bundle| !self.pool.vouches_for(bundle));
        unchecked.try_for_each(|bundle| bundle.verify(&self.cx.network))
    }
}

/// Checks that `signers` are a quorum of distinct members.
pub(crate) fn check_quorum(members: &Membership, signers: &[PublicKey]) -> Result<(), Invalid> {
    let distinct = members.keys().filter(|key| signers.contains(key)).count();
    if distinct == signers.len() && distinct >= members.quorum() {
        Ok(())
    } else {
        Err(Invalid::Certificate("repeated, unknown or too few reports"))
    }
}
