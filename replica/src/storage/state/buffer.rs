//! The writes that are not in a table yet, with their recent versions.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, HashMap};
use std::ops::Bound;
use std::sync::{PoisonError, RwLock, RwLockReadGuard};

use bytes::Bytes;
use hamava_protocol::storage::WriteSet;

/// About what an entry takes in memory, beside its key and value.
const ENTRY_BYTES: usize = 256;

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

/// Each key's place in `versions` is kept twice. A search of the tree misses the processor's cache at each key that it
/// compares, so only scans and new keys go there.
#[derive(Default)]
struct Entries {
    ordered: BTreeMap<Bytes, usize>,
    hashed: HashMap<Bytes, usize>,
    versions: Vec<Versions>,
}

/// An ordered map that can be read as of any write set.
#[derive(Default)]
pub(super) struct Buffer(RwLock<Entries>);

impl Buffer {
    /// Adds a write set, and returns the memory that it takes.
    pub fn insert(&self, sequence: Sequence, writes: WriteSet) -> usize {
        let Entries { ordered, hashed, versions } = &mut *self.0.write().unwrap_or_else(PoisonError::into_inner);
        let mut bytes = 0;
        for (key, write) in writes {
            bytes += ENTRY_BYTES + key.len() + write.as_ref().map_or(0, Bytes::len);
            match hashed.entry(key) {
                Entry::Vacant(entry) => {
                    ordered.insert(entry.key().clone(), versions.len());
                    entry.insert(versions.len());
                    versions.push(Versions { newest: (sequence, write), older: Vec::new() });
                }
                Entry::Occupied(entry) => {
                    let Versions { newest, older } = &mut versions[*entry.get()];
                    older.push(std::mem::replace(newest, (sequence, write)));
                }
            }
        }
        bytes
    }

    pub fn get(&self, key: &[u8], sequence: Sequence) -> Option<Write> {
        let entries = self.entries();
        entries.versions[*entries.hashed.get(key)?].at(sequence).cloned()
    }

    /// The first write from `from` on and below `to`, where `from < to`.
    pub fn first(&self, from: Bound<&[u8]>, to: &[u8], sequence: Sequence) -> Option<(Bytes, Write)> {
        let entries = self.entries();
        let mut range = entries.ordered.range::<[u8], _>((from, Bound::Excluded(to)));
        range.find_map(|(key, place)| entries.versions[*place].at(sequence).map(|write| (key.clone(), write.clone())))
    }

    /// Visits the newest write of each key, ascending.
    pub fn try_for_each<E>(&self, mut visit: impl FnMut(&Bytes, &Write) -> Result<(), E>) -> Result<(), E> {
        let entries = self.entries();
        entries.ordered.iter().try_for_each(|(key, place)| visit(key, &entries.versions[*place].newest.1))
    }

    fn entries(&self) -> RwLockReadGuard<'_, Entries> {
        self.0.read().unwrap_or_else(PoisonError::into_inner)
    }
}
