//! The store at one moment: buffers laid over a snapshot of the tables.

use std::ops::Bound;
use std::sync::Arc;

use bytes::Bytes;
use fjall::{Readable, Snapshot};
use hamava_protocol::storage::{State, StorageError, Visitor};

use super::buffer::{Buffer, Sequence, Write};
use super::tables::{MAX_KEY_BYTES, Tables};

/// A frozen state.
pub(super) struct View {
    pub sequence: Sequence,
    /// Newest first. The snapshot may hold the older one's writes already, which changes no result.
    pub buffers: [Arc<Buffer>; 2],
    pub snapshot: Arc<Snapshot>,
    pub tables: Arc<Tables>,
}

impl State for View {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, StorageError> {
        if let Some(write) = self.buffers.iter().find_map(|buffer| buffer.get(key, self.sequence)) {
            return Ok(write);
        }
        if key.is_empty() || key.len() > MAX_KEY_BYTES {
            return Ok(None);
        }
        let value = self.snapshot.get(&self.tables.keyspace, key).map_err(|error| self.tables.explain(error))?;
        Ok(value.map(Bytes::from))
    }

    fn scan(&self, from: &[u8], to: &[u8], visit: &mut Visitor<'_>) -> Result<(), StorageError> {
        if from >= to {
            return Ok(());
        }
        // The tables take no bound that is longer than a key. Cutting it there selects the same keys.
        let bounds = (
            from.get(..MAX_KEY_BYTES).filter(|cut| cut != &from).map_or(Bound::Included(from), Bound::Excluded),
            to.get(..MAX_KEY_BYTES).filter(|cut| cut != &to).map_or(Bound::Excluded(to), Bound::Included),
        );
        let mut stored = self.snapshot.range::<&[u8], _>(&self.tables.keyspace, bounds);
        let mut next = |layer: usize, from: Bound<&[u8]>| -> Result<Option<(Bytes, Write)>, StorageError> {
            if let Some(buffer) = self.buffers.get(layer) {
                return Ok(buffer.first(from, to, self.sequence));
            }
            let entry = stored.next().map(|guard| guard.into_inner()).transpose();
            Ok(entry.map_err(|error| self.tables.explain(error))?.map(|(key, value)| (key.into(), Some(value.into()))))
        };
        let start = Bound::Included(from);
        let mut heads = [next(0, start)?, next(1, start)?, next(2, start)?];
        // Of equal keys `min_by` takes the first, which is the newest.
        while let Some((key, write)) = heads.iter().flatten().min_by(|a, b| a.0.cmp(&b.0)).cloned() {
            if write.is_some_and(|value| !visit(&key, value)) {
                break;
            }
            for (layer, head) in heads.iter_mut().enumerate() {
                if head.as_ref().is_some_and(|(own, _)| *own == key) {
                    *head = next(layer, Bound::Excluded(&key))?;
                }
            }
        }
        Ok(())
    }
}
