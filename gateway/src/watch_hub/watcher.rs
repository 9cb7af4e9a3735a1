//! One watcher's position in the history.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use hamava_client::kv::auth::Stamp;
use hamava_client::kv::{Change, Changes, Cursor, KeyRange, Query, Revision};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};
use tokio_util::task::AbortOnDropHandle;

use super::page::Page;
use super::{RETRY, WatchHub};
use crate::error::Failure;
use crate::limits::{Reservation, Resource};
use crate::lock;
use crate::requester::Requester;

/// A watcher with this many pages unread is unsubscribed, and later reads the history by itself.
const MAX_UNREAD: usize = 64;
/// A batch ends with the revision that takes it to this size.
const BATCH_BYTES: usize = 32 << 10;
/// A watcher is cancelled if the pool had to drop a page that it left unread for this long.
const STALL_TIMEOUT: Duration = Duration::from_secs(5);

/// Changes in order. A revision is split over batches only if it overfills a page.
#[derive(Debug)]
pub struct Batch {
    /// The store's revision.
    pub revision: Revision,
    pub changes: Vec<Change>,
}

/// What the hub and a watcher share.
pub struct Subscription {
    pub(super) keys: KeyRange,
    pub(super) previous: bool,
    position: Mutex<Position>,
    wakeup: Notify,
}

#[derive(Default)]
struct Position {
    /// Every change before this has been taken, or is in `unread`.
    next: Cursor,
    unread: VecDeque<Unread>,
    /// Whether the hub delivers pages to this watcher.
    subscribed: bool,
    /// The stamp under which the watcher was last allowed.
    allowed: Option<Stamp>,
    /// Another stamp that the hub has seen since. The watcher gets nothing until it is checked again.
    unchecked: Option<Stamp>,
}

struct Unread {
    page: Weak<Page>,
    from: Cursor,
    since: Instant,
}

impl Subscription {
    fn new(keys: KeyRange, previous: bool, next: Cursor, subscribed: bool) -> Self {
        Self {
            keys,
            previous,
            position: Mutex::new(Position { next, subscribed, ..Position::default() }),
            wakeup: Notify::new(),
        }
    }

    /// The revision up to which the watcher has taken every change, unless more are waiting for it. For a watcher
    /// that starts in the future, the store has not reached it yet.
    pub fn progress(&self) -> Option<Revision> {
        let position = lock(&self.position);
        (position.subscribed && position.unread.is_empty() && position.next.index == 0)
            .then(|| position.next.revision - 1)
    }

    /// Where the hub has to go on, if it serves this subscription.
    pub(super) fn next_wanted(&self) -> Option<Cursor> {
        let position = lock(&self.position);
        position.subscribed.then_some(position.next)
    }

    pub(super) fn unsubscribe(&self) {
        lock(&self.position).subscribed = false;
        self.wakeup.notify_one();
    }

    pub(super) fn offer(&self, page: &Arc<Page>, now: Instant) {
        let mut position = lock(&self.position);
        if position.subscribed && page.stamp.is_some_and(|stamp| position.allowed != Some(stamp)) {
            (position.subscribed, position.unchecked) = (false, page.stamp);
            self.wakeup.notify_one();
        }
        if position.subscribed && self.add(&mut position, page, now) {
            position.subscribed = position.unread.len() < MAX_UNREAD;
            self.wakeup.notify_one();
        }
    }

    /// Moves past `page` if it leaves no gap, and returns whether it has anything for this watcher.
    fn add(&self, position: &mut Position, page: &Arc<Page>, since: Instant) -> bool {
        if !(page.from..page.next).contains(&position.next) {
            return false;
        }
        let from = std::mem::replace(&mut position.next, page.next);
        let concerned = page.matching(&self.keys, from).next().is_some();
        if concerned {
            position.unread.push_back(Unread { page: Arc::downgrade(page), from, since });
        }
        concerned
    }

    fn take(&self) -> Result<Option<Batch>, Failure> {
        let mut position = lock(&self.position);
        if position.unchecked.is_some() {
            return Ok(None);
        }
        let Some(unread) = position.unread.front_mut() else { return Ok(None) };
        let Some(page) = unread.page.upgrade() else {
            if unread.since.elapsed() > STALL_TIMEOUT {
                return Err(Failure::TooSlow(unread.from.revision));
            }
            *position = Position { next: unread.from, allowed: position.allowed, ..Position::default() };
            return Ok(None);
        };
        let mut matching: Vec<&Change> = page.matching(&self.keys, unread.from).collect();
        matching.sort_unstable_by_key(|change| change.cursor());
        let (mut changes, mut bytes) = (Vec::<Change>::new(), 0);
        for change in matching {
            let revision = change.entry.mod_revision;
            if bytes >= BATCH_BYTES && changes.last().is_some_and(|last| last.entry.mod_revision < revision) {
                (unread.from, unread.since) = (change.cursor(), Instant::now());
                return Ok(Some(Batch { revision: page.revision, changes }));
            }
            let previous = change.previous.as_ref().filter(|_| self.previous).cloned();
            let change = Change { entry: change.entry.clone(), index: change.index, previous };
            bytes += change.size();
            changes.push(change);
        }
        position.unread.pop_front();
        Ok(Some(Batch { revision: page.revision, changes }))
    }
}

