//! The log's records, and an index of the certified batches among them.
//!
//! The log holds this replica's votes, and recent rounds: those that the store may have lost in a crash,
//! and those that laggards may ask for.

use std::collections::BTreeMap;

use borsh::{BorshDeserialize, BorshSerialize};

use crate::codec::{decode, encode};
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
}

/// What replay gives back.
pub(crate) enum Replayed {
    /// The journal holds this cluster's certified batch of this round.
    Certified(ClusterId, Round),
    /// Nothing for the caller.
    Other,
}

#[derive(Clone, Copy)]
struct Entry {
    batch: Position,
    proof: Position,
}

pub(crate) struct Journal {
    log: Box<dyn Log>,
    /// The rounds up to this one may be gone.
    floor: Round,
    certified: BTreeMap<(Round, ClusterId), Entry>,
    /// Batches that no commit proof has claimed yet.
    uncertified: BTreeMap<(ClusterId, Round, Digest), Position>,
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
                self.uncertified.insert((batch.cluster, batch.round, digest), position);
                Replayed::Other
            }
            Record::Proof(proof) if self.index(&proof, position) => {
                Replayed::Certified(proof.header.cluster, proof.header.round)
            }
            Record::Proof(_) => Replayed::Other,
            Record::Votes(votes) => {
                self.votes = *votes;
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
            let sealed = self.certified.get(&(votes.round, cluster)).map(|entry| &entry.batch);
            if let Some(&position) = self.uncertified.get(&(cluster, votes.round, digest)).or(sealed) {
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
        if !self.uncertified.contains_key(&key) && !self.certified.contains_key(&(batch.round, batch.cluster)) {
            let position = self.append(&Record::Batch(digest, batch.clone()))?;
            self.uncertified.insert(key, position);
        }
        Ok(())
    }

    /// Indexes a commit proof if its batch is here, and forgets the batches that lost to it.
    fn index(&mut self, proof: &CommitProof, position: Position) -> bool {
        let (cluster, round) = (proof.header.cluster, proof.header.round);
        let batch = self.uncertified.get(&(cluster, round, proof.header.digest())).copied();
        self.uncertified.retain(|key, _| key.0 != cluster || key.1 > round);
        let entry = batch.filter(|_| round > self.floor).map(|batch| Entry { batch, proof: position });
        entry.map(|entry| self.certified.insert((round, cluster), entry)).is_some()
    }

    pub(super) fn record_certified(&mut self, certified: &CertifiedBatch) -> Result<(), StorageError> {
        if !self.holds(certified.batch.cluster, certified.batch.round) {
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
        self.append(&Record::Votes(Box::new(new.clone()))).map(drop)
    }

    /// Makes the next messages wait for a real sync, as those behind a vote do.
    pub(super) fn require_sync(&mut self) -> Result<(), StorageError> {
        if !self.unsynced && self.fillers < MAX_FILLERS {
            self.fillers += 1;
            self.append(&Record::Votes(Box::new(self.votes.clone())))?;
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

    /// Syncs if a waiting message is a vote or an acknowledgement. Certified batches alone can wait: they prove themselves.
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

    pub fn floor(&self) -> Round {
        self.floor
    }

    pub fn holds(&self, cluster: ClusterId, round: Round) -> bool {
        self.certified.contains_key(&(round, cluster))
    }

    /// Which certified batches there are after `round`, round by round.
    pub fn held_after(&self, round: Round) -> impl Iterator<Item = (Round, ClusterId)> + '_ {
        self.certified.range((round.next(), ClusterId(0))..).map(|(place, _)| *place)
    }

    pub(super) fn certified(
        &mut self,
        cluster: ClusterId,
        round: Round,
    ) -> Result<Option<CertifiedBatch>, StorageError> {
        let Some(entry) = self.certified.get(&(round, cluster)).copied() else {
            return Ok(None);
        };
        let Record::Proof(proof) = self.read(entry.proof)? else {
            return Err(StorageError::Damaged("the log has another record where a commit proof was written".into()));
        };
        Ok(Some(CertifiedBatch { batch: self.read_batch(entry.batch)?.1, seal: proof }))
    }

    /// The last round that has a batch before the newest `bytes` of the log.
    pub(super) fn round_before(&self, bytes: u64) -> Option<Round> {
        let start = self.end?.0.saturating_sub(bytes);
        self.certified.iter().take_while(|(_, entry)| entry.batch.0 < start).last().map(|((round, _), _)| *round)
    }

    /// Drops the rounds up to `floor`, which a synced store must hold, and keeps the votes.
    pub(super) fn cut(&mut self, floor: Round) -> Result<(), StorageError> {
        self.floor = floor;
        self.certified = self.certified.split_off(&(floor.next(), ClusterId(0)));
        self.uncertified.retain(|(_, round, _), _| *round > floor);
        let votes = self.append(&Record::Votes(Box::new(self.votes.clone())))?;
        for request in self.requests.clone() {
            self.append(&Record::Request(request))?;
        }
        self.sync()?;
        let batches = self.certified.values().map(|entry| entry.batch).chain(self.uncertified.values().copied());
        self.log.discard_before(batches.fold(votes, Position::min))
    }
}
