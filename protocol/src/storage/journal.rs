//! The log's records, and an index of the certified batches among them.
//!
//! The log holds this replica's votes, and recent rounds: those that the store may have lost in a crash,
//! and those that laggards may ask for.

use std::collections::BTreeMap;

use borsh::{BorshDeserialize, BorshSerialize};

use super::block_index::{BlockIndex, LoggedBlock};
use crate::codec::{decode, encode};
use crate::eras::{Era, Place};
use crate::ordering::{HardState, SafetyState};
use crate::storage::{Log, Position, StorageError};
use crate::{Batch, CertifiedBatch, ChangeRequest, ClusterId, CommitProof, Digest, Epoch, Round, Version};

/// The log is cut only behind rounds, so it must not grow without them.
const MAX_FILLERS: usize = 16;

#[derive(BorshSerialize, BorshDeserialize)]
enum Record {
    /// Written once, before the first record that names its digest.
    Batch(Digest, Batch),
    Proof(CommitProof),
    Votes(Box<HardState>),
    Request(ChangeRequest),
    /// From version 2. Votes whose `is_fast` is set.
    FastVotes(Box<HardState>),
}

impl Record {
    fn of_votes(votes: &HardState) -> Self {
        let is_fast = votes.is_fast && !planted!(FastVoteForgotten);
        (if is_fast { Self::FastVotes } else { Self::Votes })(Box::new(votes.clone()))
    }
}

/// What replay gives back.
pub(crate) enum Replayed {
    /// The journal holds this cluster's batch of this round, which comes before the first era.
    Certified(ClusterId, Round),
    /// Nothing for the caller.
    Other,
}

pub(crate) struct Journal {
    log: Box<dyn Log>,
    /// The rounds up to this one may be gone.
    floor: Round,
    certified: BlockIndex,
    /// Batches that no commit proof has claimed yet.
    uncertified: BTreeMap<(ClusterId, Round, Digest), (Position, Place)>,
    /// The last votes written.
    votes: HardState,
    /// The joins and leaves that were acknowledged, of the latest epoch that had any.
    requests: Vec<ChangeRequest>,
    /// The last record.
    end: Option<Position>,
    unsynced: bool,
    /// Whether a message that is about to leave depends on an unsynced record.
    owed: bool,
    required: Version,
    /// How many records were written since the last certified batch only to have something to sync.
    fillers: usize,
}

impl Journal {
    pub(super) fn new(log: Box<dyn Log>, floor: Round) -> Self {
        let (certified, uncertified, votes, requests, required, end, unsynced, owed, fillers) = Default::default();
        Self { log, floor, certified, uncertified, votes, requests, required, end, unsynced, owed, fillers }
    }

    /// Reads the next record of a log that was just opened.
    pub(super) fn replay(&mut self) -> Result<Option<Replayed>, StorageError> {
        let Some(position) = self.log.next(self.end)? else {
            return Ok(None);
        };
        self.end = Some(position);
        Ok(Some(match self.read(position)? {
            Record::Batch(digest, batch) => {
                self.uncertified.insert((batch.cluster, batch.round, digest), (position, batch.place().0));
                Replayed::Other
            }
            Record::Proof(proof) if self.index(&proof, position).is_some_and(|place| place.era == Era(0)) => {
                Replayed::Certified(proof.header.cluster, proof.header.round)
            }
            Record::Proof(_) => Replayed::Other,
            Record::Votes(votes) => {
                self.votes = *votes;
                Replayed::Other
            }
            Record::FastVotes(votes) => {
                self.votes = HardState { is_fast: true, ..*votes };
                Replayed::Other
            }
            Record::Request(request) => {
                self.keep_request(request);
                Replayed::Other
            }
        }))
    }

