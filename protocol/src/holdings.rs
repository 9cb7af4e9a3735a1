//! What a replica holds: its log, the certified batches that wait, and the executed state.
//!
//! The order of writes is what makes a crash safe. A round is synced in the log before it executes, so the store
//! is never ahead of the log. The store is synced before the log is cut, so the log always bridges the gap.

use bytes::Bytes;

use crate::chains::{Chain, Chains, Extension};
use crate::codec::encode;
use crate::context::Context;
use crate::error::Failure;
use crate::execution::{Executed, Ledger, Recent, keys};
use crate::journal::Journal;
use crate::membership::Ancestry;
use crate::storage::{Log, StorageError, Store, WriteSet};
use crate::{
    Application, Certified, ClusterId, Config, Enrollment, Membership, PublicKey, Round, Seal, Verified, Version,
};

/// About what the writes of one operation take in memory, beside its own bytes.
const OPERATION_BYTES: usize = 512;
/// A replica is idle after this many leader timeouts without a round.
const IDLE_TIMEOUTS: u32 = 10;
/// What an idle replica's log may keep, however small the state is.
const IDLE_LOG_BYTES: u64 = 8 << 20;

pub(crate) struct Holdings {
    me: PublicKey,
    pub cluster: ClusterId,
    pub journal: Journal,
    pub chains: Chains,
    pub store: Box<dyn Store>,
    pub application: Box<dyn Application>,
    /// `None` until a learner's first snapshot is whole, and while a laggard's is being installed.
    pub ledger: Option<Ledger>,
    pub recent: Recent,
    pub ancestry: Ancestry,
    /// The cluster that a new cluster learns from.
    pub sponsor: Option<Ancestry>,
    /// The floor at which the log is cut once the store has synced.
    cutting: Option<Round>,
}

fn floor_entry(floor: Round) -> (Bytes, Option<Bytes>) {
    (Bytes::from_static(keys::FLOOR), Some(encode(&floor).into()))
}

