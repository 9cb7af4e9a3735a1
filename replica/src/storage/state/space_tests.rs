//! The rule of docs/operate/storage.md: the files take at most one and a half times what is live, plus a constant.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use bytes::Bytes;
use tempfile::TempDir;

use super::reclaim::limit;
use super::space::Size;
use super::*;
use crate::testing::files_under;

/// The store's constants are scaled down by 32, so that the tests write little.
const SCALE: usize = 32;
const KIB: usize = 1 << 10;

/// A store, used as the node uses it: the last state stays frozen.
struct Driver {
    store: DiskStore,
    last: StateView,
    model: BTreeMap<Bytes, Bytes>,
    root: TempDir,
}

fn key(prefix: &str, number: usize) -> Bytes {
    format!("{prefix}/{number:08}").into()
}

fn value(number: usize, length: usize) -> Option<Bytes> {
    Some(vec![number as u8; length].into())
}

impl Driver {
    fn new() -> Self {
        Self::open(TempDir::new().unwrap(), BTreeMap::new())
    }

    fn open(root: TempDir, model: BTreeMap<Bytes, Bytes>) -> Self {
        let mut store = DiskStore::open(root.path()).unwrap();
        store.buffer_bytes /= SCALE;
        store.spare_bytes /= SCALE as u64;
        Self { last: store.freeze(), store, model, root }
    }

    fn reopen(mut self) -> Self {
        self.store.sync().unwrap();
        let Self { store, last, model, root } = self;
        drop((store, last));
        Self::open(root, model)
    }

    fn apply(&mut self, writes: impl IntoIterator<Item = (Bytes, Option<Bytes>)>) {
        let writes = WriteSet::from_iter(writes);
        for (key, write) in writes.clone() {
            match write {
                Some(value) => self.model.insert(key, value),
                None => self.model.remove(&key),
            };
        }
        self.store.apply(writes).unwrap();
        self.last = self.store.freeze();
    }

    fn fill(&mut self, prefix: &str, numbers: Range<usize>, length: usize) {
        for numbers in Vec::from_iter(numbers).chunks(1 + 256 * KIB / (length + 16)) {
            self.apply(numbers.iter().map(|number| (key(prefix, *number), value(*number, length))));
        }
        self.store.sync().unwrap();
    }

    fn tick(&mut self) {
        if self.store.reclaim().unwrap() {
            self.last = self.store.freeze();
        }
    }

    fn tick_until(&mut self, what: &str, is_done: impl Fn(&Self) -> bool) {
        let deadline = Instant::now() + Duration::from_secs(120);
        while !is_done(self) {
            assert!(Instant::now() < deadline, "{what}: {} bytes on disk, limit {}", self.on_disk(), self.limit());
            self.tick();
            std::thread::sleep(Duration::from_millis(2));
        }
    }

    fn on_disk(&self) -> u64 {
        crate::storage::disk::space(self.root.path())
    }

    /// With room for fjall's own few files.
    fn limit(&self) -> u64 {
        let live = self.model.iter().map(|(key, value)| Size::of_entry(key.len(), value.len()).total()).sum();
        limit(live, self.store.spare_bytes) + 256 * KIB as u64
    }

    /// Writes nothing until the rule holds, and then checks every entry.
    fn settle(&mut self) {
        let limit = self.limit();
        self.tick_until("the space is not given back", |driver| driver.on_disk() <= limit);
        assert_holds(&self.last, &self.model);
    }
}

fn assert_holds(state: &StateView, model: &BTreeMap<Bytes, Bytes>) {
    let mut expected = model.iter();
    let mut visit = |key: &[u8], value| {
        assert!(expected.next() == Some((&Bytes::copy_from_slice(key), &value)), "{}", key.escape_ascii());
        true
    };
    state.scan(&[], &[0xff], &mut visit).unwrap();
    assert_eq!(expected.count(), 0);
}

#[test]
fn an_idle_store_gives_back_what_was_deleted_or_made_small() {
    for (count, length, replacement) in [(200, 64 * KIB, None), (200, 64 * KIB, value(1, 1)), (20_000, 200, None)] {
        let mut driver = Driver::new();
        driver.fill("data", 0..count, length);
        driver.settle();
        driver.apply((0..count).map(|number| (key("data", number), replacement.clone())));
        assert!(driver.on_disk() > 2 * driver.limit());
        driver.settle();
        driver.reopen().settle();
    }
}

#[test]
fn a_few_survivors_in_each_file_do_not_keep_the_files() {
    // fjall copies none of three files, and a quarter of many.
    for files in [3, 40] {
        let mut driver = Driver::new();
        let per_file = 4000 / files;
        for file in 0..files {
            driver.apply((0..per_file).map(|at| (key("data", at * files + file), value(at, 4 * KIB))));
            driver.store.sync().unwrap();
        }
        driver.apply((0..4000).filter(|number| number % 11 != 0).map(|number| (key("data", number), None)));
        // What an earlier process left behind is found too.
        let mut driver = driver.reopen();
        assert!(driver.on_disk() > 2 * driver.limit());
        driver.settle();
        driver.reopen().settle();
    }
}