    /// The votes that replay found, for a member of `cluster`.
    pub(super) fn safety(&mut self, cluster: ClusterId) -> Result<SafetyState, StorageError> {
        let votes = self.votes.clone();
        let prepared = votes.prepared.as_ref().map(|certificate| certificate.ballot.digest);
        let voted = votes.voted.map(|mark| mark.digest).filter(|digest| Some(*digest) != prepared);
        let mut batches = Vec::new();
        for digest in prepared.into_iter().chain(voted) {
            let certified = self.certified.get(cluster, votes.round).map(|block| block.batch);
            if let Some(position) = self.uncertified.get(&(cluster, votes.round, digest)).map(|it| it.0).or(certified) {
                batches.push(self.read_batch(position)?);
            }
        }
        Ok(SafetyState { votes, batches })
    }

    fn read(&mut self, position: Position) -> Result<Record, StorageError> {
        Ok(decode(&self.log.read(position)?)?)
    }

    fn read_batch(&mut self, position: Position) -> Result<(Digest, Batch), StorageError> {
        match self.read(position)? {
            Record::Batch(digest, batch) => Ok((digest, batch)),
            _ => Err(StorageError::Damaged("the log has another record where a batch was written".into())),
        }
    }

    fn append(&mut self, record: &Record) -> Result<Position, StorageError> {
        let position = self.log.append(&encode(record))?;
        (self.end, self.unsynced) = (Some(position), true);
        Ok(position)
    }

    fn append_batch(&mut self, digest: Digest, batch: &Batch) -> Result<(), StorageError> {
        let key = (batch.cluster, batch.round, digest);
        if !self.uncertified.contains_key(&key) && self.certified.get(batch.cluster, batch.round).is_none() {
            let position = self.append(&Record::Batch(digest, batch.clone()))?;
            self.uncertified.insert(key, (position, batch.place().0));
        }
        Ok(())
    }

    /// Indexes a commit proof if its batch is here, and forgets the batches that lost to it.
    fn index(&mut self, proof: &CommitProof, position: Position) -> Option<Place> {
        let (cluster, height, epoch) = (proof.header.cluster, proof.header.round, proof.commit.ballot.slot.epoch);
        let found = self.uncertified.get(&(cluster, height, proof.header.digest())).copied();
        self.uncertified.retain(|key, _| key.0 != cluster || key.1 > height);
        let (batch, place) = found.filter(|(_, place)| place.era > Era(0) || height > self.floor)?;
        self.certified
            .insert(cluster, LoggedBlock { height, place, epoch, decision: proof.decision(), batch, proof: position });
        Some(place)
    }

    pub(super) fn record_certified(&mut self, certified: &CertifiedBatch) -> Result<(), StorageError> {
        if self.certified.get(certified.batch.cluster, certified.batch.round).is_none() {
            self.append_batch(certified.seal.header.digest(), &certified.batch)?;
            let position = self.append(&Record::Proof(certified.seal.clone()))?;
            self.index(&certified.seal, position);
            self.fillers = 0;
        }
        Ok(())
    }

    /// Writes `safety` if it binds the replica to more than the last one did. Opening a round does not.
    pub(super) fn record_safety_state(&mut self, safety: &SafetyState) -> Result<(), StorageError> {
        let (new, old) = (&safety.votes, &self.votes);
        let has_voted = new.voted.is_some() || new.echoed.is_some() || new.valid.is_some();
        if new == old || (!has_voted && (new.epoch, new.view) == (old.epoch, old.view)) {
            return Ok(());
        }
        for (digest, batch) in &safety.batches {
            self.append_batch(*digest, batch)?;
        }
        // A round that takes many views must not fill the table with the batches of the failed ones.
        self.uncertified.retain(|(_, round, digest), _| *round != new.round || safety.batch(*digest).is_some());
        self.votes = new.clone();
        self.owed = true;
        self.append(&Record::of_votes(new)).map(drop)
    }

    /// Makes the next messages wait for a real sync, as those behind a vote do.
    pub(super) fn require_sync(&mut self) -> Result<(), StorageError> {
        if !self.unsynced && self.fillers < MAX_FILLERS {
            self.fillers += 1;
            self.append(&Record::of_votes(&self.votes))?;
        }
        self.owed = true;
        Ok(())
    }

