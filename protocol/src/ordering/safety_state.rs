//! All that a replica's votes commit it to. It is synced before they leave, so a restart never contradicts them.

use borsh::{BorshDeserialize, BorshSerialize};

use crate::wire::Prepared;
use crate::{Batch, Certificate, ChangeSet, Digest, Epoch, Round, View};

/// A digest in a view.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) struct VotedValue {
    pub view: View,
    pub digest: Digest,
}

impl VotedValue {
    pub fn of(certificate: &Certificate) -> Self {
        Self { view: certificate.ballot.slot.view, digest: certificate.ballot.digest }
    }
}

/// The part that is written as one record. The batches that it names are records of their own.
#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) struct HardState {
    pub epoch: Epoch,
    /// It never votes in a lower view of this epoch.
    pub view: View,
    /// It never votes in a lower round. The fields below are about this one.
    pub round: Round,
    /// Its latest first-phase vote.
    pub voted: Option<VotedValue>,
    /// The highest first-phase quorum that it has acted on: HotStuff's `prepareQC`.
    pub prepared: Option<Certificate>,
    /// Its latest final vote: HotStuff's `lockedQC`.
    pub locked: Option<VotedValue>,
    /// Its latest Echo.
    pub echoed: Option<VotedValue>,
    /// BRD's `valid`: its latest Ready, with the votes that caused it.
    pub valid: Option<(Certificate, ChangeSet)>,
    /// Whether the fast path may have decided the batch of `voted`. The kind of the log record stores this.
    #[borsh(skip)]
    pub is_fast: bool,
}

/// A replica's votes, with the batches that it must be able to produce because of them.
#[derive(Debug, Default)]
pub(crate) struct SafetyState {
    pub votes: HardState,
    /// The batches of `voted` and `prepared`, so two at most.
    pub batches: Vec<(Digest, Batch)>,
}

impl SafetyState {
    /// Moves on to a later round, whose predecessors are certified so that their votes can be forgotten.
    pub fn open(&mut self, round: Round) {
        let HardState { epoch, view, .. } = self.votes;
        *self = Self { votes: HardState { epoch, view, round, ..HardState::default() }, batches: Vec::new() };
    }

    pub fn batch(&self, digest: Digest) -> Option<&Batch> {
        self.batches.iter().find(|(held, _)| *held == digest).map(|(_, batch)| batch)
    }

    /// What it voted for in the current view.
    pub fn voted_now(&self) -> Option<Digest> {
        self.votes.voted.filter(|voted| voted.view == self.votes.view).map(|voted| voted.digest)
    }

    /// The batch that this replica's fast vote may have helped to decide.
    pub fn fast_lock(&self) -> Option<Digest> {
        self.votes.voted.filter(|_| self.votes.is_fast).map(|voted| voted.digest)
    }

    pub fn prepared(&self) -> Option<Prepared> {
        let certificate = self.votes.prepared.clone()?;
        Some(Prepared { batch: self.batch(certificate.ballot.digest)?.clone(), certificate })
    }

    /// Records a first-phase vote for `batch`, the only one of this view.
    pub fn vote_for(&mut self, digest: Digest, batch: Batch) {
        self.votes.is_fast &= self.fast_lock() == Some(digest);
        let prepared = self.votes.prepared.as_ref().map(|certificate| certificate.ballot.digest);
        self.batches.retain(|(held, _)| Some(*held) == prepared && *held != digest);
        self.batches.push((digest, batch));
        self.votes.voted = Some(VotedValue { view: self.votes.view, digest });
    }

    /// The highest round that this replica's votes may have helped to certify.
    pub fn high(&self) -> Round {
        let has_committed = self.votes.locked.is_some() && !planted!(ReadsIgnoreVotes);
        let has_fast_vote = self.votes.is_fast && !planted!(ReadsIgnoreFastVotes);
        if has_committed || has_fast_vote { self.votes.round } else { self.votes.round.back(1) }
    }
}
