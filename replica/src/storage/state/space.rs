//! How much disk the tables take and need, and the steps that close the gap.

use std::ops::AddAssign;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use fjall::{AbstractTree, Readable, SeqNo};
use hamava_protocol::storage::StorageError;
use lsm_tree::compaction::PullDown;

use super::buffer::{Buffer, Sequence};
use super::filter::Overrides;
use super::tables::{SEPARATE_BYTES, TABLE_BYTES, Tables};

/// Bytes on disk, by the kind of file.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Size {
    pub tables: u64,
    /// The files of large values.
    pub values: u64,
}

impl Size {
    /// What one entry takes. It errs upwards: a store that could not get within its limit would be compacted in vain.
    pub fn of_entry(key: usize, value: usize) -> Self {
        let (key, value, separate) = (key as u64, value as u64, u64::from(SEPARATE_BYTES));
        // An index repeats one key of each block, and a block holds few long ones.
        let indexed = if key < separate { key } else { 2 * key };
        if value < separate {
            Self { tables: indexed + value + 16, values: 0 }
        } else {
            Self { tables: indexed + 24, values: key + value + 40 }
        }
    }

    pub fn total(self) -> u64 {
        self.tables + self.values
    }
}

impl AddAssign for Size {
    fn add_assign(&mut self, other: Self) {
        self.tables += other.tables;
        self.values += other.values;
    }
}

impl Tables {
    /// What the current files take, without the old ones that only snapshots keep.
    pub fn size(&self) -> Size {
        let version = self.keyspace.tree.current_version();
        let values = version.blob_files.iter().filter_map(|file| file.path().metadata().ok());
        Size {
            tables: version.iter_tables().map(|table| table.metadata.file_size).sum(),
            values: values.map(|metadata| metadata.len()).sum(),
        }
    }

    /// What the tables' entries would take if nothing else were stored, once `buffers` (newest first) have overwritten
    /// or deleted them. This reads all tables and no large value. It ends early when `cancelled` is set.
    pub fn live_size(&self, buffers: &[Arc<Buffer>], cancelled: &AtomicBool) -> Result<Size, StorageError> {
        let snapshot = self.snapshot();
        // An item gives either its key or its value's length.
        let (keys, lengths) = (snapshot.iter(&self.keyspace), snapshot.iter(&self.keyspace));
        // An iterator keeps its own files. The snapshot would also keep all that are written meanwhile.
        drop(snapshot);
        let mut live = Size::default();
        for (key, length) in keys.zip(lengths).take_while(|_| !cancelled.load(Ordering::Relaxed)) {
            let (key, length) = key.key().and_then(|key| Ok((key, length.size()?))).map_err(|it| self.explain(it))?;
            let written = buffers.iter().find_map(|buffer| buffer.get(&key, Sequence::MAX));
            if let Some(length) = written.map_or(Some(length as usize), |write| write.map(|value| value.len())) {
                live += Size::of_entry(key.len(), length);
            }
        }
        Ok(live)
    }

    /// The bytes that can still be written to the tables' file system, if it tells.
    pub fn free_bytes(&self) -> Option<u64> {
        rustix::fs::statvfs(self.keyspace.path()).ok().map(|disk| disk.f_bavail.saturating_mul(disk.f_frsize))
    }

    /// Merges all tables in one atomic step, and drops the files of large values that then hold nothing current.
    /// Of the files that were known to be a quarter stale, fjall copies the oldest quarter, rounded down.
    /// With `copies_values` all are copied.
    ///
    /// Returns the sequence number from which on snapshots do not keep the old files.
    pub fn compact_all(&self, copies_values: bool, cancelled: &Arc<AtomicBool>) -> Result<SeqNo, StorageError> {
        let tree = &self.keyspace.tree;
        let (directory, newest) = (self.value_directory(), self.newest_value_number());
        let overrides = Overrides { copies_values, cancelled: cancelled.clone(), values: Some((directory, newest)) };
        let compact = || {
            overrides.during(|| tree.major_compact(TABLE_BYTES, self.oldest_snapshot()))?;
            // fjall drops a file only in the merge after the one that emptied it. This merges an unused level.
            tree.compact(Arc::new(PullDown(1, 1)), 0)
        };
        compact().map_err(|error| self.explain(error.into()))?;
        Ok(self.database.visible_seqno())
    }

    /// Deletes the old files that no snapshot keeps.
    pub fn delete_unused_files(&self) -> Result<(), StorageError> {
        let (tree, oldest) = (&self.keyspace.tree, self.oldest_snapshot());
        if tree.version_free_list_len() == 0 {
            return Ok(());
        }
        let mut versions = tree.get_version_history_lock();
        // A file is deleted with its last reference. Reads wait for this lock, so that should come after it.
        let first = versions.get_version_for_snapshot(0);
        let result = versions.maintenance(self.keyspace.path(), oldest);
        drop(versions);
        drop(first);
        result.map_err(|error| self.explain(error.into()))
    }
}
