//! What the protocol needs from a disk. The replica supplies files, and the simulator memory that can forget.
//!
//! After any error the [`Node`](crate::Node) must be dropped: nothing that depends on the failed call has left it.

mod block_index;
mod compaction;
mod epoch_store;
mod journal;
pub(crate) mod keys;
mod known_clusters;
mod memory;
mod replica_state;
mod transaction;

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;

pub use crate::compat::storage::*;
pub(crate) use journal::Replayed;
pub use memory::MemoryStore;
pub(crate) use replica_state::ReplicaState;
pub use transaction::Transaction;

/// A disk failed, or holds something that it should not.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum StorageError {
    /// A read, write or sync failed.
    #[error("the disk failed: {0}")]
    Io(String),
    /// Stored bytes are not what was written.
    #[error("stored data is damaged: {0}")]
    Damaged(String),
}

impl From<crate::Invalid> for StorageError {
    fn from(error: crate::Invalid) -> Self {
        Self::Damaged(error.to_string())
    }
}

/// Called with each key and value of a scan. It returns whether to go on.
pub type Visitor<'a> = dyn FnMut(&[u8], Bytes) -> bool + 'a;

/// An ordered map of bytes, at one moment.
pub trait State {
    /// The value of `key`.
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, StorageError>;

    /// Visits the keys in `from..to`, ascending. The range is empty unless `from < to`.
    fn scan(&self, from: &[u8], to: &[u8], visit: &mut Visitor<'_>) -> Result<(), StorageError>;
}

/// A state that later writes do not change.
pub type StateView = Arc<dyn State + Send + Sync>;

/// Keys to set, or with `None` to delete.
pub type WriteSet = BTreeMap<Bytes, Option<Bytes>>;

/// The executed state.
pub trait Store: Send {
    /// The state as of now. This is called once a round, so it must be cheap.
    fn freeze(&self) -> StateView;

    /// Applies `writes` atomically. A crash may lose the calls since the last sync, but only from the end.
    fn apply(&mut self, writes: WriteSet) -> Result<(), StorageError>;

    /// Asks that the next `apply` makes nothing more durable: neither its own writes, nor earlier ones. Any later call
    /// may. Returns whether the store promises that.
    fn keep_in_memory(&mut self) -> bool {
        false
    }

    /// Makes all that was applied durable.
    fn sync(&mut self) -> Result<(), StorageError>;

    /// Like `sync`, but it may return before that is done.
    fn start_sync(&mut self) -> Result<(), StorageError> {
        self.sync()
    }

    /// Whether all is durable that was applied before the last `start_sync`. That may need this to be called again.
    fn poll_sync(&mut self) -> Result<bool, StorageError> {
        Ok(true)
    }

    /// Lets the store give back disk space, without waiting for that. This is called several times a second, also
    /// when idle. Returns whether states that were frozen earlier keep files that a new one would not.
    fn reclaim(&mut self) -> Result<bool, StorageError> {
        Ok(false)
    }

    /// About how many bytes the store takes on a disk, if it has one.
    fn disk_bytes(&self) -> Option<u64> {
        None
    }
}

/// Where a record lies in the log. Positions grow by about the records' sizes, and are never reused while the
/// record lives.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position(pub u64);

/// An append-only sequence of records, each at most [`MAX_FRAME_BYTES`](crate::limits::MAX_FRAME_BYTES).
pub trait Log: Send {
    /// Adds a record. A crash may lose the records since the last sync, but only from the end.
    fn append(&mut self, record: &[u8]) -> Result<Position, StorageError>;

    /// Makes all that was appended durable.
    fn sync(&mut self) -> Result<(), StorageError>;

    /// The record at a position that `append` or `next` gave, synced or not.
    fn read(&mut self, position: Position) -> Result<Bytes, StorageError>;

    /// The position of the record that follows `after`, or with `None` of the first that is kept.
    /// All that a newly opened log yields is durable.
    fn next(&mut self, after: Option<Position>) -> Result<Option<Position>, StorageError>;

    /// Allows the records before `position` to be dropped, oldest first.
    fn discard_before(&mut self, position: Position) -> Result<(), StorageError>;

    /// Durably marks the replica's data, so that a release without `version` refuses to open it. A log that no other
    /// release can open has nothing to do.
    fn require_version(&mut self, _version: crate::Version) -> Result<(), StorageError> {
        Ok(())
    }
}

/// The part of a state under one leading byte, with that byte hidden.
pub(crate) struct Scoped<S> {
    pub scope: u8,
    pub inner: S,
}

pub(crate) fn scoped_key(scope: u8, key: &[u8]) -> Vec<u8> {
    [&[scope], key].concat()
}

impl<S: std::ops::Deref<Target: State>> State for Scoped<S> {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, StorageError> {
        self.inner.get(&scoped_key(self.scope, key))
    }

    fn scan(&self, from: &[u8], to: &[u8], visit: &mut Visitor<'_>) -> Result<(), StorageError> {
        let (from, to) = (scoped_key(self.scope, from), scoped_key(self.scope, to));
        self.inner.scan(&from, &to, &mut |key, value| visit(key.get(1..).unwrap_or_default(), value))
    }
}
