//! A log and a store that can fail at any call, and that forget what was not synced.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard};

use bytes::Bytes;
use hamava_protocol::storage::{Log, MemoryStore, Position, StateView, StorageError, Store, WriteSet};

use crate::SimRng;

#[derive(Clone, Default)]
struct Contents {
    records: VecDeque<(Position, Bytes)>,
    /// Where the next record goes.
    end: u64,
    /// The records before this position are durable.
    synced: u64,
    state: MemoryStore,
    durable_state: MemoryStore,
    unsynced_writes: Vec<WriteSet>,
    /// How many of those a sync that was begun covers, and whether it has been asked about yet.
    syncing: (usize, bool),
    /// How many of the last unsynced writes are only in memory, and whether the next one will be.
    in_memory: (usize, bool),
    calls: u64,
    /// The bytes that were written and not yet charged for.
    written: u64,
    /// The first call that fails, and whether it takes effect all the same. Every later call fails too.
    failure: Option<(u64, bool)>,
}

impl Contents {
    fn call<T>(&mut self, effect: impl FnOnce(&mut Self) -> T) -> Result<T, StorageError> {
        self.calls += 1;
        match self.failure {
            Some((first, takes_effect)) if self.calls >= first => {
                if takes_effect && self.calls == first {
                    effect(self);
                }
                Err(StorageError::Io("a simulated failure".into()))
            }
            _ => Ok(effect(self)),
        }
    }
}

/// One replica's disk. It outlives the replica's process.
#[derive(Clone, Default)]
pub struct Disk(Arc<Mutex<Contents>>);

impl Disk {
    fn contents(&self) -> MutexGuard<'_, Contents> {
        self.0.lock().expect("one thread uses a disk")
    }

    /// Lets `calls` more calls succeed, and fails all after them. The first to fail may still have its effect.
    pub fn fail_after(&self, calls: u64, takes_effect: bool) {
        let mut contents = self.contents();
        contents.failure = Some((contents.calls + calls + 1, takes_effect));
    }

    /// Makes calls succeed again.
    pub fn repair(&self) {
        self.contents().failure = None;
    }

    /// How many calls the log and the store have had.
    pub fn calls(&self) -> u64 {
        self.contents().calls
    }

    /// Whether a call has failed since the last repair.
    pub fn has_failed(&self) -> bool {
        let contents = self.contents();
        contents.failure.is_some_and(|(first, _)| contents.calls >= first)
    }

    /// The size of the log.
    pub fn log_bytes(&self) -> u64 {
        let contents = self.contents();
        contents.records.front().map_or(0, |(first, _)| contents.end - first.0)
    }

    /// Makes the next power cut take all that the store has not synced so far.
    pub fn lose_unsynced_writes(&self) {
        self.contents().unsynced_writes.clear();
    }

    /// Another disk with the same contents.
    pub(crate) fn copy(&self) -> Self {
        Self(Arc::new(Mutex::new(self.contents().clone())))
    }

    /// The bytes that were written since the last call.
    pub(crate) fn take_written(&self) -> u64 {
        std::mem::take(&mut self.contents().written)
    }

    /// The log and the store each lose an unsynced suffix of their own. Returns how many records and writes went.
    pub(crate) fn lose_power(&self, rng: &mut SimRng) -> usize {
        let contents = &mut *self.contents();
        let mut loss = |unsynced: usize| if rng.chance(50) { unsynced } else { rng.below(unsynced + 1) };
        let records = loss(contents.records.iter().rev().take_while(|(at, _)| at.0 >= contents.synced).count());
        for _ in 0..records {
            contents.end = contents.records.pop_back().map_or(contents.end, |(at, _)| at.0);
        }
        contents.synced = contents.end;
        let unsynced = contents.unsynced_writes.len();
        let writes = loss(unsynced).max(std::mem::take(&mut contents.in_memory).0.min(unsynced));
        contents.unsynced_writes.truncate(contents.unsynced_writes.len() - writes);
        for survivor in contents.unsynced_writes.drain(..) {
            contents.durable_state.apply(survivor).expect("memory does not fail");
        }
        contents.state = contents.durable_state.clone();
        contents.syncing = Default::default();
        records + writes
    }

    /// Flips a bit of the state digest, which is the end of the value under the store's head key.
    pub(crate) fn corrupt_digest(&self) {
        const HEAD: &[u8] = b"\x01h";
        let mut head = self.freeze().get(HEAD).ok().flatten().expect("the store has a state").to_vec();
        *head.last_mut().expect("the head holds a digest") ^= 1;
        self.clone().apply([(Bytes::from_static(HEAD), Some(head.into()))].into()).expect("the disk is sound");
    }

    /// Opening a log syncs it. The store's unsynced writes stay as exposed as they were.
    pub(crate) fn open(&self) -> (Box<dyn Log>, Box<dyn Store>) {
        let mut contents = self.contents();
        (contents.synced, contents.in_memory) = (contents.end, Default::default());
        (Box::new(self.clone()), Box::new(self.clone()))
    }
}