    pub(super) fn record_request(&mut self, request: &ChangeRequest) -> Result<(), StorageError> {
        self.keep_request(request.clone());
        self.owed = true;
        self.append(&Record::Request(request.clone())).map(drop)
    }

    fn keep_request(&mut self, request: ChangeRequest) {
        self.requests.retain(|held| held.epoch == request.epoch && held.subject() != request.subject());
        self.requests.push(request);
    }

    pub fn requests(&self) -> &[ChangeRequest] {
        &self.requests
    }

    /// Syncs if a waiting message is a vote or an acknowledgement. Certified batches can wait: they prove themselves.
    pub(super) fn sync_votes(&mut self) -> Result<(), StorageError> {
        if self.owed && !planted!(NoSyncBeforeVote) { self.sync() } else { Ok(()) }
    }

    pub(super) fn sync(&mut self) -> Result<(), StorageError> {
        if self.unsynced {
            self.log.sync()?;
        }
        (self.unsynced, self.owed) = (false, false);
        Ok(())
    }

    /// Makes the disk refuse every release that lacks `version`.
    pub(super) fn require_version(&mut self, version: Version) -> Result<(), StorageError> {
        if version > self.required {
            self.log.require_version(version).map(|()| self.required = version)
        } else {
            Ok(())
        }
    }

    /// The last epoch that this replica entered as a voter.
    pub fn voting_epoch(&self) -> Epoch {
        self.votes.epoch
    }

    pub fn has_voted(&self) -> bool {
        self.votes.round > Round(0)
    }

    pub fn floor(&self) -> Round {
        self.floor
    }

    pub fn blocks(&self) -> &BlockIndex {
        &self.certified
    }

    pub(super) fn certified(
        &mut self,
        cluster: ClusterId,
        round: Round,
    ) -> Result<Option<CertifiedBatch>, StorageError> {
        let Some(entry) = self.certified.get(cluster, round) else {
            return Ok(None);
        };
        let Record::Proof(proof) = self.read(entry.proof)? else {
            return Err(StorageError::Damaged("the log has another record where a commit proof was written".into()));
        };
        Ok(Some(CertifiedBatch { batch: self.read_batch(entry.batch)?.1, seal: proof }))
    }

    /// The last round that has a batch before the newest `bytes` of the log.
    pub(super) fn round_before(&self, bytes: u64) -> Option<Round> {
        self.certified.round_before(Position(self.end?.0.saturating_sub(bytes)))
    }

    /// Drops the rounds up to `floor`, which a synced store must hold. What must stay and would pin an old part of the
    /// log is written again: the votes, the last block of a cluster that makes none, and a block that is long
    /// undecided.
    pub(super) fn cut(&mut self, floor: Round, is_known: impl Fn(ClusterId) -> bool) -> Result<(), StorageError> {
        self.floor = floor;
        for (cluster, block) in self.certified.cut(floor, is_known) {
            let (batch, proof) = (self.copy(block.batch)?, self.copy(block.proof)?);
            self.certified.insert(cluster, LoggedBlock { batch, proof, ..block });
        }
        let voted = self.votes.round;
        self.uncertified
            .retain(|(_, height, _), (_, at)| if at.era > Era(0) { *height == voted } else { *height > floor });
        let oldest = self.certified.positions().min();
        for (key, (position, place)) in self.uncertified.clone() {
            if place.era > Era(0) && Some(position) < oldest {
                let copy = self.copy(position)?;
                self.uncertified.insert(key, (copy, place));
            }
        }
        let votes = self.append(&Record::of_votes(&self.votes))?;
        for request in self.requests.clone() {
            self.append(&Record::Request(request))?;
        }
        self.sync()?;
        let batches = self.uncertified.values().map(|(position, _)| *position).chain(oldest);
        self.log.discard_before(batches.fold(votes, Position::min))
    }

    fn copy(&mut self, position: Position) -> Result<Position, StorageError> {
        let record = self.read(position)?;
        self.append(&record)
    }
}
