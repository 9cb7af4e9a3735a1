//! A replica's log, the certified batches that wait, and the executed state.
//!
//! The order of writes is what makes a crash safe. A round is synced in the log before the store may make it
//! durable, so a crash never leaves the store ahead of the log. The store is synced before the log is cut, so the log always bridges the gap.

mod blocks;
mod forks;
mod members;

use std::collections::BTreeMap;

use bytes::Bytes;

use super::compaction::{self, Retention};
use super::epoch_store::EpochStore;
use super::journal::{Journal, Replayed};
use super::known_clusters::KnownClusters;
use super::{Log, StorageError, Store, WriteSet, keys};
use crate::codec::encode;
use crate::execution::{Executed, Executor, RecentStates, UNSEATED};
use crate::inter_cluster::{ClusterQueue, PendingBatches};
use crate::node::Context;
use crate::ordering::SafetyState;
use crate::{Application, CertifiedBatch, ChangeRequest, ClusterId, Enrollment, Fork};
use crate::{Phase, PublicKey, Round, Time, Verified, Version};

/// About what the writes of one operation take in memory, beside its own bytes.
const OPERATION_BYTES: usize = 512;

pub(crate) struct ReplicaState {
    me: PublicKey,
    cluster: ClusterId,
    journal: Journal,
    batches: PendingBatches,
    store: Box<dyn Store>,
    application: Box<dyn Application>,
    /// `None` until a learner's first snapshot is whole, and while a laggard's is being installed.
    executor: Option<Executor>,
    recent: RecentStates,
    epochs: EpochStore,
    /// The cluster that a new cluster learns from.
    sponsor: Option<EpochStore>,
    known: KnownClusters,
    forks: BTreeMap<ClusterId, Fork>,
    /// The floor at which the log is cut once the store has synced.
    cutting: Option<Round>,
    /// Whether the store keeps a round in memory whose commit proof may not be synced.
    is_store_ahead: bool,
}

fn floor_entry(floor: Round) -> (Bytes, Option<Bytes>) {
    (Bytes::from_static(keys::FLOOR), Some(encode(&floor).into()))
}

impl ReplicaState {
    /// Opens the store, and founds it at a founder's first start. The log is still to be replayed.
    pub fn open(
        cx: &Context,
        enrollment: Enrollment,
        log: Box<dyn Log>,
        mut store: Box<dyn Store>,
        application: Box<dyn Application>,
    ) -> Result<Self, StorageError> {
        let floor: Option<Round> = keys::load(&*store.freeze(), keys::FLOOR)?;
        let mut journal = Journal::new(log, floor.unwrap_or_default());
        journal.require_version(enrollment.lineage.genesis.version())?;
        if floor.is_none() && enrollment.is_founder() {
            let mut writes = Executor::founding_state(&enrollment.lineage.genesis);
            writes.extend([floor_entry(Round(0))]);
            store.apply(writes)?;
        }
        let epochs = EpochStore::open(&cx.network, enrollment.lineage, &mut *store)?;
        let sponsor =
            enrollment.sponsor.map(|lineage| EpochStore::open(&cx.network, lineage, &mut *store)).transpose()?;
        let mut state = Self {
            known: KnownClusters::open(&*store.freeze())?,
            forks: forks::load(&*store.freeze())?,
            me: cx.me,
            cluster: epochs.newest().cluster,
            journal,
            batches: PendingBatches::default(),
            store,
            application,
            executor: None,
            recent: RecentStates::default(),
            epochs,
            sponsor,
            cutting: None,
            is_store_ahead: false,
        };
        state.load(cx)?;
        Ok(state)
    }

    fn load(&mut self, cx: &Context) -> Result<(), StorageError> {
        self.executor = Executor::open(&self.epochs.root().genesis, &*self.store, &mut *self.application)?;
        self.forks.keys().for_each(|cluster| self.batches.notes_mut().on_fork(*cluster));
        self.note_state(cx, 0)
    }

    fn note_state(&mut self, cx: &Context, written: usize) -> Result<(), StorageError> {
        if self.has_eras() {
            self.sync_executed()?;
        }
        if let Some(executor) = &self.executor {
            self.batches.follow(cx.now, executor);
            if executor.eras().is_some() {
                self.known.follow(&mut *self.store, executor.directory())?;
            }
            self.recent.push(cx.now, executor.round(), executor.digest(), executor.state().clone(), written);
            // A learner was not asked for its consent.
            self.journal.require_version(executor.schedule().target)?;
        }
        Ok(())
    }

