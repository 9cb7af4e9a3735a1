//! What ordering and BRD see of their replica during one slot.

use crate::node::Context;
use crate::ordering::Mempool;
use crate::ordering::{SafetyState, VotedValue};
use crate::types::error::ensure;
use crate::wire::Consensus;
use crate::{Batch, Certificate, Invalid, Membership, Phase, PublicKey, Slot, Vote, VoteData};

/// Who gets a message. A replica that is among them handles its own copy like any other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum To {
    Leader,
    All,
}

/// What a replica has sent in one slot. It is kept to be sent again if the slot takes long.
#[derive(Debug, Default)]
pub(crate) struct Outbox {
    pub messages: Vec<(To, Consensus)>,
    phases: Vec<Phase>,
}

pub(crate) struct SlotContext<'a> {
    pub replica: &'a Context,
    pub members: &'a Membership,
    pub slot: Slot,
    /// Whether no earlier view can have prepared anything in this round, so that the leader needs no reports.
    /// That holds in view 0, and when this view decided the round before: a quorum entered the view before it
    /// opened this round.
    pub settled: bool,
    pub safety: &'a mut SafetyState,
    pub mempool: &'a Mempool,
    pub outbox: &'a mut Outbox,
}

impl SlotContext<'_> {
    pub fn leader(&self) -> PublicKey {
        self.members.leader(self.slot.view).key
    }

    pub fn leads(&self) -> bool {
        self.leader() == self.replica.me
    }

    pub fn send(&mut self, to: To, message: Consensus) {
        self.outbox.messages.push((to, message));
    }

    /// Casts the vote that `voted` stands for, if it is of this view and not yet cast. Votes are only ever made
    /// this way, from the safety state, so none can leave that the log does not hold.
    pub fn cast(&mut self, to: To, phase: Phase, voted: Option<VotedValue>, wrap: impl Fn(Vote) -> Consensus) {
        if let Some(VotedValue { view, digest }) = voted
            && view == self.slot.view
            && !self.outbox.phases.contains(&phase)
        {
            self.outbox.phases.push(phase);
            self.send(to, wrap(self.replica.vote(VoteData { slot: self.slot, phase, digest })));
        }
    }

    /// Counts a vote of this slot.
    pub fn count(
        &self,
        tally: &mut crate::types::certificate::Tally,
        from: PublicKey,
        vote: Vote,
    ) -> Result<(), Invalid> {
        ensure(vote.ballot.slot == self.slot, "a vote is for another slot than its envelope")?;
        tally.add(&self.replica.network, self.members, self.replica.me, from, vote)
    }

    /// Checks that `threshold` members voted in one of `phases` of this round, in this view or an earlier one.
    pub fn check(&self, certificate: &Certificate, phases: &[Phase], threshold: usize) -> Result<(), Invalid> {
        let VoteData { slot, phase, .. } = certificate.ballot;
        if slot.round != self.slot.round || slot.view > self.slot.view || !phases.contains(&phase) {
            return Err(Invalid::Certificate("for another round, view or phase"));
        }
        certificate.verify(&self.replica.network, self.members, threshold)
    }

    /// Checks a batch, whether or not a certificate is for it. This depends on signatures alone, never on executed
    /// state, so all correct members agree on it however far each has executed.
    pub fn check_batch(&self, batch: &Batch) -> Result<(), Invalid> {
        ensure((batch.cluster, batch.round) == (self.slot.cluster, self.slot.round), "a batch is for another round")?;
        batch.verify(&self.replica.network, |bundle| self.mempool.holds_identical(bundle))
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
