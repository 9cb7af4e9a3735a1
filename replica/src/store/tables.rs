//! The part of the state that is on disk, in fjall.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use fjall::compaction::Leveled;
use fjall::compaction::filter::{CompactionFilter, CompactionFilterResult, Context, Factory, ItemAccessor, Verdict};
use fjall::config::{PartitioningPolicy, PinningPolicy};
use fjall::{Database, Keyspace, KeyspaceCreateOptions, KvSeparationOptions, LsmError, PersistMode, UserKey};
use hamava_protocol::storage::StorageError;

use super::buffer::Buffer;
use super::pace::Pace;
use super::vet::vet;
use crate::disk::{self, damaged};

/// The longest key that fjall takes.
pub(super) const MAX_KEY_BYTES: usize = u16::MAX as usize;
const KEYSPACE: &str = "state";
const CACHE_BYTES: u64 = 32 << 20;
/// Values from this size on go to files of their own, so that compaction does not copy them.
const SEPARATE_BYTES: u32 = 256;
/// Each flush overlaps all keys of the first level, so that level is kept small.
const TABLE_BYTES: u64 = 4 << 20;
/// A flush goes to the disk in steps of this size. In one piece it would hold up the log's syncs, and so the votes.
const SYNC_BYTES: usize = 512 << 10;
/// This many flushes are compacted together. Each compaction rewrites the whole first level.
const MERGED_TABLES: u8 = 8;
/// With this many tables waiting for compaction, flushes slow down.
const BACKLOG_TABLES: usize = 24;

pub(super) struct Tables {
    pub keyspace: Keyspace,
    pub database: Database,
    path: PathBuf,
}

impl Tables {
    /// Opens the tables at `path`, or makes empty ones.
    pub fn open(path: &Path) -> Result<Self, StorageError> {
        disk::create_whole(path, |draft| {
            let keyspace = open_database(draft).and_then(|database| database.keyspace(KEYSPACE, layout));
            keyspace.map(drop).map_err(|error| explain(draft, error))
        })?;
        vet(path)?;
        let database = open_database(path).map_err(|error| explain(path, error))?;
        if !database.keyspace_exists(KEYSPACE) {
            return Err(damaged(path, "the tables are missing"));
        }
        let keyspace = database.keyspace(KEYSPACE, layout).map_err(|error| explain(path, error))?;
        Ok(Self { keyspace, database, path: path.into() })
    }

    /// Adds the newest writes of `buffer`, atomically and durably.
    pub fn ingest(&self, buffer: &Buffer, pace: &Pace) -> Result<(), StorageError> {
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
                    pace.rest(began.elapsed());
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
        let directory = self.keyspace.path().join("blobs");
        let newest = disk::list(&directory).ok()?.iter().filter_map(|name| name.parse::<u64>().ok()).max()?;
        File::open(directory.join(newest.to_string())).ok()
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
        .with_compaction_filter_factories(Arc::new(|_| Some(Arc::new(NewestOnly(None)))))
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

/// Lets only the newest value of each key through a compaction. Snapshots keep the tables that they began with, so
/// none needs an older one.
///
/// fjall relies on sequence numbers to order the values of one key when it moves them between files, and panics if
/// the order is wrong. Ingested values have none, so two of them must never both survive.
struct NewestOnly(Option<UserKey>);

impl Factory for NewestOnly {
    fn name(&self) -> &str {
        "newest only"
    }

    fn make_filter(&self, _: &Context) -> Box<dyn CompactionFilter> {
        Box::new(Self(None))
    }
}

impl CompactionFilter for NewestOnly {
    fn filter_item(&mut self, item: ItemAccessor<'_>, _: &Context) -> CompactionFilterResult {
        let repeated = self.0.replace(item.key().clone()).is_some_and(|last| last == *item.key());
        Ok(if repeated { Verdict::Destroy } else { Verdict::Keep })
    }
}