    pub fn cluster(&self) -> ClusterId {
        self.cluster
    }

    pub fn journal(&self) -> &Journal {
        &self.journal
    }

    pub fn batches(&self) -> &PendingBatches {
        &self.batches
    }

    pub fn executor(&self) -> Option<&Executor> {
        self.executor.as_ref()
    }

    pub fn recent(&self) -> &RecentStates {
        &self.recent
    }

    /// The epochs of our own cluster.
    pub fn epochs(&self) -> &EpochStore {
        &self.epochs
    }

    pub fn application(&self) -> &dyn Application {
        &*self.application
    }

    /// The store, for a snapshot to be written into after [`ReplicaState::abandon_state`].
    pub fn store_mut(&mut self) -> &mut dyn Store {
        &mut *self.store
    }

    pub fn store_bytes(&self) -> Option<u64> {
        self.store.disk_bytes()
    }

    pub fn executed(&self) -> Option<Round> {
        self.executor.as_ref().map(Executor::round)
    }

    pub fn own_queue(&self) -> Option<&ClusterQueue> {
        self.batches.get(self.cluster)
    }

    /// The version of the next round to execute.
    pub fn version(&self) -> Version {
        self.executor.as_ref().map_or(Version::V1, Executor::version)
    }

    pub fn logged_batch(&mut self, cluster: ClusterId, round: Round) -> Result<Option<CertifiedBatch>, StorageError> {
        self.journal.certified(cluster, round)
    }

    /// Reads the next record of a log that was just opened.
    pub fn replay(&mut self) -> Result<Option<Replayed>, StorageError> {
        self.journal.replay()
    }

    /// The votes that replay found.
    pub fn logged_safety_state(&mut self) -> Result<SafetyState, StorageError> {
        self.journal.safety(self.cluster)
    }

    pub fn record_safety_state(&mut self, safety: &SafetyState) -> Result<(), StorageError> {
        self.journal.record_safety_state(safety)
    }

    pub fn record_request(&mut self, request: &ChangeRequest) -> Result<(), StorageError> {
        self.journal.record_request(request)
    }

    /// Makes the next messages wait for a real sync, as those behind a vote do.
    pub fn require_sync(&mut self) -> Result<(), StorageError> {
        self.journal.require_sync()
    }

    /// Syncs the log if a waiting message depends on it.
    pub fn sync_votes(&mut self) -> Result<(), StorageError> {
        self.journal.sync_votes()
    }

    /// Makes the disk refuse every release that lacks `version`.
    pub fn require_version(&mut self, version: Version) -> Result<(), StorageError> {
        self.journal.require_version(version)
    }

    /// Gives the application the time, and returns its notice.
    pub fn tick_application(&mut self, now: Time, stalled: bool) -> Option<Bytes> {
        self.executor.as_ref().and_then(|_| self.application.tick(now, stalled))
    }

    /// Lets go of all states but the last, which no read can be waiting for during recovery.
    pub fn forget_recent(&mut self) {
        self.recent.keep_last();
    }

    /// Whether the state says that eras have begun or will begin.
    pub fn has_eras(&self) -> bool {
        self.executor().is_some_and(|executor| executor.eras().is_some())
    }

    /// Whether our cluster's next block belongs to an era.
    pub fn writes_notes(&self) -> bool {
        let Some((executor, queue)) = self.executor().zip(self.own_queue()) else {
            return false;
        };
        let first = executor.directory().seat(self.cluster).map_or(UNSEATED, |entry| entry.first);
        executor.eras().is_some_and(|eras| first >= eras.first || queue.tip.next() >= eras.first)
    }

    /// A number that this replica has never used before, whatever crashes came between.
    pub fn next_incarnation(&mut self) -> Result<u64, StorageError> {
        self.sync_executed()?;
        let last: u64 = keys::load(&*self.store.freeze(), keys::INCARNATION)?.unwrap_or_default();
        let next = last + u64::from(!planted!(NonceRepeats));
        self.store.apply(WriteSet::from([(Bytes::from_static(keys::INCARNATION), Some(encode(&next).into()))]))?;
        self.store.sync().map(|()| next)
    }

