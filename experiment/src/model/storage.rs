//! A log that counts its syncs, and an application that does nothing.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use bytes::Bytes;
use hamava_protocol::Application;
use hamava_protocol::storage::{Log, Position, State, StorageError, Transaction};

#[derive(Default)]
pub struct CountingLog {
    pub syncs: Arc<AtomicU32>,
    records: BTreeMap<Position, Bytes>,
    end: u64,
}

impl Log for CountingLog {
    fn append(&mut self, record: &[u8]) -> Result<Position, StorageError> {
        let position = Position(self.end);
        self.end += record.len() as u64;
        self.records.insert(position, Bytes::copy_from_slice(record));
        Ok(position)
    }

    fn sync(&mut self) -> Result<(), StorageError> {
        self.syncs.fetch_add(1, Ordering::Relaxed);
        Ok(())
    }

    fn read(&mut self, position: Position) -> Result<Bytes, StorageError> {
        self.records.get(&position).cloned().ok_or_else(|| StorageError::Damaged("no such record".into()))
    }

    fn next(&mut self, after: Option<Position>) -> Result<Option<Position>, StorageError> {
        let later = (after.map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded);
        Ok(self.records.range(later).next().map(|(position, _)| *position))
    }

    fn discard_before(&mut self, position: Position) -> Result<(), StorageError> {
        self.records = self.records.split_off(&position);
        Ok(())
    }
}

/// Its work is a price in the model.
pub struct NoopApplication;

impl Application for NoopApplication {
    fn load(&mut self, _: &dyn State) -> Result<(), StorageError> {
        Ok(())
    }

    fn execute(&mut self, _: &mut Transaction<'_>, operations: &[Bytes], _: bool) -> Result<Vec<Bytes>, StorageError> {
        Ok(operations.to_vec())
    }

    fn query(&self, _: &dyn State, queries: &[Bytes]) -> Result<Vec<Bytes>, StorageError> {
        Ok(queries.to_vec())
    }
}
