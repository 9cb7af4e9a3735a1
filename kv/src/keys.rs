//! Keys, ranges of keys, and what is stored under them.

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;

/// Counts the commands that changed a key. An empty store is at revision 1.
pub type Revision = i64;

/// Names a lease. Zero means none.
pub type LeaseId = i64;

/// A key with its value and bookkeeping.
#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Entry {
    pub key: Bytes,
    pub value: Bytes,
    /// The revision that created the key.
    pub create_revision: Revision,
    /// The revision that last changed the key.
    pub mod_revision: Revision,
    /// How often the key was put since it was created.
    pub version: i64,
    /// The lease whose end deletes the key, or zero.
    pub lease: LeaseId,
}

impl Entry {
    /// An upper bound on the bytes that this takes in an answer.
    pub fn size(&self) -> usize {
        self.key.len() + self.value.len() + 48
    }
}

/// The keys in `start..end`. As in etcd, an empty `end` means `start` alone, and `[0]` means no upper bound.
#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct KeyRange {
    /// The first key. No key is empty, so the lowest is `[0]`.
    pub start: Bytes,
    /// The first key past the range.
    pub end: Bytes,
}

impl KeyRange {
    /// One key.
    pub fn key(key: impl Into<Bytes>) -> Self {
        Self { start: key.into(), end: Bytes::new() }
    }

    /// The keys that begin with `prefix`: all of them, if it is empty.
    pub fn prefix(prefix: impl Into<Bytes>) -> Self {
        let prefix: Bytes = prefix.into();
        let mut end = prefix.to_vec();
        while end.pop_if(|last| *last == u8::MAX).is_some() {}
        match end.last_mut() {
            Some(last) => *last += 1,
            None => end.push(0),
        }
        Self { start: if prefix.is_empty() { Bytes::from_static(&[0]) } else { prefix }, end: end.into() }
    }

    /// The part of this range that sorts after `key`.
    #[must_use]
    pub fn after(&self, key: &[u8]) -> Self {
        let end = self.limit().unwrap_or(Bytes::from_static(&[0]));
        Self { start: self.start.clone().max(successor(key)), end }
    }

    /// Whether `key` is in the range.
    pub fn contains(&self, key: &[u8]) -> bool {
        match &*self.end {
            [] => key == self.start,
            [0] => key >= &*self.start,
            end => key >= &*self.start && key < end,
        }
    }

    /// The first key past the range, if it has an end.
    pub fn limit(&self) -> Option<Bytes> {
        match &*self.end {
            [] => Some(successor(&self.start)),
            [0] => None,
            _ => Some(self.end.clone()),
        }
    }
}

fn successor(key: &[u8]) -> Bytes {
    [key, &[0]].concat().into()
}
