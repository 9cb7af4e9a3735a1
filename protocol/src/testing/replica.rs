//! A founding replica in memory, for unit tests of the parts that need a `ReplicaState` or a `Voter`.

use bytes::Bytes;

use super::fixtures::{AUTHORITY, context, key};
use crate::node::Context;
use crate::ordering::{HardState, SafetyState, Voter};
use crate::storage::{Log, MemoryStore, Position, ReplicaState, State, StorageError, Transaction};
use crate::{Application, ClusterGenesis, Enrollment, Genesis, MembershipProof, View};

/// The founder with the key `seed`, at time zero and in `view` of epoch 0.
pub fn founder(genesis: &Genesis, seed: u8, view: View) -> (Context, ReplicaState, Voter) {
    let cx = Context { network: genesis.network(), window: genesis.window, ..context(seed) };
    let members = genesis.clusters.iter().find(|members| members.contains(cx.me)).unwrap();
    let charter = ClusterGenesis::sign(&cx.network, &key(AUTHORITY), members.clone());
    let lineage = MembershipProof { genesis: genesis.clone(), charter, changes: Vec::new() };
    let enrollment = Enrollment { lineage, admission: None, sponsor: None };
    let (log, store) = (Box::<MemoryLog>::default(), Box::<MemoryStore>::default());
    let state = ReplicaState::open(&cx, enrollment, log, store, Box::new(Echo)).unwrap();
    let mut voter = Voter::default();
    voter.resume(SafetyState { votes: HardState { view, ..HardState::default() }, batches: Vec::new() });
    (cx, state, voter)
}

#[derive(Default)]
struct MemoryLog(Vec<Bytes>);

impl Log for MemoryLog {
    fn append(&mut self, record: &[u8]) -> Result<Position, StorageError> {
        self.0.push(Bytes::copy_from_slice(record));
        Ok(Position(self.0.len() as u64 - 1))
    }

    fn sync(&mut self) -> Result<(), StorageError> {
        Ok(())
    }

    fn read(&mut self, position: Position) -> Result<Bytes, StorageError> {
        Ok(self.0[position.0 as usize].clone())
    }

    fn next(&mut self, after: Option<Position>) -> Result<Option<Position>, StorageError> {
        let next = after.map_or(0, |position| position.0 + 1);
        Ok((next < self.0.len() as u64).then_some(Position(next)))
    }

    fn discard_before(&mut self, _: Position) -> Result<(), StorageError> {
        Ok(())
    }
}

/// Answers each operation and query with its own bytes.
struct Echo;

impl Application for Echo {
    fn load(&mut self, _: &dyn State) -> Result<(), StorageError> {
        Ok(())
    }

    fn execute(&mut self, _: &mut Transaction<'_>, operations: &[Bytes], _: bool) -> Result<Vec<Bytes>, StorageError> {
        Ok(operations.into())
    }

    fn query(&self, _: &dyn State, queries: &[Bytes]) -> Result<Vec<Bytes>, StorageError> {
        Ok(queries.into())
    }
}
