//! Reads and their answers.

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;

use crate::{Entry, KeyRange, KvError, Lease, LeaseId, Revision, Txn, TxnResult};

/// A read. Each is answered by the [`Answer`] of the same name.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Query {
    /// One key. The answer does not name the store's revision, so replicas at different rounds mostly agree on it.
    Get(Bytes),
    /// A range of keys.
    Range(Range),
    /// A transaction that only reads.
    Txn(Txn),
    /// The history.
    Changes(Changes),
    /// One lease. As an estimate, this query gives the milliseconds that it has left.
    Lease {
        id: LeaseId,
        /// Whether to list its keys.
        keys: bool,
    },
    /// The ids of all leases.
    Leases,
    /// The store's revision and size.
    Usage,
}

/// What a [`Query`] returns.
pub type QueryResult = Result<Answer, KvError>;

/// The answer to the [`Query`] of the same name.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Answer {
    /// The entry, if the key exists.
    Get(Option<Entry>),
    Range(RangeResult),
    /// What the transaction read.
    Txn(TxnResult),
    /// A page of history.
    Changes(ChangePage),
    /// One lease.
    Lease {
        /// The store's revision.
        revision: Revision,
        /// The lease, unless it has ended.
        lease: Option<Lease>,
        /// Its keys, if they were asked for.
        keys: Vec<Bytes>,
    },
    /// All leases.
    Leases {
        /// The store's revision.
        revision: Revision,
        ids: Vec<LeaseId>,
    },
    /// The store's revision and size.
    Usage(Usage),
}

/// Reads a range of keys.
#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Range {
    pub keys: KeyRange,
    /// The past revision to read at.
    pub revision: Option<Revision>,
    /// The most entries to return. With zero, and `count`, it only counts.
    pub limit: Option<u64>,
    /// Whether to count all keys of the range, which takes a pass over them.
    pub count: bool,
    /// Whether to leave the values out.
    pub keys_only: bool,
    /// The order, which applies before the limit.
    pub order: Order,
    /// Returns only keys that were created within these revisions.
    pub created: Bounds,
    /// Returns only keys that were last changed within these revisions.
    pub modified: Bounds,
}

impl Range {
    /// Reads all of `keys` as they are now, in ascending order.
    pub fn new(keys: KeyRange) -> Self {
        Self { keys, ..Self::default() }
    }
}

/// The order of a range's entries. Ties are in ascending order of keys.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Order {
    pub by: SortBy,
    /// Whether the greatest comes first.
    pub descending: bool,
}

/// A field of an [`Entry`] to sort by.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum SortBy {
    #[default]
    Key,
    Version,
    /// The revision that created the key.
    CreateRevision,
    /// The revision that last changed the key.
    ModRevision,
    Value,
}

/// Inclusive bounds on a revision.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Bounds {
    pub min: Option<Revision>,
    pub max: Option<Revision>,
}

impl Bounds {
    pub(crate) fn contains(self, revision: Revision) -> bool {
        self.min.is_none_or(|min| revision >= min) && self.max.is_none_or(|max| revision <= max)
    }
}

/// The entries of a [`Range`].
#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct RangeResult {
    /// The store's revision, also when a past one was read.
    pub revision: Revision,
    pub entries: Vec<Entry>,
    /// Whether the range's `limit` left entries out.
    pub more: bool,
    /// If it was asked for, the number of keys in the range (up to `resume`), whatever the limit and the bounds.
    pub count: u64,
    /// Set when a [`Query::Range`] in ascending order of keys is too big for one answer. The rest begins at this
    /// key; read it at the same revision. [`Range::absorb`] does the bookkeeping.
    pub resume: Option<Bytes>,
}

impl Range {
    /// Adds `page`, the answer to this range, to `whole`. Returns the range that reads the next page, if there is one.
    pub fn absorb(mut self, page: RangeResult, whole: &mut RangeResult) -> Option<Range> {
        if whole.revision == 0 {
            whole.revision = page.revision;
        }
        self.limit = self.limit.map(|limit| limit.saturating_sub(page.entries.len() as u64));
        self.revision.get_or_insert(page.revision);
        whole.entries.extend(page.entries);
        whole.more |= page.more;
        whole.count = whole.count.saturating_add(page.count);
        self.keys.start = page.resume?;
        Some(self)
    }
}

/// A place in the history.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub struct Cursor {
    pub revision: Revision,
    /// How many changes of that revision come before.
    pub index: u32,
}

impl Cursor {
    /// The start of `revision`.
    pub fn at(revision: Revision) -> Self {
        Self { revision, index: 0 }
    }
}

/// Reads the history. It fails with [`KvError::Compacted`] if `from` is no longer kept.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Changes {
    /// Where to begin. It may lie in the future.
    pub from: Cursor,
    /// Returns only changes to keys in one of these.
    pub keys: Vec<KeyRange>,
    /// Whether to return the entries that the changes replaced.
    pub previous: bool,
}

/// Changes in the order in which they happened.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct ChangePage {
    /// The store's revision.
    pub revision: Revision,
    pub changes: Vec<Change>,
    /// Where the next page begins. A page ends inside a revision only if that revision alone overfills it.
    pub next: Cursor,
}

impl ChangePage {
    /// Whether the store already has changes past this page.
    pub fn more(&self) -> bool {
        self.next.revision <= self.revision
    }
}

/// A put or a delete of one key.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Change {
    /// The entry afterwards. A delete has only `key` and `mod_revision`.
    pub entry: Entry,
    /// How many changes of the same revision come before.
    pub index: u32,
    /// The entry before, if there was one, it was asked for, and its revision is still kept.
    pub previous: Option<Entry>,
}

impl Change {
    /// Whether the key was deleted.
    pub fn is_delete(&self) -> bool {
        self.entry.version == 0
    }

    /// Its place in the history.
    pub fn cursor(&self) -> Cursor {
        Cursor { revision: self.entry.mod_revision, index: self.index }
    }

    /// An upper bound on the bytes that this takes in an answer.
    pub fn size(&self) -> usize {
        self.entry.size() + self.previous.as_ref().map_or(0, Entry::size)
    }
}

/// The store's counters.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Usage {
    /// The newest revision.
    pub revision: Revision,
    /// The revision of the last compaction, which is the oldest that can be read; -1 before the first.
    pub compacted: Revision,
    /// How many keys exist.
    pub keys: u64,
    /// How many leases exist.
    pub leases: u64,
    /// What current keys and values take. This counts against the quota.
    pub bytes: u64,
    /// The most that `bytes` may reach.
    pub quota_bytes: u64,
    /// What overwritten and deleted values take.
    pub history_bytes: u64,
    /// Above this, the oldest history is compacted.
    pub history_limit_bytes: u64,
}

impl Usage {
    /// Whether the largest entry would no longer fit. A store of a tiny quota must also be over half full.
    pub fn is_full(&self) -> bool {
        let largest = (2 * crate::limits::MAX_KEY_BYTES + crate::limits::MAX_VALUE_BYTES + 128) as u64;
        self.quota_bytes.saturating_sub(self.bytes) < largest.min(self.quota_bytes / 2).max(1)
    }
}