#[test]
fn overwrites_of_large_values_among_many_small_keys_stay_within_the_rule() {
    let mut driver = Driver::new();
    driver.fill("small", 0..500_000 / SCALE, 16);
    driver.fill("large", 0..8, 64 * KIB);
    let limit = driver.limit();
    // Each burst is too short for fjall to compact by itself.
    for burst in 0..6 {
        for number in 0..40 {
            driver.apply([(key("large", number % 8), value(burst + number, 64 * KIB))]);
            driver.tick();
        }
        driver.tick_until("overwritten values stay", |driver| driver.on_disk() <= limit);
    }
    driver.settle();
}

/// The same at full size and without pauses.
#[test]
#[ignore = "writes 2 GiB"]
fn sustained_overwrites_at_full_size() {
    let mut driver = Driver::new();
    (driver.store.buffer_bytes, driver.store.spare_bytes) = (BUFFER_BYTES, SPARE_BYTES);
    driver.fill("small", 0..500_000, 100);
    let (began, mut peak) = (Instant::now(), 0);
    // Like the key-value store, this writes each value under a new key, and deletes the one that it replaces.
    for number in 1000..1000 + 32 * KIB {
        driver.apply([(key("record", number), value(number, 64 * KIB)), (key("record", number - 1000), None)]);
        // 16 MiB/s, and a call of `reclaim` four times a second.
        if number % 64 == 0 {
            std::thread::sleep(Duration::from_millis(250));
            driver.tick();
            peak = peak.max(driver.on_disk());
        }
    }
    let took = began.elapsed();
    driver.settle();
    let [limit, peak, idle] = [driver.limit(), peak, driver.on_disk()].map(|bytes| bytes >> 20);
    println!("limit {limit} MiB, peak {peak} MiB in {took:?}, idle {idle} MiB");
    assert!(peak <= 4 * limit);
}

#[test]
fn slow_writes_do_not_rewrite_a_large_store() {
    let mut driver = Driver::new();
    driver.fill("data", 0..200, 64 * KIB);
    let mut driver = driver.reopen();
    let tables = driver.store.tables.clone();
    let files = || {
        let mut files = files_under(&tables.keyspace.path().join("blobs"));
        files.sort();
        files
    };
    let before = files();
    for number in 0..5 {
        driver.apply([(key("data", number), None)]);
        let is_settled = |store: &DiskStore| store.reclaimer.as_ref().map(Reclaimer::settled) == Some(store.sequence);
        driver.tick_until("the deletion is not looked at", |driver| is_settled(&driver.store));
    }
    // Every compaction by the store begins with a flush.
    assert_eq!((driver.store.wanted, files()), (0, before));
}

#[test]
fn a_frozen_state_keeps_its_files_and_is_copied_only_once() {
    let mut driver = Driver::new();
    driver.fill("data", 0..200, 64 * KIB);
    let (frozen, model, full) = (driver.store.freeze(), driver.model.clone(), driver.on_disk());
    driver.apply((20..200).map(|number| (key("data", number), None)));
    let limit = driver.limit();
    driver.tick_until("nothing is compacted", |driver| driver.store.tables.size().total() <= limit);
    assert_holds(&frozen, &model);
    assert!(driver.on_disk() <= full + limit);
    drop(frozen);
    driver.settle();
}

#[test]
fn a_compaction_that_is_cut_short_loses_nothing_and_leaves_nothing() {
    let mut driver = Driver::new();
    driver.fill("data", 0..100, 64 * KIB);
    driver.apply((0..100).step_by(2).map(|number| (key("data", number), None)));
    driver.store.sync().unwrap();
    assert!(driver.store.tables.compact_all(true, &Arc::new(AtomicBool::new(true))).is_err());
    // This one is committed, but its old files are still there when the process ends.
    driver.store.tables.compact_all(true, &Arc::default()).unwrap();
    let crashed = TempDir::new().unwrap();
    crate::testing::copy_directory(driver.root.path(), crashed.path());
    assert!(crate::storage::disk::space(crashed.path()) > driver.limit());

    let restarted = Driver::open(crashed, driver.model.clone());
    assert_holds(&restarted.last, &restarted.model);
    assert!(restarted.on_disk() <= restarted.limit());
}

#[test]
fn compacted_entries_of_any_shape_fit_their_estimate() {
    for (key_bytes, value_bytes) in [(8, 0), (8, 255), (8, 256), (255, 0), (255, 256), (4096, 0), (4096, 256)] {
        let mut driver = Driver::new();
        // These keys share no prefix that the tables could leave out.
        let key =
            |number: u64| number.wrapping_mul(0x9e37_79b9_7f4a_7c15).to_be_bytes().repeat(512)[..key_bytes].to_vec();
        driver.apply((0..2000).map(|number| (key(number).into(), value(0, value_bytes))));
        driver.store.sync().unwrap();
        let tables = &driver.store.tables;
        tables.compact_all(false, &Arc::default()).unwrap();
        let (size, live) = (tables.size().total(), tables.live_size(&[], &AtomicBool::new(false)).unwrap().total());
        assert!(size <= live + live / 8, "keys of {key_bytes} and values of {value_bytes} bytes: {size} > {live}");
    }
}
