//! A bounded table of results that can be worked out again.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Mutex;

use crate::lock;

/// A cache holds at most twice this.
const GENERATION: usize = 8192;

/// When the newer of its two maps is full, it drops the older one.
pub struct Cache<K, V>(Mutex<[HashMap<K, V>; 2]>);

impl<K, V> Default for Cache<K, V> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<K: Hash + Eq, V: Clone> Cache<K, V> {
    pub fn get(&self, key: &K) -> Option<V> {
        lock(&self.0).iter().find_map(|map| map.get(key)).cloned()
    }

    pub fn insert(&self, key: K, value: V) {
        let [newer, older] = &mut *lock(&self.0);
        if newer.len() >= GENERATION {
            *older = std::mem::take(newer);
        }
        newer.insert(key, value);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_oldest_entries_make_room() {
        let cache = Cache::default();
        (0..=2 * GENERATION).for_each(|key| cache.insert(key, key));
        cache.insert(GENERATION, 0);
        assert_eq!([0, GENERATION, GENERATION + 1].map(|key| cache.get(&key)), [None, Some(0), Some(GENERATION + 1)]);
    }
}