/// The changes to a range of keys, in order, without gaps or repeats.
pub struct Watcher {
    hub: Arc<WatchHub>,
    requester: Arc<Requester>,
    subscription: Arc<Subscription>,
    /// A task, so that a consumer that stops polling does not keep its turn to read.
    reading: Option<AbortOnDropHandle<Result<(), Failure>>>,
    _held: Reservation,
}

impl WatchHub {
    /// Watches `keys` from `from`. `revision` is one that the store had a moment ago, and `allowed` is what
    /// [`Requester::check_readable`] said of `keys`.
    pub fn watch(
        self: &Arc<Self>,
        requester: &Arc<Requester>,
        keys: KeyRange,
        from: Cursor,
        previous: bool,
        (revision, allowed): (Revision, Option<Stamp>),
    ) -> Result<Watcher, Failure> {
        Query::Changes(Changes { from, keys: vec![keys.clone()], previous }).check()?;
        let held = requester.caller.take(Resource::Watchers, 1)?;
        // The bounds may be slices that would keep a connection's whole buffer alive.
        let keys = KeyRange { start: keys.start.to_vec().into(), end: keys.end.to_vec().into() };
        let subscription = Arc::new(Subscription::new(keys, previous, from, from.revision > revision));
        lock(&subscription.position).allowed = allowed;
        if from.revision > revision {
            self.subscribe(subscription.clone());
        }
        Ok(Watcher { hub: self.clone(), requester: requester.clone(), subscription, reading: None, _held: held })
    }

    /// Checks a watcher's permission again. If the stamp has changed once more, the watcher goes on by itself, so that
    /// constant changes to users cannot hold it up.
    async fn check(self: Arc<Self>, requester: Arc<Requester>, subscription: Arc<Subscription>) -> Result<(), Failure> {
        let allowed = match requester.check_readable(Some(subscription.keys.clone())).await {
            Err(Failure::Client(error)) if error.is_transient() => {
                sleep(RETRY).await;
                return Ok(());
            }
            allowed => allowed?,
        };
        let is_current = {
            let mut position = lock(&subscription.position);
            (position.allowed, position.subscribed) = (allowed, position.unchecked.take() == allowed);
            position.subscribed
        };
        if is_current {
            self.subscribe(subscription);
        }
        Ok(())
    }

    /// Reads one page for an unsubscribed watcher, and subscribes the watcher if that page was the last.
    async fn read_for(
        self: Arc<Self>,
        requester: Arc<Requester>,
        subscription: Arc<Subscription>,
    ) -> Result<(), Failure> {
        let _turn = self.readers.acquire().await;
        let query = Changes {
            from: lock(&subscription.position).next,
            keys: vec![subscription.keys.clone()],
            previous: subscription.previous,
        };
        let page = match Page::read(requester.client()?, query).await {
            Err(Failure::Client(error)) if error.is_transient() => {
                sleep(RETRY).await;
                return Ok(());
            }
            page => Arc::new(page?),
        };
        lock(&self.pool).keep(&page);
        {
            let mut position = lock(&subscription.position);
            subscription.add(&mut position, &page, Instant::now());
            position.subscribed = !page.more();
        }
        if !page.more() {
            self.subscribe(subscription);
        }
        Ok(())
    }
}

impl Watcher {
    pub fn subscription(&self) -> Arc<Subscription> {
        self.subscription.clone()
    }

    /// Waits for changes, through any outage. Nothing is lost if the future is dropped. An error is final.
    pub async fn next(&mut self) -> Result<Batch, Failure> {
        loop {
            if let Some(reading) = &mut self.reading {
                let read = reading.await;
                self.reading = None;
                read.map_err(|_| Failure::Draining)??;
            }
            if let Some(batch) = self.subscription.take()? {
                return Ok(batch);
            }
            let (is_unchecked, served) = {
                let position = lock(&self.subscription.position);
                (position.unchecked.is_some(), position.subscribed || !position.unread.is_empty())
            };
            if served && !is_unchecked {
                self.subscription.wakeup.notified().await;
                continue;
            }
            let (hub, requester, subscription) = (self.hub.clone(), self.requester.clone(), self.subscription());
            self.reading = Some(AbortOnDropHandle::new(if is_unchecked {
                tokio::spawn(hub.check(requester, subscription))
            } else {
                tokio::spawn(hub.read_for(requester, subscription))
            }));
        }
    }
}

