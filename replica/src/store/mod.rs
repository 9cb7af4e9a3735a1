//! The executed state: an LSM tree without a journal, because the protocol's log is one already.
//!
//! Write sets collect in a buffer. A full buffer becomes a table in one atomic step, so a crash loses whole write
//! sets from the end, and the node executes those rounds again. fjall's own write path is not used: it would write
//! each value twice, and one long-lived snapshot, as a state transfer needs, would pin every later memtable.

mod buffer;
mod tables;
#[cfg(test)]
mod tests;
mod vet;
mod view;

use std::path::Path;
use std::sync::Arc;
use std::thread::JoinHandle;

use hamava_protocol::storage::{Frozen, StorageError, Store, WriteSet};

use self::buffer::{Buffer, Sequence};
use self::tables::{MAX_KEY_BYTES, Tables};
use self::view::View;

/// The memory that a buffer may take before it is written out.
const BUFFER_BYTES: usize = 16 << 20;

/// A [`Store`] in a directory. Keys have 1 to 65,535 bytes. What was applied since the last `sync` may be lost
/// when it is dropped.
pub struct DiskStore {
    tables: Arc<Tables>,
    sequence: Sequence,
    active: Arc<Buffer>,
    active_bytes: usize,
    buffer_bytes: usize,
    /// The buffer that `flusher` is writing, or an empty one.
    sealed: Arc<Buffer>,
    flusher: Option<JoinHandle<Result<(), StorageError>>>,
    /// After a failed flush no later one may succeed, or the tables would have a gap.
    health: Result<(), StorageError>,
}

impl DiskStore {
    /// Opens the store in the directory `path`. If that is missing or empty, the store is new.
    pub fn open(path: &Path) -> Result<Self, StorageError> {
        Ok(Self {
            tables: Arc::new(Tables::open(path)?),
            sequence: 0,
            active: Arc::default(),
            active_bytes: 0,
            buffer_bytes: BUFFER_BYTES,
            sealed: Arc::default(),
            flusher: None,
            health: Ok(()),
        })
    }

    fn start_flush(&mut self) -> Result<(), StorageError> {
        self.finish_flush()?;
        if std::mem::take(&mut self.active_bytes) > 0 {
            self.sealed = std::mem::take(&mut self.active);
            let (tables, buffer) = (self.tables.clone(), self.sealed.clone());
            match std::thread::Builder::new().name("flush".into()).spawn(move || tables.ingest(&buffer)) {
                Ok(flusher) => self.flusher = Some(flusher),
                Err(error) => self.health = Err(StorageError::Io(format!("cannot start a flush: {error}"))),
            }
        }
        self.health.clone()
    }

    fn finish_flush(&mut self) -> Result<(), StorageError> {
        if let Some(flusher) = self.flusher.take() {
            self.health = flusher.join().unwrap_or_else(|_| Err(StorageError::Io("a flush panicked".into())));
            if self.health.is_ok() {
                self.sealed = Arc::default();
            }
        }
        self.health.clone()
    }
}

impl Store for DiskStore {
    fn freeze(&self) -> Frozen {
        Arc::new(View {
            sequence: self.sequence,
            buffers: [self.active.clone(), self.sealed.clone()],
            snapshot: self.tables.database.snapshot(),
            tables: self.tables.clone(),
        })
    }

    fn apply(&mut self, writes: WriteSet) -> Result<(), StorageError> {
        if writes.keys().any(|key| key.is_empty() || key.len() > MAX_KEY_BYTES) {
            return Err(StorageError::Io(format!("a stored key has 1 to {MAX_KEY_BYTES} bytes")));
        }
        if self.flusher.as_ref().is_none_or(JoinHandle::is_finished) {
            self.finish_flush()?;
        }
        self.sequence += 1;
        self.active_bytes += self.active.insert(self.sequence, writes);
        if self.active_bytes >= self.buffer_bytes { self.start_flush() } else { Ok(()) }
    }

    fn sync(&mut self) -> Result<(), StorageError> {
        self.start_flush()?;
        self.finish_flush()
    }
}

impl Drop for DiskStore {
    fn drop(&mut self) {
        // The directory stays locked while a flush runs. Nobody was promised its outcome.
        let _ = self.finish_flush();
    }
}
