//! Serves rounds and snapshots to those who may have them.

use std::collections::BTreeMap;

use super::learners::Learners;
use super::snapshot::Snapshot;
use super::throttle::{Costly, WorkQueue};
use super::{ChunkResult, ChunkTask, heartbeat, pages};
use crate::limits::MAX_CLUSTERS;
use crate::node::{Context, Work};
use crate::ordering::Voter;
use crate::storage::{ReplicaState, StorageError};
use crate::types::error::{Failure, at_most};
use crate::wire::{SyncRequest, SyncResponse};
use crate::{Consent, Peer, PublicKey, Round, Time, Version};

const MAX_SNAPSHOTS: usize = 16;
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
pub(crate) struct SyncServer {
    pub learners: Learners,
    holds: BTreeMap<PublicKey, Hold>,
    snapshots: BTreeMap<Round, (Snapshot, Time)>,
    queue: WorkQueue,
    /// The snapshot that was worked on last.
    hashed: Round,
    /// Whether another thread reads a chunk. One piece of work runs at a time, wherever it runs.
    is_reading: bool,
    /// Whether the snapshots were dropped since that began.
    is_reading_stale: bool,
}

impl SyncServer {
    /// Answers a request, or queues it until [`SyncServer::work`] has time for it.
    pub fn on_request(
        &mut self,
        cx: &mut Context,
        state: &mut ReplicaState,
        voter: &Voter,
        asker: Peer,
        request: SyncRequest,
    ) -> Result<(), Failure> {
        let key = asker.key();
        let backs_up = state.executor().and_then(|executor| executor.rights(key)).is_some_and(|it| it.backs_up);
        let is_trusted = backs_up || state.is_replica(key) || self.learners.contains(state, key);
        let response = match request {
            SyncRequest::Beacon => SyncResponse::Beacon(heartbeat(state, voter)),
            SyncRequest::Charter => SyncResponse::Charter(Box::new(state.epochs().root().clone())),
            SyncRequest::Changes(from) => SyncResponse::Changes(state.epoch_changes(from)?),
            SyncRequest::Consent(_) if key != cx.network.authority => SyncResponse::Denied,
            SyncRequest::Consent(version) if version <= Version::LATEST => {
                state.require_version(version)?;
                SyncResponse::Consent(Consent::sign(&cx.network, &cx.key, version))
            }
            SyncRequest::Versions | SyncRequest::Consent(_) => {
                let running = state.executor().map(|executor| (executor.schedule(), executor.round()));
                SyncResponse::Versions { supported: Version::LATEST, running }
            }
            _ if !is_trusted => SyncResponse::Denied,
            SyncRequest::Manifest(round) => self.manifest(cx, state, asker, round),
            SyncRequest::Rounds(tips) => {
                at_most(tips.len(), MAX_CLUSTERS, "the number of clusters in a question")?;
                self.queue.push(asker, Costly::Rounds(tips));
                return Ok(());
            }
            SyncRequest::Blocks { executed, tips } => {
                at_most(tips.len(), MAX_CLUSTERS, "the number of clusters in a question")?;
                self.queue.push(asker, Costly::Blocks(executed, tips));
                return Ok(());
            }
            SyncRequest::Chunk(round, index) => {
                self.queue.push(asker, Costly::Chunk(round, index));
                return Ok(());
            }
        };
        cx.answer(asker, response);
        Ok(())
    }

    /// When [`SyncServer::work`] is due, if there is any.
    pub fn next_work(&self) -> Option<Time> {
        (!self.is_reading && (self.is_hashing() || !self.queue.is_empty())).then(|| self.queue.resting_until())
    }

    /// Answers one question, or hashes one chunk.
    pub fn work(
        &mut self,
        cx: &mut Context,
        state: &mut ReplicaState,
    ) -> Result<Option<(Peer, SyncResponse)>, StorageError> {
        Ok(match self.queue.begin(cx.now, self.is_hashing()) {
            Some((asker, Costly::Rounds(tips))) => {
                let oldest = tips.iter().map(|(_, tip)| *tip).min().unwrap_or_default();
                let tips = if self.hold(cx, state, asker, oldest) { &tips[..] } else { &[] };
                Some((asker, pages::rounds(state, tips)?))
            }
            Some((asker, Costly::Blocks(executed, tips))) => {
                let tips = if self.hold(cx, state, asker, executed.round) { &tips[..] } else { &[] };
                Some((asker, pages::blocks(state, executed, tips)?))
            }
            Some((asker, Costly::Chunk(round, index))) => match self.task(round, index, Some(asker)) {
                Some(task) => {
                    self.holds.insert(asker.key(), Hold { round, wants_snapshot: true, used: cx.now });
                    self.start(cx, task)?
                }
                None => Some((asker, SyncResponse::NoSnapshot(round))),
            },
            None => self.next_to_hash().map_or(Ok(None), |task| self.start(cx, task))?,
        })
    }