impl Holdings {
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
            let mut writes = Ledger::founding_state(&enrollment.lineage.genesis);
            writes.extend([floor_entry(Round(0))]);
            store.apply(writes)?;
        }
        let ancestry = Ancestry::open(&cx.network, enrollment.lineage, &mut *store)?;
        let sponsor =
            enrollment.sponsor.map(|lineage| Ancestry::open(&cx.network, lineage, &mut *store)).transpose()?;
        let mut holdings = Self {
            me: cx.me,
            cluster: ancestry.newest().cluster,
            journal,
            chains: Chains::default(),
            store,
            application,
            ledger: None,
            recent: Recent::default(),
            ancestry,
            sponsor,
            cutting: None,
        };
        holdings.load(cx)?;
        Ok(holdings)
    }

    fn load(&mut self, cx: &Context) -> Result<(), StorageError> {
        self.ledger = Ledger::open(&self.ancestry.root().genesis, &*self.store, &mut *self.application)?;
        self.note_state(cx, 0)
    }

    fn note_state(&mut self, cx: &Context, written: usize) -> Result<(), StorageError> {
        if let Some(ledger) = &self.ledger {
            self.chains.follow(ledger.directory(), ledger.round());
            self.recent.push(cx.now, ledger.round(), ledger.digest(), ledger.state().clone(), written);
            // A learner was not asked for its consent.
            self.journal.require_version(ledger.schedule().target)?;
        }
        Ok(())
    }

    pub fn executed(&self) -> Option<Round> {
        self.ledger.as_ref().map(Ledger::round)
    }

    pub fn own_chain(&self) -> Option<&Chain> {
        self.chains.get(self.cluster)
    }

    /// The newest membership of our cluster that is proven, by the lineage or by a snapshot.
    pub fn newest(&self) -> &Membership {
        newest_of(&self.chains, &self.ancestry)
    }

    /// The newest membership of the sponsor.
    pub fn sponsors(&self) -> Option<&Membership> {
        self.sponsor.as_ref().map(|sponsor| newest_of(&self.chains, sponsor))
    }

    /// The members of our cluster's previous epoch, while this replica is in the newest one and has yet to take it up.
    /// A quorum of them certified the change, so they hold the state even if few members of the new epoch do. They are
    /// trusted for no longer, because the old epoch's `f` holds only until the new one has taken over.
    pub fn predecessors(&self) -> Option<&Membership> {
        let newest = self.newest();
        let is_behind = self.executed() < Some(self.ancestry.since()) && self.journal.voting_epoch() < newest.epoch;
        self.ancestry.previous().filter(|_| is_behind && newest.contains(self.me) && !planted!(NoSnapshotFromLeavers))
    }

    /// The version of the next round to execute.
    pub fn version(&self) -> Version {
        self.ledger.as_ref().map_or(Version::V1, |ledger| ledger.schedule().version_in(ledger.round().next()))
    }

    /// Every membership that we know, the newest first.
    pub fn memberships(&self) -> impl Iterator<Item = &Membership> {
        let executed = self.ledger.iter().flat_map(|ledger| &ledger.directory().seats).map(|seat| &seat.membership);
        let certified = self.chains.iter().map(|chain| &chain.membership);
        [self.newest()].into_iter().chain(certified).chain(self.sponsors()).chain(executed).chain(self.predecessors())
    }

    pub fn is_replica(&self, key: PublicKey) -> bool {
        self.memberships().any(|members| members.contains(key))
    }

    /// Adds a verified batch, and logs it once it continues its chain.
    pub fn accept(&mut self, cx: &Context, certified: Verified<Certified>) -> Result<Vec<Extension>, StorageError> {
        let extensions = self.chains.insert(&cx.network, certified);
        for Extension { certified, change } in &extensions {
            self.journal.record_certified(certified)?;
            if change.is_some() {
                self.ancestry.extend(&cx.network, &mut *self.store, &certified.seal)?;
            }
        }
        Ok(extensions)
    }

    /// Adds epoch changes that a peer sent to whichever lineage they continue.
    pub fn accept_changes(&mut self, cx: &Context, seals: &[Seal]) -> Result<(), Failure> {
        for ancestry in [&mut self.ancestry].into_iter().chain(&mut self.sponsor) {
            for seal in seals {
                if ancestry.ends_newest(seal) {
                    ancestry.newest().follow(&cx.network, seal)?;
                    ancestry.extend(&cx.network, &mut *self.store, seal)?;
                }
            }
        }
        Ok(())
    }

    /// The last round of our cluster, if it is being removed.
    pub fn last_round(&self) -> Option<Round> {
        self.own_chain()?.last
    }

    /// Whether our cluster's last round has been executed.
    pub fn is_removed(&self) -> bool {
        self.last_round().is_some_and(|last| self.executed() >= Some(last))
    }

    pub fn can_execute(&self) -> bool {
        self.chains.is_complete() && !self.is_removed()
    }

    /// Executes the next round, if all of it is here.
    pub fn execute(&mut self, cx: &Context) -> Result<Option<Executed>, StorageError> {
        let ready = self.can_execute();
        let Some(ledger) = self.ledger.as_mut().filter(|_| ready) else {
            return Ok(None);
        };
        self.journal.sync()?;
        let batches = self.chains.take_round();
        let executed = ledger.execute(&mut *self.store, &mut *self.application, &batches)?;
        let bytes: usize = batches.iter().map(|certified| certified.batch.size()).sum();
        self.note_state(cx, bytes + executed.operations * OPERATION_BYTES)?;
        Ok(Some(executed))
    }

    /// Cuts the log if it has outgrown its allowance. `held` is the oldest round that a peer still catches up from.
    ///
    /// The rounds go on while the store syncs. All replicas reach this point together, so a wait would stop the cluster.
    pub fn trim(&mut self, cx: &Context, held: Option<Round>) -> Result<(), StorageError> {
        if self.store.reclaim()?
            && let Some(ledger) = &mut self.ledger
        {
            // On an idle network no later state would take this one's place.
            ledger.refreeze(&*self.store);
            self.recent.replace_last(ledger.state().clone());
        }
        let executed = self.executed().unwrap_or_default();
        let config = Config { retained_bytes: self.log_allowance(cx, held), ..cx.config.clone() };
        if self.cutting.is_none()
            && let Some(floor) = self.journal.next_floor(&config, executed, cx.window, held)
        {
            self.store.apply(WriteSet::from([floor_entry(floor)]))?;
            self.store.start_sync()?;
            self.cutting = Some(floor);
        }
        if let Some(floor) = self.cutting
            && self.store.poll_sync()?
        {
            self.cutting = None;
            self.journal.cut(floor)?;
        }
        Ok(())
    }

    /// An idle replica keeps no more rounds than its state is large, since a laggard then fetches the state sooner.
    fn log_allowance(&self, cx: &Context, held: Option<Round>) -> u64 {
        let is_idle = held.is_none() && self.recent.unchanged_for(cx.now) >= IDLE_TIMEOUTS * cx.config.leader_timeout;
        let state_bytes = is_idle.then(|| self.store.disk_bytes()).flatten();
        state_bytes.map_or(u64::MAX, |bytes| bytes.max(IDLE_LOG_BYTES)).min(cx.config.retained_bytes)
    }

    fn cut_now(&mut self, floor: Round) -> Result<(), StorageError> {
        self.cutting = None;
        self.store.sync()?;
        self.journal.cut(floor)
    }

    /// Gives up the state, which a snapshot is to overwrite. The promises in the log stay.
    pub fn abandon_state(&mut self) -> Result<(), StorageError> {
        // The next snapshot is chosen by the log's floor, which therefore must not rise behind its back.
        self.cutting.map_or(Ok(()), |floor| self.cut_now(floor))?;
        (self.ledger, self.chains, self.recent) = Default::default();
        self.store.apply(WriteSet::from([(Bytes::from_static(keys::HEAD), None)]))
    }

    /// Makes the installed snapshot of `round` the state, by writing its `head` last.
    pub fn adopt_snapshot(&mut self, cx: &Context, round: Round, head: Bytes) -> Result<(), StorageError> {
        self.store.apply(WriteSet::from([(Bytes::from_static(keys::HEAD), Some(head)), floor_entry(round)]))?;
        self.cut_now(round)?;
        self.load(cx)
    }
}

fn newest_of<'a>(chains: &'a Chains, ancestry: &'a Ancestry) -> &'a Membership {
    let proven = ancestry.newest();
    chains.get(proven.cluster).map(|chain| &chain.membership).filter(|held| held.epoch > proven.epoch).unwrap_or(proven)
}
