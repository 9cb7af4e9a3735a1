//! The part of the state that is on disk, in fjall.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use fjall::compaction::Leveled;
use fjall::config::{PartitioningPolicy, PinningPolicy};
use fjall::{Database, Keyspace, KeyspaceCreateOptions, KvSeparationOptions, LsmError, PersistMode, SeqNo, Snapshot};
use hamava_protocol::storage::StorageError;

use super::buffer::Buffer;
use super::filter::NewestOnly;
use super::flush_throttle::FlushThrottle;
use super::integrity::check_files;
use super::snapshots::Snapshots;
use crate::storage::disk::{self, damaged};

/// The longest key that fjall takes.
pub(super) const MAX_KEY_BYTES: usize = u16::MAX as usize;
const KEYSPACE: &str = "state";
const CACHE_BYTES: u64 = 32 << 20;
/// Values from this size on go to files of their own, so that compaction does not copy them.
pub(super) const SEPARATE_BYTES: u32 = 256;
/// Each flush overlaps all keys of the first level, so that level is kept small.
pub(super) const TABLE_BYTES: u64 = 4 << 20;
/// A flush goes to the disk in steps of this size. In one piece it would hold up the log's syncs, and so the votes.
const SYNC_BYTES: usize = 512 << 10;
/// This many flushes are compacted together. Each compaction rewrites the whole first level.
const MERGED_TABLES: u8 = 8;
/// With this many tables waiting for compaction, flushes slow down.
const BACKLOG_TABLES: usize = 24;

pub(super) struct Tables {
    pub keyspace: Keyspace,
    pub database: Database,
    snapshots: Snapshots,
    path: PathBuf,
}

impl Tables {
    /// Opens the tables at `path`, or makes empty ones.
    pub fn open(path: &Path) -> Result<Self, StorageError> {
        disk::create_whole(path, |draft| {
            let keyspace = open_database(draft).and_then(|database| database.keyspace(KEYSPACE, layout));
            keyspace.map(drop).map_err(|error| explain(draft, error))
        })?;
        check_files(path)?;
        let database = open_database(path).map_err(|error| explain(path, error))?;
        if !database.keyspace_exists(KEYSPACE) {
            return Err(damaged(path, "the tables are missing"));
        }
        let keyspace = database.keyspace(KEYSPACE, layout).map_err(|error| explain(path, error))?;
        Ok(Self { keyspace, database, snapshots: Snapshots::default(), path: path.into() })
    }

    pub fn snapshot(&self) -> Arc<Snapshot> {
        self.snapshots.open(&self.database)
    }

    pub fn oldest_snapshot(&self) -> SeqNo {
        self.snapshots.oldest(&self.database)
    }

    /// Adds the newest writes of `buffer`, atomically and durably.
    pub fn ingest(&self, buffer: &Buffer, throttle: &FlushThrottle) -> Result<(), StorageError> {
        let ingest = || {
            // This fails if a compaction has, which nothing else would report.
            self.database.persist(PersistMode::Buffer)?;
            let backlog = self.keyspace.l0_table_count().saturating_sub(BACKLOG_TABLES);
            std::thread::sleep(Duration::from_millis(50) * backlog.min(40) as u32);
            let mut ingestion = self.keyspace.start_ingestion()?;
            let (values, mut unsynced, mut began) = (self.newest_value_file(), 0, Instant::now());
            buffer.try_for_each(|key, write| {
                let Some(value) = write else { return ingestion.write_tombstone(key.clone()) };
                unsynced += value.len();
                if unsynced >= SYNC_BYTES {
                    values.iter().try_for_each(File::sync_data)?;
                    throttle.pause(began.elapsed());
                    (unsynced, began) = (0, Instant::now());
                }
                ingestion.write(key.clone(), value.clone())
            })?;
            ingestion.finish()
        };
        ingest().map_err(|error| self.explain(error))
    }

    /// The file that an ingestion has just begun for its large values. fjall syncs it at the end in any case, so a
    /// wrong guess costs only time.
    fn newest_value_file(&self) -> Option<File> {
        File::open(self.value_directory().join(self.newest_value_number()?.to_string())).ok()
    }

    pub fn newest_value_number(&self) -> Option<u64> {
        disk::list(&self.value_directory()).ok()?.iter().filter_map(|name| name.parse().ok()).max()
    }

    pub fn value_directory(&self) -> PathBuf {
        self.keyspace.path().join("blobs")
    }

    pub fn explain(&self, error: fjall::Error) -> StorageError {
        explain(&self.path, error)
    }
}

fn open_database(path: &Path) -> fjall::Result<Database> {
    Database::builder(path)
        .worker_threads(1)
        .cache_size(CACHE_BYTES)
        .max_cached_files(Some(128))
        .with_compaction_filter_factories(Arc::new(|_| Some(Arc::new(NewestOnly::default()))))
        .open()
}

fn layout() -> KeyspaceCreateOptions {
    // Below the first levels, indexes and filters are read in parts through the cache, so memory stays bounded.
    let deep = || PartitioningPolicy::new([false, false, true]);
    KeyspaceCreateOptions::default()
        .with_kv_separation(Some(KvSeparationOptions::default().separation_threshold(SEPARATE_BYTES)))
        .compaction_strategy(Arc::new(
            Leveled::default().with_table_target_size(TABLE_BYTES).with_l0_threshold(MERGED_TABLES),
        ))
        .filter_block_pinning_policy(PinningPolicy::new([true, true, false]))
        .filter_block_partitioning_policy(deep())
        .index_block_partitioning_policy(deep())
}

fn explain(path: &Path, error: fjall::Error) -> StorageError {
    use std::io::ErrorKind::{InvalidData, InvalidInput, NotFound, UnexpectedEof};
    match error {
        fjall::Error::Io(error) | fjall::Error::Storage(LsmError::Io(error)) => match error.kind() {
            // A seek to a damaged offset is an invalid input.
            InvalidData | InvalidInput | NotFound | UnexpectedEof => damaged(path, error),
            _ => disk::failed("use", path)(error),
        },
        fjall::Error::Poisoned => StorageError::Io(format!("a compaction in {} failed", path.display())),
        fjall::Error::Locked => StorageError::Io(format!("{} is open in another process", path.display())),
        other => damaged(path, format!("{other:?}")),
    }
}
