//! Serves rounds and snapshots to those who may have them, and knows the learners among them.

use std::collections::BTreeMap;

use super::snapshot::Snapshot;
use super::throttle::{Costly, WorkQueue};
use crate::context::Context;
use crate::error::{Failure, at_most};
use crate::holdings::Holdings;
use crate::limits::{MAX_CLUSTERS, MAX_MEMBERS};
use crate::storage::StorageError;
use crate::wire::{Answer, Credential};
use crate::{Certified, ClusterId, Invalid, Peer, PublicKey, Round, Time};

const PAGE_BYTES: usize = 2 << 20;
const PAGE_BATCHES: usize = 512;
const MAX_SNAPSHOTS: usize = 16;
const MAX_LEARNERS: usize = 4 * MAX_MEMBERS;
/// After this many leader timeouts of silence, a peer's snapshot and its place in the log are let go.
const FORGOTTEN_AFTER: u32 = 10;
/// A snapshot keeps overwritten data on disk, so it goes after this many leader timeouts, and this many more for each
/// chunk, even if a peer still asks for it.
const SNAPSHOT_LIFE: (u32, u32) = (600, 2);

/// What one peer is catching up from.
struct Hold {
    round: Round,
    wants_snapshot: bool,
    used: Time,
}

#[derive(Default)]
pub(crate) struct Donor {
    learners: BTreeMap<PublicKey, (Credential, Time)>,
    holds: BTreeMap<PublicKey, Hold>,
    snapshots: BTreeMap<Round, (Snapshot, Time)>,
    queue: WorkQueue,
    /// The snapshot that was worked on last.
    hashed: Round,
}

impl Donor {
    /// Takes `from` as a learner, if its credential holds.
    pub fn admit(
        &mut self,
        cx: &Context,
        holdings: &Holdings,
        from: PublicKey,
        credential: Credential,
    ) -> Result<bool, Failure> {
        let known = self.learners.get(&from).is_some_and(|(known, _)| *known == credential);
        let holds = match (&credential, &holdings.ledger) {
            (Credential::Admission(admission), _) => {
                known.then_some(()).map_or_else(|| admission.verify(&cx.network), Ok)?;
                admission.member.key == from && admission.holds_in(holdings.newest())
            }
            (Credential::Charter(charter), Some(ledger)) => {
                known.then_some(()).map_or_else(|| charter.verify(&cx.network), Ok)?;
                let cluster = charter.membership.cluster;
                let is_new = ledger.directory().seat(cluster).is_none() && !ledger.has_retired(cluster)?;
                is_new && charter.membership.contains(from)
            }
            (Credential::Charter(_), None) => false,
        };
        self.learners.remove(&from);
        if holds && self.learners.len() < MAX_LEARNERS {
            self.learners.insert(from, (credential, cx.now));
        }
        Ok(self.is_learner(from))
    }

    pub fn is_learner(&self, key: PublicKey) -> bool {
        self.learners.contains_key(&key)
    }

    /// Queues a question until [`Donor::work`] has time for it.
    pub fn enqueue(&mut self, asker: Peer, question: Costly) -> Result<(), Invalid> {
        if let Costly::Rounds(tips) = &question {
            at_most(tips.len(), MAX_CLUSTERS, "the number of clusters in a question")?;
        }
        self.queue.push(asker, question);
        Ok(())
    }

    /// When [`Donor::work`] is due, if there is any.
    pub fn next_work(&self) -> Option<Time> {
        (self.is_hashing() || !self.queue.is_empty()).then(|| self.queue.resting_until())
    }

    /// Answers one question, or hashes one chunk.
    pub fn work(&mut self, cx: &Context, holdings: &mut Holdings) -> Result<Option<(Peer, Answer)>, StorageError> {
        Ok(match self.queue.begin(cx.now, self.is_hashing()) {
            Some((asker, Costly::Rounds(tips))) => Some((asker, self.rounds(cx, holdings, asker, &tips)?)),
            Some((asker, Costly::Chunk(round, index))) => Some((asker, self.chunk(cx, asker, round, index)?)),
            None => self.hash_next().map(|()| None)?,
        })
    }

    /// Notes the time, which tells how long the last piece of work took.
    pub fn on_clock(&mut self, cx: &Context, has_rounds: bool) {
        self.queue.end(cx.now, has_rounds, cx.config.grace());
    }

