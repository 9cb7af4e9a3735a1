use bytes::Bytes;
use hamava_protocol::storage::{MemoryStore, State};
use proptest::collection::{btree_map, vec};
use proptest::prelude::*;
use tempfile::TempDir;

use super::*;
use crate::testing::{copy_directory, files_under, seeded};

fn scan(state: &dyn State, from: &[u8], to: &[u8], limit: usize) -> Vec<(Vec<u8>, Bytes)> {
    let mut found = Vec::new();
    let mut visit = |key: &[u8], value: Bytes| {
        found.push((key.to_vec(), value));
        found.len() < limit
    };
    state.scan(from, to, &mut visit).unwrap();
    found
}

fn all(state: &dyn State) -> Vec<(Vec<u8>, Bytes)> {
    scan(state, &[], &[0xff], usize::MAX)
}

fn write_set() -> impl Strategy<Value = WriteSet> {
    let value = (any::<u8>(), 0..600usize).prop_map(|(fill, length)| Bytes::from(vec![fill; length]));
    btree_map((0..40u8).prop_map(|key| Bytes::from(vec![key])), proptest::option::weighted(0.8, value), 0..12)
}

proptest! {
    #![proptest_config(seeded(4))]

    #[test]
    fn frozen_states_never_change_and_a_crash_loses_only_the_end(
        lives in vec(vec((write_set(), 0..20u8), 40..120), 3),
        hold in 1..30usize,
    ) {
        let root = TempDir::new().unwrap();
        // The states that a restart may find.
        let mut possible = vec![MemoryStore::default()];
        for steps in lives {
            let mut store = DiskStore::open(root.path()).unwrap();
            store.buffer_bytes = 8 << 10;
            // The store then compacts by itself at every turn.
            store.spare_bytes = 0;
            let found = all(&*store.freeze());
            let mut model = possible.drain(..).find(|state| all(state) == found).expect("a state that was never current");
            possible.push(model.clone());
            let mut frozen = std::collections::VecDeque::new();
            for (writes, choice) in steps {
                model.apply(writes.clone()).unwrap();
                store.apply(writes).unwrap();
                store.reclaim().unwrap();
                if choice == 0 {
                    store.sync().unwrap();
                    possible.clear();
                }
                if choice == 1 {
                    store.start_sync().unwrap();
                    while !store.poll_sync().unwrap() {
                        std::thread::yield_now();
                    }
                    possible.clear();
                }
                possible.push(model.clone());
                frozen.push_back((store.freeze(), model.clone()));
                for (actual, expected) in [&frozen[0], &frozen[frozen.len() - 1]] {
                    prop_assert_eq!(all(&**actual), all(expected));
                    prop_assert_eq!(scan(&**actual, &[choice], &[25], 3), scan(expected, &[choice], &[25], 3));
                    for key in 0..40 {
                        prop_assert_eq!(actual.get(&[key]), expected.get(&[key]));
                    }
                }
                if frozen.len() > hold {
                    frozen.pop_front();
                }
            }
        }
    }
}

#[test]
fn a_sync_that_is_begun_during_a_flush_covers_the_writes_after_that_flush() {
    let root = TempDir::new().unwrap();
    let mut store = DiskStore::open(root.path()).unwrap();
    store.apply((0..20u8).map(|key| (vec![key].into(), Some(vec![key; 1 << 20].into()))).collect()).unwrap();
    assert!(store.flusher.is_some());
    store.apply([("late".into(), Some("write".into()))].into()).unwrap();
    store.start_sync().unwrap();
    while !store.poll_sync().unwrap() {
        std::thread::yield_now();
    }
    assert_eq!(store.tables.keyspace.get("late").unwrap(), Some("write".into()));
}

#[test]
fn keys_and_bounds_past_the_limit_do_not_panic() {
    let root = TempDir::new().unwrap();
    let mut store = DiskStore::open(root.path()).unwrap();
    let (longest, longer) = (vec![1; MAX_KEY_BYTES], vec![1; MAX_KEY_BYTES + 1]);
    store.apply([(longest.clone().into(), Some("value".into()))].into()).unwrap();
    store.sync().unwrap();
    assert!(store.apply([(longer.clone().into(), None)].into()).is_err());
    let state = store.freeze();
    assert_eq!((state.get(&longer), state.get(&[])), (Ok(None), Ok(None)));
    assert_eq!(scan(&*state, &longest, &longer, 9).len(), 1);
    assert_eq!(scan(&*state, &longer, &[2], 9).len(), 0);
}

#[test]
fn damage_to_any_file_is_named_or_changes_nothing() {
    let root = TempDir::new().unwrap();
    let (sound, copy) = (root.path().join("sound"), root.path().join("copy"));
    let mut store = DiskStore::open(&sound).unwrap();
    // A large value lies in a file of its own.
    let writes: WriteSet = [("small".into(), Some("1".into())), ("large".into(), Some(vec![2; 300].into()))].into();
    store.apply(writes.clone()).and_then(|()| store.sync()).unwrap();
    let expected = all(&*store.freeze());
    drop(store);

    let read = || {
        let (state, mut found) = (DiskStore::open(&copy)?.freeze(), Vec::new());
        state.scan(&[], &[0xff], &mut |key, value| {
            found.push((key.to_vec(), value));
            true
        })?;
        let got = writes.keys().map(|key| Ok((key.clone(), state.get(key)?)));
        Ok((found, got.collect::<Result<WriteSet, StorageError>>()?))
    };
    let mut wrong = Vec::new();
    for file in files_under(&sound) {
        let bytes = std::fs::read(sound.join(&file)).unwrap();
        let flip = |at: usize| [&bytes[..at], &[bytes[at] ^ 0x41], &bytes[at + 1..]].concat();
        let flips = (0..bytes.len().min(4096)).step_by(37).map(|at| (format!("byte {at}"), Some(flip(at))));
        let losses = [("removed".into(), None), ("halved".into(), Some(bytes[..bytes.len() / 2].to_vec()))];
        for (what, damaged) in flips.chain(losses) {
            copy_directory(&sound, &copy);
            damaged
                .map_or_else(|| std::fs::remove_file(copy.join(&file)), |it| std::fs::write(copy.join(&file), it))
                .unwrap();
            match std::panic::catch_unwind(std::panic::AssertUnwindSafe(read)) {
                Ok(Err(StorageError::Damaged(why))) if why.contains(copy.to_str().unwrap()) => {}
                Ok(Ok(found)) if found == (expected.clone(), writes.clone()) => {}
                other => wrong.push(format!("{file:?}, {what}: {other:?}")),
            }
            std::fs::remove_dir_all(&copy).unwrap();
        }
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
}