    fn task(&self, round: Round, index: u32, asker: Option<Peer>) -> Option<ChunkTask> {
        Some(ChunkTask { reader: self.snapshots.get(&round)?.0.reader(index as usize)?, round, index, asker })
    }

    fn start(&mut self, cx: &mut Context, task: ChunkTask) -> Result<Option<(Peer, SyncResponse)>, StorageError> {
        (self.is_reading, self.is_reading_stale) = (true, false);
        let Some(tasks) = &mut cx.tasks else { return Ok(self.finish(task.run()?)) };
        tasks.push(Work::Chunk(task));
        Ok(None)
    }

    /// Takes the result of reading a chunk, and returns the answer if a peer has asked for that chunk.
    pub fn finish(&mut self, result: ChunkResult) -> Option<(Peer, SyncResponse)> {
        self.is_reading = false;
        match result {
            _ if self.is_reading_stale => None,
            ChunkResult::Answer(asker, answer) => Some((asker, answer)),
            ChunkResult::Hashed { round, index, digest, next } => {
                // The snapshot may have been let go, and begun again.
                let (snapshot, _) = self.snapshots.get_mut(&round).filter(|(it, _)| it.hashed() == index as usize)?;
                snapshot.push(digest, next);
                None
            }
        }
    }

    /// Notes the time, which tells how long the last piece of work took.
    pub fn on_clock(&mut self, cx: &Context, has_rounds: bool) {
        self.queue.end(cx.now, has_rounds, cx.config.grace());
    }

    /// Keeps the log from `round` on for `asker`, and returns whether the log still reaches back that far.
    fn hold(&mut self, cx: &Context, state: &ReplicaState, asker: Peer, round: Round) -> bool {
        let reaches = round >= state.journal().floor();
        if reaches {
            self.holds.insert(asker.key(), Hold { round, wants_snapshot: false, used: cx.now });
        }
        reaches
    }

    /// The manifest of `round`. The first question starts the hashing.
    fn manifest(&mut self, cx: &Context, state: &ReplicaState, asker: Peer, round: Round) -> SyncResponse {
        if state.executed().is_some_and(|executed| executed < round) {
            return SyncResponse::Preparing(round);
        }
        // Each key pins one snapshot, so asking for another lets go of the last.
        self.holds.insert(asker.key(), Hold { round, wants_snapshot: true, used: cx.now });
        self.release_snapshots();
        // The faulty replicas of all other clusters together must not take every place.
        let is_foreign = state.is_replica(asker.key()) && !state.newest().contains(asker.key());
        let places = if is_foreign { MAX_SNAPSHOTS / 2 } else { MAX_SNAPSHOTS };
        if let Some(state) = state.recent().state(round).filter(|_| self.snapshots.len() < places) {
            let begin = || (Snapshot::new(round, state.clone(), cx.config.chunk_bytes), cx.now);
            self.snapshots.entry(round).or_insert_with(begin);
        }
        match self.snapshots.get(&round).map(|(snapshot, _)| snapshot.manifest()) {
            Some(Some(manifest)) => SyncResponse::Manifest(manifest.clone()),
            Some(None) => SyncResponse::Preparing(round),
            None => {
                self.holds.remove(&asker.key());
                SyncResponse::NoSnapshot(round)
            }
        }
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
        self.is_reading_stale = true;
    }

    /// Forgets peers that went silent, and snapshots that are too old.
    pub fn expire(&mut self, cx: &Context) {
        let is_recent = |time: Time| cx.now.since(time) < cx.config.leader_timeout * FORGOTTEN_AFTER;
        self.learners.retain(is_recent);
        self.holds.retain(|_, hold| is_recent(hold.used));
        self.release_snapshots();
        self.snapshots.retain(|_, (snapshot, made)| {
            let chunks = u32::try_from(snapshot.hashed()).unwrap_or(u32::MAX);
            let timeouts = SNAPSHOT_LIFE.1.saturating_mul(chunks).saturating_add(SNAPSHOT_LIFE.0);
            cx.now.since(*made) < cx.config.leader_timeout.saturating_mul(timeouts)
        });
    }

    /// The unfinished snapshots take turns.
    fn next_to_hash(&mut self) -> Option<ChunkTask> {
        let unfinished = self.snapshots.iter().filter(|(_, (snapshot, _))| snapshot.manifest().is_none());
        let (round, (snapshot, _)) = unfinished.min_by_key(|(round, _)| **round <= self.hashed)?;
        self.hashed = *round;
        self.task(*round, u32::try_from(snapshot.hashed()).ok()?, None)
    }

    fn release_snapshots(&mut self) {
        self.snapshots.retain(|round, _| self.holds.values().any(|hold| hold.wants_snapshot && hold.round == *round));
    }
}
