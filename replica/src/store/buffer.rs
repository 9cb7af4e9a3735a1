//! The writes that are not in a table yet, with their recent versions.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ops::Bound;
use std::sync::{PoisonError, RwLock, RwLockReadGuard};

use bytes::Bytes;
use hamava_protocol::storage::WriteSet;

/// About what an entry takes in memory, beside its key and value.
const ENTRY_BYTES: usize = 192;

/// Counts the write sets of a store.
pub(super) type Sequence = u64;
/// A value, or `None` for a deletion.
pub(super) type Write = Option<Bytes>;

struct Versions {
    newest: (Sequence, Write),
    /// Oldest first.
    older: Vec<(Sequence, Write)>,
}

impl Versions {
    fn at(&self, sequence: Sequence) -> Option<&Write> {
        if self.newest.0 <= sequence {
            return Some(&self.newest.1);
        }
        let visible = self.older.partition_point(|(written, _)| *written <= sequence);
        self.older.get(visible.checked_sub(1)?).map(|(_, write)| write)
    }
}

/// An ordered map that can be read as of any write set.
#[derive(Default)]
pub(super) struct Buffer(RwLock<BTreeMap<Bytes, Versions>>);

impl Buffer {
    /// Adds a write set, and returns the memory that it takes.
    pub fn insert(&self, sequence: Sequence, writes: WriteSet) -> usize {
        let mut entries = self.0.write().unwrap_or_else(PoisonError::into_inner);
        let mut bytes = 0;
        for (key, write) in writes {
            bytes += ENTRY_BYTES + key.len() + write.as_ref().map_or(0, Bytes::len);
            match entries.entry(key) {
                Entry::Vacant(entry) => drop(entry.insert(Versions { newest: (sequence, write), older: Vec::new() })),
                Entry::Occupied(entry) => {
                    let Versions { newest, older } = entry.into_mut();
                    older.push(std::mem::replace(newest, (sequence, write)));
                }
            }
        }
        bytes
    }

    pub fn get(&self, key: &[u8], sequence: Sequence) -> Option<Write> {
        self.entries().get(key)?.at(sequence).cloned()
    }

    /// The first write from `from` on and below `to`, where `from < to`.
    pub fn first(&self, from: Bound<&[u8]>, to: &[u8], sequence: Sequence) -> Option<(Bytes, Write)> {
        let entries = self.entries();
        let mut range = entries.range::<[u8], _>((from, Bound::Excluded(to)));
        range.find_map(|(key, versions)| versions.at(sequence).map(|write| (key.clone(), write.clone())))
    }

    /// Visits the newest write of each key, ascending.
    pub fn try_for_each<E>(&self, mut visit: impl FnMut(&Bytes, &Write) -> Result<(), E>) -> Result<(), E> {
        self.entries().iter().try_for_each(|(key, versions)| visit(key, &versions.newest.1))
    }

    fn entries(&self) -> RwLockReadGuard<'_, BTreeMap<Bytes, Versions>> {
        self.0.read().unwrap_or_else(PoisonError::into_inner)
    }
}
