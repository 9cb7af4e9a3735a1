//! What a compaction does with each value that it meets.

use std::cell::RefCell;
use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use fjall::UserKey;
use fjall::compaction::filter::{CompactionFilter, CompactionFilterResult, Context, Factory, ItemAccessor, Verdict};

/// How a compaction that the store runs itself differs from fjall's own.
#[derive(Clone, Default)]
pub(super) struct Overrides {
    /// Copies all large values to new files, which leaves nothing current in the old ones.
    pub copies_values: bool,
    /// Once this is set, the compaction fails and changes nothing.
    pub cancelled: Arc<AtomicBool>,
    /// The directory of large values, and the number of its newest file before the compaction.
    pub values: Option<(PathBuf, Option<u64>)>,
}

thread_local! {
    /// fjall has one factory for all compactions, and calls it on the thread that compacts.
    static OVERRIDES: RefCell<Overrides> = RefCell::default();
}

impl Overrides {
    /// Applies these to what `compact` compacts on this thread.
    pub fn during<T>(self, compact: impl FnOnce() -> T) -> T {
        OVERRIDES.set(self);
        let result = compact();
        OVERRIDES.take();
        result
    }
}

/// Lets only the newest value of each key through a compaction. Snapshots keep the tables that they began with, so
/// none needs an older one.
///
/// fjall relies on sequence numbers to order the values of one key when it moves them between files, and panics if
/// the order is wrong. Ingested values have none, so two of them must never both survive.
#[derive(Default)]
pub(super) struct NewestOnly {
    last: Option<UserKey>,
    overrides: Overrides,
}

impl Factory for NewestOnly {
    fn name(&self) -> &str {
        "newest only"
    }

    fn make_filter(&self, _: &Context) -> Box<dyn CompactionFilter> {
        Box::new(Self { last: None, overrides: OVERRIDES.with_borrow(Overrides::clone) })
    }
}

impl CompactionFilter for NewestOnly {
    fn filter_item(&mut self, item: ItemAccessor<'_>, _: &Context) -> CompactionFilterResult {
        if self.overrides.cancelled.load(Ordering::Relaxed) {
            return Err(std::io::Error::other("the compaction was cancelled").into());
        }
        if self.last.replace(item.key().clone()).is_some_and(|last| last == *item.key()) {
            return Ok(Verdict::Destroy);
        }
        let copies = self.overrides.copies_values && item.is_indirection();
        Ok(if copies { Verdict::ReplaceValue(item.value()?) } else { Verdict::Keep })
    }

    /// fjall is about to sync its last file of values under the lock that reads take. This leaves it little to do there.
    /// The kernel reports a failed write to each open handle, so fjall's own sync still sees it.
    fn finish(self: Box<Self>) {
        let Some((directory, newest)) = self.overrides.values else { return };
        let names = crate::storage::disk::list(&directory).unwrap_or_default();
        for name in names.iter().filter(|name| name.parse().ok() > newest) {
            drop(File::open(directory.join(name)).and_then(|file| file.sync_data()));
        }
    }
}