impl Log for Disk {
    fn append(&mut self, record: &[u8]) -> Result<Position, StorageError> {
        self.contents().call(|contents| {
            let position = Position(contents.end);
            contents.end += record.len() as u64 + 8;
            contents.written += record.len() as u64 + 8;
            contents.records.push_back((position, Bytes::copy_from_slice(record)));
            position
        })
    }

    fn sync(&mut self) -> Result<(), StorageError> {
        self.contents().call(|contents| contents.synced = contents.end)
    }

    fn read(&mut self, position: Position) -> Result<Bytes, StorageError> {
        let record = self.contents().call(|contents| {
            let index = contents.records.binary_search_by_key(&position, |(at, _)| *at).ok()?;
            Some(contents.records[index].1.clone())
        })?;
        record.ok_or_else(|| StorageError::Damaged(format!("no record at {position:?}")))
    }

    fn next(&mut self, after: Option<Position>) -> Result<Option<Position>, StorageError> {
        self.contents().call(|contents| {
            let index = contents.records.partition_point(|(at, _)| Some(*at) <= after);
            contents.records.get(index).map(|(at, _)| *at)
        })
    }

    /// Drops them at once and for good, which is the harshest that the contract allows.
    fn discard_before(&mut self, position: Position) -> Result<(), StorageError> {
        self.contents().call(|contents| while contents.records.pop_front_if(|(at, _)| *at < position).is_some() {})
    }
}

impl Store for Disk {
    fn freeze(&self) -> StateView {
        self.contents().state.freeze()
    }

    fn apply(&mut self, writes: WriteSet) -> Result<(), StorageError> {
        self.contents().call(|contents| {
            let sizes = writes.iter().map(|(key, value)| key.len() + value.as_ref().map_or(0, Bytes::len));
            contents.written += sizes.sum::<usize>() as u64;
            contents.unsynced_writes.push(writes.clone());
            let (count, is_kept) = contents.in_memory;
            contents.in_memory = (if is_kept { count + 1 } else { 0 }, false);
            contents.state.apply(writes)
        })?
    }

    /// It refuses after a few rounds in a row, as a store does whose buffer is full.
    fn keep_in_memory(&mut self) -> bool {
        let (count, is_kept) = &mut self.contents().in_memory;
        *is_kept = *count < 4;
        *is_kept
    }

    fn sync(&mut self) -> Result<(), StorageError> {
        self.contents().call(|contents| {
            contents.durable_state = contents.state.clone();
            contents.unsynced_writes.clear();
            contents.syncing = Default::default();
        })
    }

    fn start_sync(&mut self) -> Result<(), StorageError> {
        self.contents().call(|contents| contents.syncing = (contents.unsynced_writes.len(), false))
    }

    /// It is never done when it is first asked about, and covers no more than it must.
    fn poll_sync(&mut self) -> Result<bool, StorageError> {
        self.contents().call(|contents| {
            if !std::mem::replace(&mut contents.syncing.1, true) {
                return Ok(false);
            }
            let mut covered = contents.unsynced_writes.drain(..std::mem::take(&mut contents.syncing.0));
            covered.try_for_each(|writes| contents.durable_state.apply(writes)).map(|()| true)
        })?
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn a_power_cut_keeps_what_was_synced_and_any_prefix_of_the_rest() {
        let mut survivors = BTreeSet::new();
        for seed in 0..200 {
            let disk = Disk::default();
            let (mut log, mut store) = disk.open();
            for step in 0..3u8 {
                log.append(&[step]).unwrap();
                store.apply([(Bytes::from_static(b"k"), Some(vec![step].into()))].into()).unwrap();
                if step == 0 {
                    log.sync().and_then(|()| store.sync()).unwrap();
                }
            }
            disk.lose_power(&mut SimRng::new(seed));
            let last_record = disk.contents().records.back().unwrap().1[0];
            survivors.insert((last_record, store.freeze().get(b"k").unwrap().unwrap()[0]));
        }
        assert_eq!(survivors, (0..3).flat_map(|log| (0..3).map(move |store| (log, store))).collect());
    }
}
