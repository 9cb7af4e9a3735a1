//! Writes that are not applied yet, laid over the state that they change.

use std::cell::Cell;
use std::ops::Bound;

use bytes::Bytes;

use super::{State, StorageError, Visitor, WriteSet};

/// What touching an entry counts for, beside its bytes.
const ENTRY_COST: usize = 32;

/// Collects writes, and reads them back over a base. Transactions nest: one can be the base of another.
pub struct Transaction<'a> {
    base: &'a dyn State,
    writes: WriteSet,
    cost: Cell<usize>,
}

impl<'a> Transaction<'a> {
    /// A transaction that has written nothing.
    pub fn new(base: &'a dyn State) -> Self {
        Self { base, writes: WriteSet::new(), cost: Cell::new(0) }
    }

    /// Sets `key`.
    pub fn put(&mut self, key: impl Into<Bytes>, value: impl Into<Bytes>) {
        self.write(key.into(), Some(value.into()));
    }

    /// Deletes `key`.
    pub fn delete(&mut self, key: impl Into<Bytes>) {
        self.write(key.into(), None);
    }

    /// Takes over the writes of a nested transaction.
    pub fn extend(&mut self, writes: WriteSet) {
        writes.into_iter().for_each(|(key, value)| self.write(key, value));
    }

    /// The bytes that were read and written through it, and a little for each entry. This follows from the state's
    /// content alone, so it is equal on all replicas.
    pub(crate) fn cost(&self) -> usize {
        self.cost.get()
    }

    fn write(&mut self, key: Bytes, value: Option<Bytes>) {
        self.touch(&key, value.as_ref());
        self.writes.insert(key, value);
    }

    fn touch(&self, key: &[u8], value: Option<&Bytes>) {
        self.cost.update(|cost| cost.saturating_add(ENTRY_COST + key.len() + value.map_or(0, Bytes::len)));
    }

    /// All that was written.
    pub fn into_writes(self) -> WriteSet {
        self.writes
    }
}

impl State for Transaction<'_> {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, StorageError> {
        let value = self.writes.get(key).cloned().map_or_else(|| self.base.get(key), Ok)?;
        self.touch(key, value.as_ref());
        Ok(value)
    }

    fn scan(&self, from: &[u8], to: &[u8], visit: &mut Visitor<'_>) -> Result<(), StorageError> {
        if from >= to {
            return Ok(());
        }
        let mut visit = |key: &[u8], value: Bytes| {
            self.touch(key, Some(&value));
            visit(key, value)
        };
        let mut written = self.writes.range::<[u8], _>((Bound::Included(from), Bound::Excluded(to))).peekable();
        let mut wanted = true;
        self.base.scan(from, to, &mut |key, value| {
            let mut shadowed = false;
            while wanted && let Some((own, change)) = written.next_if(|(own, _)| own.as_ref() <= key) {
                shadowed = own == key;
                wanted = change.clone().is_none_or(|value| visit(own, value));
            }
            wanted = wanted && (shadowed || visit(key, value));
            wanted
        })?;
        if wanted {
            written.all(|(key, change)| change.clone().is_none_or(|value| visit(key, value)));
        }
        Ok(())
    }
}
