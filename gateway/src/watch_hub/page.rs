//! Pages of the history, and the pool that bounds their memory.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use hamava_client::kv::auth::{AuthAnswer, AuthQuery, Stamp};
use hamava_client::kv::{Answer, Change, ChangePage, Changes, Cursor, KeyRange, Query, Revision};
use hamava_client::{Client, Consistency};
use tokio::time::Instant;

use crate::error::Failure;

/// The most that the pool keeps.
const POOL_BYTES: usize = 48 << 20;
/// A page grows to this size to end on a whole revision. Only a larger revision is split.
const PAGE_BYTES: usize = 16 << 20;
/// A page that no watcher waits for is dropped after this long.
const UNCLAIMED: Duration = Duration::from_secs(1);

/// The changes to some keys, from one place in the history to another.
pub struct Page {
    pub from: Cursor,
    pub next: Cursor,
    /// The store's revision.
    pub revision: Revision,
    pub stamp: Option<Stamp>,
    changes: Vec<Change>,
    /// The indices of `changes`, in the order of their keys.
    by_key: Vec<usize>,
}

impl Page {
    /// Fails unless all the keys may be read.
    pub async fn read(client: &Client, query: Changes) -> Result<Self, Failure> {
        Self::gather(query, |query| async {
            match client.query(Query::Changes(query), Consistency::Monotonic).await?.answer {
                Answer::Changes(part) => Ok((part, None)),
                _ => Err(Failure::unexpected()),
            }
        })
        .await
    }

    /// Leaves out the keys that may not be read.
    pub async fn read_stamped(client: &Client, query: Changes) -> Result<Self, Failure> {
        Self::gather(query, |query| async {
            match client.query_users(&AuthQuery::Changes(query), Consistency::Monotonic).await?.2 {
                AuthAnswer::Changes(part, stamp) => Ok((part, Some(stamp))),
                _ => Err(Failure::unexpected()),
            }
        })
        .await
    }

    async fn gather<F>(mut query: Changes, read: impl Fn(Changes) -> F) -> Result<Self, Failure>
    where
        F: Future<Output = Result<(ChangePage, Option<Stamp>), Failure>>,
    {
        let (from, mut changes, mut bytes, mut last_stamp) = (query.from, Vec::new(), 0, None);
        loop {
            let (part, stamp) = read(query.clone()).await?;
            if last_stamp.replace(stamp).is_some_and(|last| last != stamp) {
                (query.from, changes, bytes, last_stamp) = (from, Vec::new(), 0, None);
                continue;
            }
            bytes += part.changes.iter().map(weight).sum::<usize>();
            changes.extend(part.changes);
            if part.next.index == 0 || part.next.revision > part.revision || bytes >= PAGE_BYTES {
                return Ok(Self { stamp, ..Self::new(from, ChangePage { changes, ..part }) });
            }
            query.from = part.next;
        }
    }

    pub fn new(from: Cursor, ChangePage { revision, changes, next }: ChangePage) -> Self {
        let mut by_key: Vec<usize> = (0..changes.len()).collect();
        by_key.sort_unstable_by_key(|index| &changes[*index].entry.key);
        Self { from, next, revision, stamp: None, changes, by_key }
    }

    /// Whether the store already had changes past this page.
    pub fn more(&self) -> bool {
        self.next.revision <= self.revision
    }

    /// The changes to `keys` at `from` or later, in no order.
    pub fn matching<'a>(&'a self, keys: &'a KeyRange, from: Cursor) -> impl Iterator<Item = &'a Change> {
        let first = self.by_key.partition_point(|index| self.changes[*index].entry.key < keys.start);
        let sorted = self.by_key[first..].iter().map(|index| &self.changes[*index]);
        sorted.take_while(|change| keys.contains(&change.entry.key)).filter(move |change| change.cursor() >= from)
    }
}

/// The memory that a change takes.
fn weight(change: &Change) -> usize {
    change.size() + size_of::<Change>()
}

/// The only owner of pages. The oldest go first.
#[derive(Default)]
pub struct Pool {
    pages: VecDeque<(Arc<Page>, usize, Instant)>,
    bytes: usize,
}

impl Pool {
    pub fn keep(&mut self, page: &Arc<Page>) {
        if !page.changes.is_empty() {
            let bytes = size_of::<Page>() + page.changes.iter().map(weight).sum::<usize>();
            self.bytes += bytes;
            self.pages.push_back((page.clone(), bytes, Instant::now()));
        }
        self.expire();
    }

    pub fn expire(&mut self) {
        while let Some((_, bytes, _)) = self.pages.pop_front_if(|(page, _, kept)| {
            self.bytes > POOL_BYTES || (Arc::weak_count(page) == 0 && kept.elapsed() > UNCLAIMED)
        }) {
            self.bytes -= bytes;
        }
    }
}