impl Drop for Watcher {
    fn drop(&mut self) {
        // A read that is past aborting may still subscribe. The hub then drops the subscription, as its last owner.
        self.subscription.unsubscribe();
    }
}

#[cfg(test)]
mod tests {
    use hamava_client::kv::{ChangePage, Entry};

    use super::*;

    /// Each revision puts `a` and `b`.
    fn page(revisions: std::ops::Range<Revision>, value_bytes: usize) -> Arc<Page> {
        let change = |revision, key: &'static str, index| {
            let value = vec![0; value_bytes].into();
            let entry = Entry { key: key.into(), value, mod_revision: revision, version: 1, ..Entry::default() };
            Change { entry, index, previous: None }
        };
        let changes = revisions.clone().flat_map(|at| [change(at, "b", 0), change(at, "a", 1)]).collect();
        let page = ChangePage { revision: revisions.end - 1, changes, next: Cursor::at(revisions.end) };
        Arc::new(Page::new(Cursor::at(revisions.start), page))
    }

    fn subscription(prefix: &'static str, from: Revision) -> Subscription {
        Subscription::new(KeyRange::prefix(prefix), false, Cursor::at(from), true)
    }

    /// The revisions in each batch that waits.
    fn drain(subscription: &Subscription) -> Vec<Vec<Revision>> {
        let batches = std::iter::from_fn(|| subscription.take().unwrap());
        batches.map(|batch| batch.changes.iter().map(|change| change.entry.mod_revision).collect()).collect()
    }

    #[test]
    fn pages_that_overlap_or_skip_make_no_repeat_and_no_gap() {
        let (subscription, pages) =
            (subscription("a", 3), [page(2..5, 0), page(3..6, 0), page(2..4, 0), page(8..9, 0)]);
        pages.iter().for_each(|page| subscription.offer(page, Instant::now()));
        assert_eq!(subscription.progress(), None);
        assert_eq!(drain(&subscription), [vec![3, 4], vec![5]]);
        assert_eq!(subscription.progress(), Some(5));
    }

    #[test]
    fn a_page_with_another_stamp_is_not_taken_and_holds_back_earlier_ones() {
        let (subscription, earlier, mut later) = (subscription("a", 2), page(2..3, 0), page(3..4, 0));
        Arc::get_mut(&mut later).unwrap().stamp = Some(Stamp(1));
        [&earlier, &later].into_iter().for_each(|page| subscription.offer(page, Instant::now()));
        assert_eq!((drain(&subscription).len(), subscription.progress()), (0, None));
        assert_eq!(lock(&subscription.position).unchecked.take(), Some(Stamp(1)));
        assert_eq!((drain(&subscription), lock(&subscription.position).next), (vec![vec![2]], Cursor::at(3)));
    }

    #[test]
    fn a_batch_ends_only_between_revisions() {
        let (subscription, page) = (subscription("", 2), page(2..4, BATCH_BYTES));
        subscription.offer(&page, Instant::now());
        assert_eq!(drain(&subscription), [[2, 2], [3, 3]]);
    }

    #[test]
    fn a_dropped_page_is_read_again_unless_the_watcher_stalled() {
        let (unlucky, stalled, page) = (subscription("a", 2), subscription("a", 2), page(2..4, 0));
        unlucky.offer(&page, Instant::now() + 100 * STALL_TIMEOUT);
        stalled.offer(&page, Instant::now() - 2 * STALL_TIMEOUT);
        drop(page);
        assert!(unlucky.take().unwrap().is_none());
        assert_eq!((unlucky.next_wanted(), lock(&unlucky.position).next), (None, Cursor::at(2)));
        assert_eq!(stalled.take().unwrap_err(), Failure::TooSlow(2));
    }

    #[test]
    fn a_watcher_far_behind_is_unsubscribed_and_keeps_its_position() {
        let (subscription, pages) = (subscription("a", 0), (0..100).map(|at| page(at..at + 1, 0)).collect::<Vec<_>>());
        pages.iter().for_each(|page| subscription.offer(page, Instant::now()));
        assert_eq!((drain(&subscription).len(), subscription.next_wanted()), (MAX_UNREAD, None));
        assert_eq!(lock(&subscription.position).next, Cursor::at(MAX_UNREAD as Revision));
    }
}
