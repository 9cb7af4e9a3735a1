//! Finding the newest version of a key.
//!
//! A deleted key keeps an entry until its delete is compacted. Version 1 leaves that in `INDEX`, where every range has
//! to pass it. Version 2 moves it to `DELETED`, which only reads of the past look at. No key is in both.

use std::collections::VecDeque;

use bytes::Bytes;
use hamava_protocol::codec;
use hamava_protocol::storage::{State, StorageError};

use super::budget::Budget;
use super::layout::{self, Counters, DELETED, INDEX, Version};
use super::{Stop, scan};
use crate::KeyRange;

/// How many entries of `DELETED` a scan reads ahead.
const READ_AHEAD: usize = 64;

/// The newest version of `key`, even if that is a delete, and the key that it is stored under.
pub fn find(state: &dyn State, counters: &Counters, key: &[u8]) -> Result<Option<(Vec<u8>, Version)>, StorageError> {
    let tables = [INDEX].into_iter().chain((counters.is_v2() && counters.dead_keys > 0).then_some(DELETED));
    for place in tables.map(|table| layout::key_in(table, key)) {
        if let Some(version) = layout::get(state, &place)? {
            return Ok(Some((place, version)));
        }
    }
    Ok(None)
}

/// Visits the entries of `INDEX` while `visit` returns true. It has to charge for them.
pub fn current(
    state: &dyn State,
    budget: &mut Budget,
    keys: &KeyRange,
    mut visit: impl FnMut(&mut Budget, &[u8], Version) -> Result<bool, Stop>,
) -> Result<(), Stop> {
    budget.begin_scan()?;
    entries(state, INDEX, &keys.start, keys.limit().as_deref(), |key, version| visit(budget, key, version))
}

/// Like [`current`], with the entries of `DELETED` merged in.
pub fn with_deleted(
    state: &dyn State,
    budget: &mut Budget,
    keys: &KeyRange,
    mut visit: impl FnMut(&mut Budget, &[u8], Version) -> Result<bool, Stop>,
) -> Result<(), Stop> {
    budget.begin_scan()?;
    let (mut from, limit) = (keys.start.clone(), keys.limit());
    loop {
        let mut deleted: VecDeque<(Bytes, Version)> = VecDeque::new();
        entries(state, DELETED, &from, limit.as_deref(), |key, version| {
            deleted.push_back((Bytes::copy_from_slice(key), version));
            Ok(deleted.len() <= READ_AHEAD)
        })?;
        let rest = (deleted.len() > READ_AHEAD).then(|| deleted.pop_back()).flatten().map(|(key, _)| key);
        let mut wanted = true;
        entries(state, INDEX, &from, rest.as_deref().or(limit.as_deref()), |key, version| {
            while wanted && let Some((earlier, version)) = deleted.pop_front_if(|(earlier, _)| **earlier < *key) {
                wanted = visit(budget, &earlier, version)?;
            }
            wanted = wanted && visit(budget, key, version)?;
            Ok(wanted)
        })?;
        for (key, version) in deleted {
            wanted = wanted && visit(budget, &key, version)?;
        }
        match rest {
            Some(rest) if wanted => from = rest,
            _ => return Ok(()),
        }
    }
}

fn entries(
    state: &dyn State,
    table: u8,
    from: &[u8],
    to: Option<&[u8]>,
    mut visit: impl FnMut(&[u8], Version) -> Result<bool, Stop>,
) -> Result<(), Stop> {
    let to = to.map_or(vec![table + 1], |to| layout::key_in(table, to));
    scan(state, &layout::key_in(table, from), &to, |key, bytes| {
        visit(key.get(1..).unwrap_or_default(), codec::decode(&bytes).map_err(StorageError::from)?)
    })
}
