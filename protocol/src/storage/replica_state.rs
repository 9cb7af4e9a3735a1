//! A replica's log, the certified batches that wait, and the executed state.
//!
//! The order of writes is what makes a crash safe. A round is synced in the log before it executes, so the store
//! is never ahead of the log. The store is synced before the log is cut, so the log always bridges the gap.

use std::borrow::Cow;

use bytes::Bytes;

use super::block_index::LoggedBlock;
use super::compaction::{self, Retention};
use super::epoch_store::EpochStore;
use super::journal::{Journal, Replayed};
use super::known_clusters::{self, KnownClusters};
use super::{Log, StorageError, Store, WriteSet, keys};
use crate::codec::encode;
use crate::execution::{Executed, Executor, RecentStates, UNSEATED};
use crate::inter_cluster::{Appended, ClusterQueue, PendingBatches};
use crate::node::Context;
use crate::ordering::SafetyState;
use crate::types::error::Failure;
use crate::{Application, CertifiedBatch, ChangeRequest, ClusterId, CommitProof, Enrollment, Epoch, Membership};
use crate::{PublicKey, Round, Time, Verified, Version};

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
    /// The floor at which the log is cut once the store has synced.
    cutting: Option<Round>,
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
        };
        state.load(cx)?;
        Ok(state)
    }

    fn load(&mut self, cx: &Context) -> Result<(), StorageError> {
        self.executor = Executor::open(&self.epochs.root().genesis, &*self.store, &mut *self.application)?;
        self.note_state(cx, 0)
    }

    fn note_state(&mut self, cx: &Context, written: usize) -> Result<(), StorageError> {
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

    pub fn executed(&self) -> Option<Round> {
        self.executor.as_ref().map(Executor::round)
    }

    pub fn own_queue(&self) -> Option<&ClusterQueue> {
        self.batches.get(self.cluster)
    }

    /// The newest membership of our cluster that is proven, by the membership proof or by a snapshot.
    pub fn newest(&self) -> &Membership {
        newest_of(&self.batches, &self.epochs)
    }

    /// The newest membership of the sponsor.
    pub fn sponsors(&self) -> Option<&Membership> {
        self.sponsor.as_ref().map(|sponsor| newest_of(&self.batches, sponsor))
    }

    /// The members of our cluster's previous epoch, while this replica is in the newest one and has yet to take it up.
    /// A quorum of them certified the change, so they hold the state even if few members of the new epoch do. They are
    /// trusted for no longer, because the old epoch's `f` holds only until the new one has taken over.
    pub fn predecessors(&self) -> Option<&Membership> {
        let newest = self.newest();
        let is_behind = self.own_queue().is_none_or(|queue| queue.tip < self.epochs.since())
            && self.journal.voting_epoch() < newest.epoch;
        self.epochs.previous().filter(|_| is_behind && newest.contains(self.me) && !planted!(NoSnapshotFromLeavers))
    }

    /// The version of the next round to execute.
    pub fn version(&self) -> Version {
        self.executor.as_ref().map_or(Version::V1, |executor| executor.schedule().version_in(executor.round().next()))
    }

    /// Every membership that we know, the newest first.
    pub fn memberships(&self) -> impl Iterator<Item = &Membership> {
        let executed =
            self.executor.iter().flat_map(|executor| &executor.directory().seats).map(|seat| &seat.membership);
        let certified = self.batches.iter().map(|queue| &queue.membership);
        [self.newest()]
            .into_iter()
            .chain(certified)
            .chain(self.sponsors())
            .chain(executed)
            .chain(self.known.iter())
            .chain(self.predecessors())
    }

    pub fn is_replica(&self, key: PublicKey) -> bool {
        self.memberships().any(|members| members.contains(key))
    }

    /// Who signs our cluster's open round, if this replica is one of them.
    pub fn voting_membership(&self) -> Option<&Membership> {
        self.own_queue().map(|queue| &queue.membership).filter(|members| members.contains(self.me))
    }

    /// The state and the voters, if this replica is a member both of the open round and of the newest epoch.
    pub fn serving(&self) -> Option<(&Executor, &Membership)> {
        let serves = self.newest().contains(self.me) && !self.is_removed();
        self.executor().zip(self.voting_membership()).filter(|_| serves)
    }

    /// The clusters that a learner follows: its own, and the sponsor until its own takes part in rounds.
    pub fn sync_sources(&self) -> impl Iterator<Item = &Membership> {
        let entry = self.executor().and_then(|executor| executor.directory().seat(self.cluster));
        let has_started = entry.is_some_and(|entry| self.executed() >= Some(entry.first.back(1)));
        [self.newest()].into_iter().chain(self.sponsors().filter(|_| !has_started))
    }

    /// The epoch up to which this replica holds the changes of `cluster`, if it keeps them.
    pub fn proven_epoch(&self, cluster: ClusterId) -> Option<Epoch> {
        let mut known = [&self.epochs].into_iter().chain(&self.sponsor).map(EpochStore::newest);
        known.find(|members| members.cluster == cluster).or(self.known.get(cluster)).map(|members| members.epoch)
    }

    /// A page of the proofs that ended our cluster's epoch `from` and those after it.
    pub fn epoch_changes(&self, from: Epoch) -> Result<Vec<CommitProof>, StorageError> {
        self.epochs.page(&*self.store.freeze(), from)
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

    /// The newest proven membership of each cluster. There are none until eras are scheduled.
    pub fn known_clusters(&self) -> impl Iterator<Item = &Membership> {
        self.known.iter()
    }

    pub fn known_cluster(&self, cluster: ClusterId) -> Option<&Membership> {
        self.known.get(cluster)
    }

    /// The change that ended `epoch` of any cluster, if it is stored.
    pub fn epoch_change(&self, cluster: ClusterId, epoch: Epoch) -> Result<Option<CommitProof>, StorageError> {
        known_clusters::epoch_change(&*self.store.freeze(), cluster, epoch)
    }

    /// A number that this replica has never used before, whatever crashes came between.
    pub fn next_incarnation(&mut self) -> Result<u64, StorageError> {
        let last: u64 = keys::load(&*self.store.freeze(), keys::INCARNATION)?.unwrap_or_default();
        let next = last + u64::from(!planted!(NonceRepeats));
        self.store.apply(WriteSet::from([(Bytes::from_static(keys::INCARNATION), Some(encode(&next).into()))]))?;
        self.store.sync().map(|()| next)
    }

    /// Who signed a block, if it continues its chain or may take the place of the blocks before it.
    fn signers(&self, cx: &Context, certified: &CertifiedBatch) -> Result<Option<Cow<'_, Membership>>, StorageError> {
        let epoch = certified.seal.commit.ballot.slot.epoch;
        Ok(match self.batches.get(certified.batch.cluster).map(|queue| &queue.membership) {
            Some(members) if epoch <= members.epoch => Some(Cow::Borrowed(members)),
            Some(members) if self.batches.may_skip_to(certified.batch.place().0) => {
                known_clusters::membership_at(&*self.store.freeze(), &cx.network, members, epoch)?.map(Cow::Owned)
            }
            _ => None,
        })
    }

    /// Verifies a block that is new, within bounds, and signed by a membership that we know.
    pub fn verify(&self, cx: &Context, certified: CertifiedBatch) -> Result<Option<Verified<CertifiedBatch>>, Failure> {
        let batch = &certified.batch;
        if !self.batches.wants(cx.window, batch.cluster, batch.round, batch.place().0) {
            return Ok(None);
        }
        let signers = self.signers(cx, &certified)?;
        Ok(signers.map(|signers| certified.verify(&cx.network, &signers)).transpose()?)
    }

    /// The next block of `cluster` that the log holds and the chain does not, as after a restart or a snapshot.
    pub fn next_logged(
        &mut self,
        cx: &Context,
        cluster: ClusterId,
    ) -> Result<Option<Verified<CertifiedBatch>>, StorageError> {
        let Some((queue, known)) = self.batches.get(cluster).zip(self.known.get(cluster)) else {
            return Ok(None);
        };
        let block = self.journal.blocks().needed(cluster, queue.tip, self.batches.place(), known.epoch).next().copied();
        let is_next = |block: &LoggedBlock| {
            let may_skip = self.batches.may_skip_to(block.place) && block.epoch <= known.epoch;
            (block.height == queue.tip.next() || may_skip)
                && self.batches.wants(cx.window, cluster, block.height, block.place)
        };
        let certified = block.filter(is_next).map(|block| self.journal.certified(cluster, block.height)).transpose()?;
        Ok(certified.flatten().map(Verified::trust))
    }

    /// Adds a verified block, and logs it once it continues its chain.
    pub fn accept(&mut self, cx: &Context, certified: Verified<CertifiedBatch>) -> Result<Vec<Appended>, StorageError> {
        let mut skipped = None;
        if self.batches.may_skip_to(certified.batch.place().0) {
            let Some(signers) = self.signers(cx, &certified)?.map(Cow::into_owned) else {
                return Ok(Vec::new());
            };
            skipped = self.batches.skip_to(signers, certified.batch.round);
        }
        let mut appended = self.batches.insert(cx.now, &cx.network, certified);
        for Appended { certified, change } in &appended {
            self.journal.record_certified(certified)?;
            if let Some((_, next)) = change {
                self.epochs.extend(&cx.network, &mut *self.store, &certified.seal)?;
                if self.has_eras() {
                    self.known.record(&mut *self.store, &certified.seal, next)?;
                }
            }
        }
        if let Some((Appended { change, .. }, (old, new))) = appended.first_mut().zip(skipped) {
            *change = Some((old, change.take().map_or(new, |(_, next)| next)));
        }
        Ok(appended)
    }

    /// Takes out the batches that an ending has dropped, and returns those of our cluster.
    pub fn take_dropped(&mut self) -> Vec<Verified<CertifiedBatch>> {
        self.batches.take_dropped(self.cluster)
    }

    /// Adds epoch changes that a peer sent to whichever membership they continue.
    pub fn accept_changes(&mut self, cx: &Context, proofs: &[CommitProof]) -> Result<(), Failure> {
        for proof in proofs {
            for epochs in [&mut self.epochs].into_iter().chain(&mut self.sponsor).filter(|it| it.ends_newest(proof)) {
                epochs.newest().follow(&cx.network, proof)?;
                epochs.extend(&cx.network, &mut *self.store, proof)?;
            }
            let slot = proof.commit.ballot.slot;
            if let Some(known) = self.known.get(slot.cluster).filter(|known| known.epoch == slot.epoch) {
                let next = known.follow(&cx.network, proof)?;
                self.known.record(&mut *self.store, proof, &next)?;
            }
        }
        Ok(())
    }

    /// The last round of our cluster, if it is being removed.
    pub fn last_round(&self) -> Option<Round> {
        let entry = self.executor()?.directory().seat(self.cluster)?;
        let roster = self.batches.notes().newest_roster();
        let unseating = roster.filter(|roster| entry.first != UNSEATED && !roster.seats.contains(&self.cluster));
        entry.last.or(unseating.map(|roster| roster.start.back(1)))
    }

    /// Whether our cluster's last round has been executed.
    pub fn is_removed(&self) -> bool {
        self.last_round().is_some_and(|last| self.executed() >= Some(last))
    }

    pub fn can_execute(&self, now: Time) -> bool {
        self.batches.next_round(now).is_some() && !self.is_removed()
    }

    /// Executes the next round, if all of it is here.
    pub fn execute(&mut self, cx: &Context) -> Result<Option<Executed>, StorageError> {
        let round = self.batches.next_round(cx.now).filter(|_| !self.is_removed());
        let Some((round, executor)) = round.zip(self.executor.as_mut()) else {
            return Ok(None);
        };
        self.journal.sync()?;
        let executed = executor.execute_in(round.entry, &mut *self.store, &mut *self.application, &round.batches)?;
        let bytes: usize = round.batches.iter().map(|certified| certified.batch.size()).sum();
        self.note_state(cx, bytes + executed.operations * OPERATION_BYTES)?;
        Ok(Some(executed))
    }

    /// Cuts the log if it has outgrown its allowance. `held` is the oldest round that a peer still catches up from.
    ///
    /// The rounds go on while the store syncs. All replicas reach this point together, so a wait would stop the cluster.
    pub fn trim(&mut self, cx: &Context, held: Option<Round>) -> Result<(), StorageError> {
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

fn newest_of<'a>(batches: &'a PendingBatches, epochs: &'a EpochStore) -> &'a Membership {
    let proven = epochs.newest();
    batches
        .get(proven.cluster)
        .map(|queue| &queue.membership)
        .filter(|held| held.epoch > proven.epoch)
        .unwrap_or(proven)
}