    pub fn can_execute(&self, now: Time) -> bool {
        self.batches.next_round(now).is_some() && !self.is_removed()
    }

    /// Executes the next round, if all of it is here.
    pub fn execute(&mut self, cx: &Context) -> Result<Option<Executed>, StorageError> {
        let is_member = self.voting_membership().is_some();
        let round = self.batches.next_round(cx.now).filter(|_| !self.is_removed());
        let Some((round, executor)) = round.zip(self.executor.as_mut()) else {
            return Ok(None);
        };
        // Every member has synced such a batch with its fast vote. If a crash takes every copy of the proof, the locks
        // make the cluster decide the batch again. So the proof can share the next vote's sync.
        let is_locked_on = |it: &&Verified<CertifiedBatch>| {
            it.batch.cluster == self.cluster && it.seal.commit.ballot.phase == Phase::Fast
        };
        let may_defer = is_member && round.batches.iter().all(is_locked_on) && !round.batches.is_empty();
        self.is_store_ahead = may_defer && (planted!(StoreOvertakesLog) || self.store.keep_in_memory());
        if !self.is_store_ahead {
            self.journal.sync()?;
        }
        let executed = executor.execute_in(round.entry, &mut *self.store, &mut *self.application, &round.batches)?;
        let bytes: usize = round.batches.iter().map(|certified| certified.batch.size()).sum();
        self.note_state(cx, bytes + executed.operations * OPERATION_BYTES)?;
        Ok(Some(executed))
    }

    /// Syncs the proofs of the executed rounds. This must come before any other write to the store.
    fn sync_executed(&mut self) -> Result<(), StorageError> {
        if std::mem::take(&mut self.is_store_ahead) { self.journal.sync() } else { Ok(()) }
    }

    /// Cuts the log if it has outgrown its allowance. `held` is the oldest round that a peer still catches up from.
    ///
    /// The rounds go on while the store syncs. All replicas reach this point together, so a wait would stop the
    /// cluster.
    pub fn trim(&mut self, cx: &Context, held: Option<Round>) -> Result<(), StorageError> {
        self.sync_executed()?;
        self.recent.expire(cx.now, 2 * cx.config.leader_timeout);
        if self.store.reclaim()?
            && let Some(executor) = &mut self.executor
        {
            // On an idle network no later state would take this one's place.
            executor.refreeze(&*self.store);
            self.recent.replace_last(executor.state().clone());
        }
        let idle_for = self.recent.unchanged_for(cx.now);
        let retention = Retention::of(&cx.config, held, idle_for, &*self.store);
        if self.cutting.is_none()
            && let Some(floor) = compaction::next_floor(&self.journal, &retention, self.executed(), cx.window)
        {
            self.store.apply(WriteSet::from([floor_entry(floor)]))?;
            self.store.start_sync()?;
            self.cutting = Some(floor);
        }
        if let Some(floor) = self.cutting
            && self.store.poll_sync()?
        {
            self.cutting = None;
            self.journal.cut(floor, |cluster| self.known.get(cluster).is_some())?;
        }
        Ok(())
    }

    fn cut_now(&mut self, floor: Round) -> Result<(), StorageError> {
        self.cutting = None;
        self.store.sync()?;
        self.journal.cut(floor, |cluster| self.known.get(cluster).is_some())
    }

    /// Gives up the state, which a snapshot is to overwrite. The votes in the log stay.
    pub fn abandon_state(&mut self) -> Result<(), StorageError> {
        self.sync_executed()?;
        // The next snapshot is chosen by the log's floor, which therefore must not rise behind its back.
        self.cutting.map_or(Ok(()), |floor| self.cut_now(floor))?;
        (self.executor, self.batches, self.recent) = Default::default();
        self.store.apply(WriteSet::from([(Bytes::from_static(keys::HEAD), None)]))
    }

    /// Makes the installed snapshot of `round` the state, by writing its `head` last.
    pub fn adopt_snapshot(&mut self, cx: &Context, round: Round, head: Bytes) -> Result<(), StorageError> {
        self.store.apply(WriteSet::from([(Bytes::from_static(keys::HEAD), Some(head)), floor_entry(round)]))?;
        self.cut_now(round)?;
        self.load(cx)
    }
}
