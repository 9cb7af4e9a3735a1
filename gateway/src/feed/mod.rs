//! One reader of the store's history, shared by all watchers.
//!
//! A watcher that starts in the past, or falls behind, reads the history by itself, as fast as its consumer takes it.
//! Once it reaches the end it takes a seat. The feed asks for the ranges of all seats in one query, from the earliest
//! place that any of them needs, and points each seat at the pages that concern it.
//!
//! All pages live in one pool of bounded size, and watchers hold only weak references. So a watcher that stops
//! reading holds no memory, and one page serves any number of them.

mod cover;
mod page;
mod watcher;

use std::convert::Infallible;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use hamava_client::kv::{Changes, Cursor, KeyRange, KvError, Revision};
use hamava_client::{Client, Error, Round};
use tokio::sync::{Notify, Semaphore, watch};
use tokio::time::{Instant, sleep, sleep_until, timeout};

pub use self::watcher::{Batch, Seat, Watcher};

use self::page::{Page, Pool};
use crate::failure::Failure;
use crate::lock;

/// The least time between the feed's queries, unless it is behind. Under load, one then covers several rounds.
const PACE: Duration = Duration::from_millis(20);
/// The pause after a query failed.
const RETRY: Duration = Duration::from_millis(200);
/// How many watchers read the history by themselves at once.
const READERS: usize = 8;
/// How long a compaction waits for the feed.
const SETTLE: Duration = Duration::from_secs(2);

pub struct Feed {
    client: Client,
    seats: Mutex<Seats>,
    pool: Mutex<Pool>,
    readers: Semaphore,
    /// Signalled by a new round, and by a new seat.
    stirred: Notify,
    occupied: watch::Sender<bool>,
    /// The store's revision in the feed's last page. It is sent after each page, changed or not.
    revision: watch::Sender<Revision>,
}

#[derive(Default)]
struct Seats {
    taken: Vec<Arc<Seat>>,
    /// Taken since the last query began, so it does not cover them.
    new: Vec<Arc<Seat>>,
    /// Ranges that cover `taken`, unless that has changed.
    cover: Option<Vec<KeyRange>>,
}

impl Feed {
    pub fn new(client: Client) -> Self {
        Self {
            client,
            seats: Mutex::default(),
            pool: Mutex::default(),
            readers: Semaphore::new(READERS),
            stirred: Notify::new(),
            occupied: watch::Sender::new(false),
            revision: watch::Sender::new(0),
        }
    }

    pub async fn run(&self) -> Infallible {
        tokio::select! {
            never = self.follow_rounds() => never,
            never = self.follow_changes() => never,
        }
    }

    /// Changes whenever seats may have advanced, and holds a revision that the store has reached.
    pub fn advances(&self) -> watch::Receiver<Revision> {
        self.revision.subscribe()
    }

    /// Gives the feed a moment to read up to `revision`, so that compacting there cuts off no prompt watcher.
    pub async fn settle(&self, revision: Revision) {
        let mut advances = self.advances();
        let behind = || {
            let seats = lock(&self.seats);
            seats.taken.iter().chain(&seats.new).filter_map(|seat| seat.wants()).any(|next| next.revision <= revision)
        };
        let _ = timeout(SETTLE, async { while behind() && advances.changed().await.is_ok() {} }).await;
    }

    fn seat(&self, seat: Arc<Seat>) {
        lock(&self.seats).new.push(seat);
        self.stirred.notify_one();
    }

    async fn follow_rounds(&self) -> Infallible {
        let (mut round, mut occupied) = (Round::default(), self.occupied.subscribe());
        loop {
            let _ = occupied.wait_for(|occupied| *occupied).await;
            let paced = Instant::now() + PACE;
            match self.client.wait_for_round(round).await {
                Ok(newest) => round = newest,
                Err(_) => sleep(RETRY).await,
            }
            // Also on an idle network, where this clears away the seats that were left.
            self.stirred.notify_one();
            sleep_until(paced).await;
        }
    }

    async fn follow_changes(&self) -> Infallible {
        loop {
            self.stirred.notified().await;
            let paced = Instant::now() + PACE;
            while let Some(query) = self.plan() {
                match Page::read(&self.client, query).await {
                    Ok(page) => {
                        let more = page.more();
                        self.publish(page);
                        if !more {
                            break;
                        }
                    }
                    Err(Failure::Client(Error::Store(KvError::Compacted { oldest }))) => self.unseat(oldest - 1),
                    Err(Failure::Client(error)) if error.is_transient() => sleep(RETRY).await,
                    Err(_) => self.unseat(Revision::MAX),
                }
            }
            sleep_until(paced).await;
        }
    }

    /// The query that serves every seat, if any is taken.
    fn plan(&self) -> Option<Changes> {
        let Seats { taken, new, cover } = &mut *lock(&self.seats);
        let (before, arrived) = (taken.len(), !new.is_empty());
        if arrived {
            // A watcher that got up and sat down again between two queries is in both lists.
            taken.append(new);
            taken.sort_unstable_by_key(Arc::as_ptr);
            taken.dedup_by_key(|seat| Arc::as_ptr(seat));
        }
        let (mut from, mut previous) = (Cursor::at(Revision::MAX), false);
        taken.retain(|seat| {
            let Some(next) = seat.wants().filter(|_| Arc::strong_count(seat) > 1) else { return false };
            (from, previous) = (from.min(next), previous || seat.previous);
            true
        });
        if arrived || taken.len() != before {
            *cover = None;
        }
        self.occupied.send_if_modified(|occupied| std::mem::replace(occupied, !taken.is_empty()) != *occupied);
        if taken.is_empty() {
            lock(&self.pool).expire();
            return None;
        }
        let keys = cover.get_or_insert_with(|| cover::cover(taken.iter().map(|seat| &seat.keys))).clone();
        Some(Changes { from, keys, previous })
    }

    fn publish(&self, page: Page) {
        let (page, now) = (Arc::new(page), Instant::now());
        lock(&self.pool).keep(&page);
        lock(&self.seats).taken.iter().for_each(|seat| seat.offer(&page, now));
        self.revision.send_replace(page.revision);
    }

    /// Sends the watchers that need anything up to `revision` to ask for it themselves, and so to get the error.
    fn unseat(&self, revision: Revision) {
        let seats = lock(&self.seats);
        seats
            .taken
            .iter()
            .filter(|seat| seat.wants().is_some_and(|next| next.revision <= revision))
            .for_each(|seat| seat.leave());
    }
}
