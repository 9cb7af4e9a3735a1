//! Writes that are not applied yet, laid over the state that they change.

use std::ops::Bound;

use bytes::Bytes;

use super::{State, StorageError, Visitor, WriteSet};

/// Collects writes, and reads them back over a base. Transactions nest: one can be the base of another.
pub struct Transaction<'a> {
    base: &'a dyn State,
    writes: WriteSet,
}

impl<'a> Transaction<'a> {
    /// A transaction that has written nothing.
    pub fn new(base: &'a dyn State) -> Self {
        Self { base, writes: WriteSet::new() }
    }

    /// Sets `key`.
    pub fn put(&mut self, key: impl Into<Bytes>, value: impl Into<Bytes>) {
        self.writes.insert(key.into(), Some(value.into()));
    }

    /// Deletes `key`.
    pub fn delete(&mut self, key: impl Into<Bytes>) {
        self.writes.insert(key.into(), None);
    }

    /// Takes over the writes of a nested transaction.
    pub fn extend(&mut self, writes: WriteSet) {
        self.writes.extend(writes);
    }

    /// All that was written.
    pub fn into_writes(self) -> WriteSet {
        self.writes
    }
}

impl State for Transaction<'_> {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, StorageError> {
        match self.writes.get(key) {
            Some(written) => Ok(written.clone()),
            None => self.base.get(key),
        }
    }

    fn scan(&self, from: &[u8], to: &[u8], visit: &mut Visitor<'_>) -> Result<(), StorageError> {
        if from >= to {
            return Ok(());
        }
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