    /// A page of the batches after `tips`, round by round, so that the asker can execute as it goes.
    fn rounds(
        &mut self,
        cx: &Context,
        holdings: &mut Holdings,
        asker: Peer,
        tips: &[(ClusterId, Round)],
    ) -> Result<Answer, StorageError> {
        let journal = &mut holdings.journal;
        let Some(oldest) = tips.iter().map(|(_, tip)| *tip).min().filter(|oldest| *oldest >= journal.floor()) else {
            return Ok(Answer::Rounds(Vec::new()));
        };
        self.holds.insert(asker.key(), Hold { round: oldest, wants_snapshot: false, used: cx.now });
        let supplies = |cluster: ClusterId| cluster == holdings.cluster || !planted!(NoLocalSupply);
        let wanted = |(round, cluster): &(Round, ClusterId)| {
            supplies(*cluster) && tips.iter().any(|(asked, tip)| asked == cluster && tip < round)
        };
        let places: Vec<(Round, ClusterId)> = journal.held_after(oldest).filter(wanted).take(PAGE_BATCHES).collect();
        let (mut page, mut bytes) = (Vec::<Certified>::new(), 0);
        for (round, cluster) in places {
            let certified = journal.certified(cluster, round)?;
            bytes += borsh::object_length(&certified).unwrap_or_default();
            page.extend(certified);
            if bytes >= PAGE_BYTES {
                break;
            }
        }
        Ok(Answer::Rounds(page))
    }

    /// The manifest of `round`. The first question starts the hashing.
    pub fn manifest(&mut self, cx: &Context, holdings: &Holdings, asker: Peer, round: Round) -> Answer {
        if holdings.executed().is_some_and(|executed| executed < round) {
            return Answer::Preparing(round);
        }
        // Each key pins one snapshot, so asking for another lets go of the last.
        self.holds.insert(asker.key(), Hold { round, wants_snapshot: true, used: cx.now });
        self.release_snapshots();
        // The faulty replicas of all other clusters together must not take every place.
        let is_foreign = holdings.is_replica(asker.key()) && !holdings.newest().contains(asker.key());
        let places = if is_foreign { MAX_SNAPSHOTS / 2 } else { MAX_SNAPSHOTS };
        if let Some(state) = holdings.recent.state(round).filter(|_| self.snapshots.len() < places) {
            let begin = || (Snapshot::new(round, state.clone(), cx.config.chunk_bytes), cx.now);
            self.snapshots.entry(round).or_insert_with(begin);
        }
        match self.snapshots.get(&round).map(|(snapshot, _)| snapshot.manifest()) {
            Some(Some(manifest)) => Answer::Manifest(manifest.clone()),
            Some(None) => Answer::Preparing(round),
            None => {
                self.holds.remove(&asker.key());
                Answer::NoSnapshot(round)
            }
        }
    }

    fn chunk(&mut self, cx: &Context, asker: Peer, round: Round, index: u32) -> Result<Answer, StorageError> {
        let Some(bytes) = self.snapshots.get(&round).map(|(snapshot, _)| snapshot.chunk(index)).transpose()?.flatten()
        else {
            return Ok(Answer::NoSnapshot(round));
        };
        self.holds.insert(asker.key(), Hold { round, wants_snapshot: true, used: cx.now });
        Ok(Answer::Chunk(round, index, bytes))
    }

    /// The oldest round that a peer is catching up from.
    pub fn held(&self) -> Option<Round> {
        self.holds.values().map(|hold| hold.round).min()
    }

    fn is_hashing(&self) -> bool {
        self.snapshots.values().any(|(snapshot, _)| snapshot.manifest().is_none())
    }

    /// Lets go of the snapshots, which are of a state that has turned out to be wrong.
    pub fn drop_snapshots(&mut self) {
        self.snapshots.clear();
    }

    /// Forgets peers that went silent, and snapshots that are too old.
    pub fn expire(&mut self, cx: &Context) {
        let is_recent = |time: Time| cx.now.since(time) < cx.config.leader_timeout * FORGOTTEN_AFTER;
        self.learners.retain(|_, (_, seen)| is_recent(*seen));
        self.holds.retain(|_, hold| is_recent(hold.used));
        self.release_snapshots();
        self.snapshots.retain(|_, (snapshot, made)| {
            let chunks = u32::try_from(snapshot.hashed()).unwrap_or(u32::MAX);
            let timeouts = SNAPSHOT_LIFE.1.saturating_mul(chunks).saturating_add(SNAPSHOT_LIFE.0);
            cx.now.since(*made) < cx.config.leader_timeout.saturating_mul(timeouts)
        });
    }

    /// Hashes one chunk of one snapshot, in turn.
    fn hash_next(&mut self) -> Result<(), StorageError> {
        let unfinished = self.snapshots.iter_mut().filter(|(_, (snapshot, _))| snapshot.manifest().is_none());
        let Some((round, (snapshot, _))) = unfinished.min_by_key(|(round, _)| **round <= self.hashed) else {
            return Ok(());
        };
        self.hashed = *round;
        snapshot.hash_next()
    }

    fn release_snapshots(&mut self) {
        self.snapshots.retain(|round, _| self.holds.values().any(|hold| hold.wants_snapshot && hold.round == *round));
    }
}
