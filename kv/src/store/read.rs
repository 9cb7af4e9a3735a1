//! Reading keys, now and in the past.

use std::cmp::Ordering;

use bytes::Bytes;
use hamava_protocol::storage::State;

use super::budget::Budget;
use super::layout::{self, Counters, Record, Version};
use super::{Stop, index};
use crate::{Compare, Entry, KeyRange, KvError, Order, Range, RangeResult, Relation, Revision, SortBy, Target};

/// Fails unless `revision` can be read.
pub fn check_revision(counters: &Counters, revision: Option<Revision>) -> Result<(), KvError> {
    match revision {
        Some(revision) if revision > counters.usage.revision => Err(KvError::FutureRevision),
        Some(revision) => counters.check_kept(revision),
        None => Ok(()),
    }
}

/// Visits the newest version of each key while `visit` returns true. That includes some deleted keys, and with `past`
/// all of them.
pub fn newest(
    state: &dyn State,
    budget: &mut Budget,
    keys: &KeyRange,
    past: Option<&Counters>,
    mut visit: impl FnMut(&mut Budget, &[u8], Version) -> Result<bool, Stop>,
) -> Result<(), Stop> {
    if keys.end.is_empty() {
        budget.work(1)?;
        let version = match past {
            Some(counters) => index::find(state, counters, &keys.start)?.map(|(_, version)| version),
            None => layout::get(state, &layout::index_key(&keys.start))?,
        };
        return version.map_or(Ok(()), |version| visit(budget, &keys.start, version).map(drop));
    }
    let visit = |budget: &mut Budget, key: &[u8], version| {
        budget.pass(key)?;
        visit(budget, key, version)
    };
    if past.is_some_and(Counters::is_v2) {
        index::with_deleted(state, budget, keys, visit)
    } else {
        index::current(state, budget, keys, visit)
    }
}

/// The entry of a live version.
pub fn entry(state: &dyn State, budget: &mut Budget, version: &Version) -> Result<Entry, Stop> {
    budget.read(version.size as usize)?;
    Ok(Record::read(state, version.at)?.into_entry())
}

/// The entry of a live version, charged as part of the answer.
pub fn returned(state: &dyn State, budget: &mut Budget, version: &Version) -> Result<Entry, Stop> {
    let entry = entry(state, budget, version)?;
    budget.answer(entry.size())?;
    Ok(entry)
}

pub fn get(state: &dyn State, budget: &mut Budget, key: &[u8]) -> Result<Option<Entry>, Stop> {
    let version = layout::get(state, &layout::index_key(key))?.filter(Version::is_live);
    version.map(|version| returned(state, budget, &version)).transpose()
}

/// Goes back from the newest version of a key to the one that was live at `revision`, which is not compacted.
fn as_of(state: &dyn State, budget: &mut Budget, newest: Version, revision: Revision) -> Result<Option<Version>, Stop> {
    if newest.at.revision <= revision {
        return Ok(Some(newest).filter(Version::is_live));
    }
    let mut at = newest.at;
    loop {
        let record = Record::read(state, at)?;
        budget.read(record.value.len())?;
        if at.revision <= revision {
            return Ok(Some(record.version));
        }
        at = match (record.version.skip, record.before) {
            (Some(skip), _) if skip.revision > revision => skip,
            (_, Some(before)) if before.at.revision > revision || before.live_size.is_some() => before.at,
            _ => return Ok(None),
        };
    }
}

