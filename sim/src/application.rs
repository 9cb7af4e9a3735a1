//! The key-value store as the simulator runs it: `KvApplication` inside a wrapper that numbers what it executes.
//!
//! Each command, each end of a lease and each compaction takes the next position. Results and answers carry their
//! position, and the first correct replica to reach one reports it to the [`Journal`]. That is the network's total
//! order, so a duplicate, a lost write or a stale read shows against it.

use std::sync::{Arc, Mutex, MutexGuard};

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;
use hamava_kv::{Answer, Command, KvApplication, LeaseId, Query, QueryResult, Revision};
use hamava_protocol::authority::Rights;
use hamava_protocol::codec::{decode, encode};
use hamava_protocol::storage::{State, StorageError, Transaction};
use hamava_protocol::{Application, NoticeSender, Principal, Time, Version};

/// The wrapper's own keys, which sort after those of the store.
const POSITION: &[u8] = &[0xf0];
const COMPACTED: &[u8] = &[0xf1];

/// A command with an id that no other has. The padding takes bandwidth and room in the log, and is not stored.
#[derive(Clone, Debug, BorshSerialize, BorshDeserialize)]
pub(crate) struct Operation {
    pub id: u64,
    pub command: Command,
    pub padding: Bytes,
}

/// The store's result of a command or query, and the position that it was at.
#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) struct Positioned {
    pub position: u64,
    pub result: Bytes,
}

/// What took a position.
#[derive(Clone, Debug)]
pub(crate) enum Step {
    Command { id: u64, command: Command, result: Bytes },
    Expired(LeaseId),
    Compacted(Revision),
}

#[derive(Default)]
struct Recording {
    position: u64,
    unchecked: Vec<Step>,
    version: Version,
}

/// Where the correct replicas of one world report their steps.
#[derive(Clone, Default)]
pub(crate) struct Journal(Arc<Mutex<Recording>>);

impl Journal {
    fn recording(&self) -> MutexGuard<'_, Recording> {
        self.0.lock().expect("one thread uses a journal")
    }

    /// The steps since the last call.
    pub fn take(&self) -> Vec<Step> {
        std::mem::take(&mut self.recording().unchecked)
    }

    /// The highest version that a correct replica executes.
    pub fn version(&self) -> Version {
        self.recording().version
    }
}

pub(crate) struct Numbered {
    store: KvApplication,
    journal: Journal,
}

fn stored<T: BorshDeserialize>(state: &dyn State, key: &[u8]) -> Result<Option<T>, StorageError> {
    Ok(state.get(key)?.map(|bytes| decode(&bytes)).transpose()?)
}

fn at_position(state: &dyn State, results: Vec<Bytes>) -> Result<Vec<Bytes>, StorageError> {
    let position = stored(state, POSITION)?.unwrap_or(0);
    Ok(results.into_iter().map(|result| encode(&Positioned { position, result }).into()).collect())
}

impl Numbered {
    pub fn new(journal: Journal) -> Self {
        Self { store: KvApplication::default(), journal }
    }

    /// Gives `step` the next position, and returns that.
    fn record(&self, state: &mut Transaction<'_>, step: Step) -> Result<u64, StorageError> {
        let position = stored(state, POSITION)?.unwrap_or(0_u64) + 1;
        state.put(POSITION, encode(&position));
        let mut recording = self.journal.recording();
        if position == recording.position + 1 {
            recording.position = position;
            recording.unchecked.push(step);
        }
        Ok(position)
    }

    /// Has `execute` carry out the commands in `operations`, and gives each a position.
    fn number(
        &mut self,
        state: &mut Transaction<'_>,
        operations: &[Bytes],
        execute: impl FnOnce(&mut KvApplication, &mut Transaction<'_>, &[Bytes]) -> Result<Vec<Bytes>, StorageError>,
    ) -> Result<Vec<Bytes>, StorageError> {
        let operations = operations.iter().map(|bytes| decode(bytes)).collect::<Result<Vec<Operation>, _>>()?;
        let commands: Vec<Bytes> = operations.iter().map(|operation| encode(&operation.command).into()).collect();
        let results = execute(&mut self.store, state, &commands)?;
        let number = |(Operation { id, command, .. }, result): (Operation, Bytes)| {
            let position = self.record(state, Step::Command { id, command, result: result.clone() })?;
            Ok(encode(&Positioned { position, result }).into())
        };
        operations.into_iter().zip(results).map(number).collect()
    }

    fn leases(&self, state: &dyn State) -> Result<Vec<LeaseId>, StorageError> {
        let answers = self.store.query(state, &[encode(&Query::Leases).into()])?;
        match decode::<QueryResult>(&answers[0])? {
            Ok(Answer::Leases { ids, .. }) => Ok(ids),
            other => panic!("the store lists its leases as {other:?}"),
        }
    }
}

impl Application for Numbered {
    fn load(&mut self, state: &dyn State) -> Result<(), StorageError> {
        self.store.load(state)
    }

    fn set_version(&mut self, version: Version) {
        self.store.set_version(version);
        let mut recording = self.journal.recording();
        recording.version = recording.version.max(version);
    }

    fn execute(
        &mut self,
        state: &mut Transaction<'_>,
        operations: &[Bytes],
        by_authority: bool,
    ) -> Result<Vec<Bytes>, StorageError> {
        self.number(state, operations, |store, state, commands| store.execute(state, commands, by_authority))
    }

    fn execute_as(
        &mut self,
        state: &mut Transaction<'_>,
        operations: &[Bytes],
        principal: Principal<'_>,
        audit: &mut Vec<Bytes>,
    ) -> Result<Vec<Bytes>, StorageError> {
        self.number(state, operations, |store, state, commands| store.execute_as(state, commands, principal, audit))
    }

    fn notice(&mut self, state: &mut Transaction<'_>, from: NoticeSender, notice: &[u8]) -> Result<(), StorageError> {
        let mut ended = self.leases(state)?;
        self.store.notice(state, from, notice)?;
        let left = self.leases(state)?;
        ended.retain(|id| !left.contains(id));
        // They end in the order in which the notice names them.
        ended.sort_by_key(|id| notice.windows(size_of::<LeaseId>()).position(|bytes| bytes == id.to_le_bytes()));
        ended.into_iter().try_for_each(|id| self.record(state, Step::Expired(id)).map(drop))
    }

    fn end_round(&mut self, state: &mut Transaction<'_>) -> Result<(), StorageError> {
        self.store.end_round(state)?;
        let compacted = hamava_kv::usage(state)?.compacted;
        if compacted != stored(state, COMPACTED)?.unwrap_or(-1) {
            state.put(COMPACTED, encode(&compacted));
            self.record(state, Step::Compacted(compacted))?;
        }
        Ok(())
    }

    fn has_upkeep(&self) -> bool {
        self.store.has_upkeep()
    }

    fn query(&self, state: &dyn State, queries: &[Bytes]) -> Result<Vec<Bytes>, StorageError> {
        at_position(state, self.store.query(state, queries)?)
    }

    fn query_as(&self, state: &dyn State, queries: &[Bytes], rights: &Rights) -> Result<Vec<Bytes>, StorageError> {
        at_position(state, self.store.query_as(state, queries, rights)?)
    }

    fn estimate(&self, query: &[u8], now: Time) -> u64 {
        self.store.estimate(query, now)
    }

    fn tick(&mut self, now: Time, stalled: bool) -> Option<Bytes> {
        self.store.tick(now, stalled)
    }
}
