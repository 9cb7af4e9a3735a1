//! A store in memory.

use std::ops::Bound;
use std::sync::Arc;

use bytes::Bytes;

use super::{State, StateView, StorageError, Store, Visitor, WriteSet};

/// A [`Store`] that keeps nothing on disk. Clones are cheap and independent.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MemoryStore(imbl::OrdMap<Bytes, Bytes>);

impl State for MemoryStore {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, StorageError> {
        Ok(self.0.get(key).cloned())
    }

    fn scan(&self, from: &[u8], to: &[u8], visit: &mut Visitor<'_>) -> Result<(), StorageError> {
        if from < to {
            let range = (Bound::Included(from), Bound::Excluded(to));
            self.0.range::<_, [u8]>(range).all(|(key, value)| visit(key, value.clone()));
        }
        Ok(())
    }
}

impl Store for MemoryStore {
    fn freeze(&self) -> StateView {
        Arc::new(self.clone())
    }

    fn apply(&mut self, writes: WriteSet) -> Result<(), StorageError> {
        for (key, value) in writes {
            match value {
                Some(value) => self.0.insert(key, value),
                None => self.0.remove(&key),
            };
        }
        Ok(())
    }

    fn sync(&mut self) -> Result<(), StorageError> {
        Ok(())
    }
}