/// Reads `range` from a store with these `counters`. With `paged`, it may stop early and say where to resume.
pub fn range(
    state: &dyn State,
    budget: &mut Budget,
    counters: &Counters,
    range: &Range,
    paged: bool,
) -> Result<RangeResult, Stop> {
    let revision = counters.usage.revision;
    let past = range.revision.is_some_and(|wanted| wanted < revision).then_some(counters);
    let limit = range.limit.map_or(usize::MAX, |limit| usize::try_from(limit).unwrap_or(usize::MAX));
    let in_order = range.order == Order::default() || limit == 0;
    let mut result = RangeResult { revision, ..RangeResult::default() };
    let mut unsorted: Vec<(Entry, Version)> = Vec::new();
    newest(state, budget, &range.keys, past, |budget, key, version| {
        if paged && in_order && budget.filled(1) {
            budget.answer(key.len())?;
            result.resume = Some(Bytes::copy_from_slice(key));
            return Ok(false);
        }
        let Some(version) = as_of(state, budget, version, range.revision.unwrap_or(revision))? else { return Ok(true) };
        result.count += u64::from(range.count);
        if !range.created.contains(version.create_revision) || !range.modified.contains(version.at.revision) {
            return Ok(true);
        }
        let bare = || version.entry(Bytes::copy_from_slice(key), Bytes::new());
        if !in_order {
            let by_value = range.order.by == SortBy::Value;
            if by_value {
                // All these values are held at once, so they cost as much as writing them.
                budget.write(version.size as usize)?;
            }
            unsorted.push((if by_value { entry(state, budget, &version)? } else { bare() }, version));
        } else if result.entries.len() < limit {
            result.entries.push(fill(state, budget, range, bare(), &version)?);
        } else {
            result.more = true;
            return Ok(range.count);
        }
        Ok(true)
    })?;
    if !in_order {
        unsorted.sort_by(|(a, _), (b, _)| ordering(range.order, a, b));
        result.more = unsorted.len() > limit;
        for (entry, version) in unsorted.into_iter().take(limit) {
            result.entries.push(fill(state, budget, range, entry, &version)?);
        }
    }
    Ok(result)
}

fn fill(state: &dyn State, budget: &mut Budget, range: &Range, bare: Entry, version: &Version) -> Result<Entry, Stop> {
    if !range.keys_only {
        return returned(state, budget, version);
    }
    let entry = Entry { value: Bytes::new(), ..bare };
    budget.answer(entry.size())?;
    Ok(entry)
}

fn ordering(order: Order, a: &Entry, b: &Entry) -> Ordering {
    let ascending = match order.by {
        SortBy::Key => a.key.cmp(&b.key),
        SortBy::Version => a.version.cmp(&b.version),
        SortBy::CreateRevision => a.create_revision.cmp(&b.create_revision),
        SortBy::ModRevision => a.mod_revision.cmp(&b.mod_revision),
        SortBy::Value => a.value.cmp(&b.value),
    };
    if order.descending { ascending.reverse() } else { ascending }
}

/// Whether a comparison holds.
pub fn holds(state: &dyn State, budget: &mut Budget, compare: &Compare) -> Result<bool, Stop> {
    let of_values = matches!(compare.target, Target::Value(_));
    let mut verdict = None;
    newest(state, budget, &compare.keys, None, |budget, _, version| {
        if version.is_live() {
            let entry =
                if of_values { entry(state, budget, &version)? } else { version.entry(Bytes::new(), Bytes::new()) };
            verdict = Some(relates(compare, &entry));
        }
        Ok(verdict != Some(false))
    })?;
    Ok(verdict.unwrap_or_else(|| !of_values && relates(compare, &Entry::default())))
}

fn relates(compare: &Compare, entry: &Entry) -> bool {
    let ordering = match &compare.target {
        Target::Version(version) => entry.version.cmp(version),
        Target::CreateRevision(revision) => entry.create_revision.cmp(revision),
        Target::ModRevision(revision) => entry.mod_revision.cmp(revision),
        Target::Value(value) => entry.value.cmp(value),
        Target::Lease(lease) => entry.lease.cmp(lease),
    };
    match compare.relation {
        Relation::Equal => ordering.is_eq(),
        Relation::NotEqual => ordering.is_ne(),
        Relation::Less => ordering.is_lt(),
        Relation::Greater => ordering.is_gt(),
    }
}
