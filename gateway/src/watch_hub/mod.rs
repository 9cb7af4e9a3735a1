//! One reader of the store's history, shared by all watchers.
//!
//! A watcher that starts in the past, or falls behind, reads the history by itself, as fast as its consumer takes it.
//! Once the watcher reaches the end, it subscribes to the hub. The hub asks for the ranges of all subscriptions in one
//! query, from the earliest position that any of them needs, and gives each subscription the pages that concern it.
//!
//! The hub reads with the gateway's own rights, and each page has a stamp that stands for all permissions. A watcher
//! takes the hub's page only if it was found to be allowed under that stamp. Its own reads are made on its caller's
//! behalf, so the replicas check those.
//!
//! All pages live in one pool of bounded size, and watchers hold only weak references. So a watcher that stops
//! reading holds no memory, and one page serves any number of watchers.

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

pub use self::watcher::{Batch, Subscription, Watcher};

use self::page::{Page, Pool};
use crate::auth::{KnownMode, Mode};
use crate::error::Failure;
use crate::lock;

/// The least time between the hub's queries, unless it is behind. Under load, a query then covers several rounds.
const MIN_INTERVAL: Duration = Duration::from_millis(20);
/// The pause after a query failed.
const RETRY: Duration = Duration::from_millis(200);
/// How many watchers read the history by themselves at once.
const READERS: usize = 8;
/// How long a compaction waits for the hub.
const COMPACTION_WAIT: Duration = Duration::from_secs(2);

pub struct WatchHub {
    client: Client,
    mode: Arc<KnownMode>,
    subscriptions: Mutex<Subscriptions>,
    pool: Mutex<Pool>,
    readers: Semaphore,
    /// Signalled by a new round, and by a new subscription.
    wakeup: Notify,
    has_subscribers: watch::Sender<bool>,
    /// The store's revision in the hub's last page. It is sent after each page, changed or not.
    revision: watch::Sender<Revision>,
}

#[derive(Default)]
struct Subscriptions {
    active: Vec<Arc<Subscription>>,
    /// Added since the last query began, which therefore does not cover them.
    new: Vec<Arc<Subscription>>,
    /// Ranges that cover `active`, unless that has changed.
    cover: Option<Vec<KeyRange>>,
}

impl WatchHub {
    pub fn new(client: Client, mode: Arc<KnownMode>) -> Self {
        Self {
            client,
            mode,
            subscriptions: Mutex::default(),
            pool: Mutex::default(),
            readers: Semaphore::new(READERS),
            wakeup: Notify::new(),
            has_subscribers: watch::Sender::new(false),
            revision: watch::Sender::new(0),
        }
    }

    pub async fn run(&self) -> Infallible {
        tokio::select! {
            never = self.follow_rounds() => never,
            never = self.follow_changes() => never,
        }
    }

    /// Changes whenever subscriptions may have advanced, and holds a revision that the store has reached.
    pub fn advances(&self) -> watch::Receiver<Revision> {
        self.revision.subscribe()
    }

    /// Gives the hub a moment to read up to `revision`, so that compacting there cuts off no watcher that keeps up.
    pub async fn wait_for_watchers(&self, revision: Revision) {
        let mut advances = self.advances();
        let behind = || {
            let subscriptions = lock(&self.subscriptions);
            subscriptions
                .active
                .iter()
                .chain(&subscriptions.new)
                .filter_map(|subscription| subscription.next_wanted())
                .any(|next| next.revision <= revision)
        };
        let _ = timeout(COMPACTION_WAIT, async { while behind() && advances.changed().await.is_ok() {} }).await;
    }

    fn subscribe(&self, subscription: Arc<Subscription>) {
        lock(&self.subscriptions).new.push(subscription);
        self.wakeup.notify_one();
    }

    async fn follow_rounds(&self) -> Infallible {
        let (mut round, mut has_subscribers) = (Round::default(), self.has_subscribers.subscribe());
        loop {
            let _ = has_subscribers.wait_for(|has_subscribers| *has_subscribers).await;
            let not_before = Instant::now() + MIN_INTERVAL;
            match self.client.wait_for_round(round).await {
                Ok(newest) => round = newest,
                Err(_) => sleep(RETRY).await,
            }
            // Also on an idle network, where this clears away the subscriptions that have ended.
            self.wakeup.notify_one();
            sleep_until(not_before).await;
        }
    }

    async fn follow_changes(&self) -> Infallible {
        loop {
            self.wakeup.notified().await;
            let not_before = Instant::now() + MIN_INTERVAL;
            while let Some(query) = self.plan() {
                match self.read(query).await {
                    Ok(page) => {
                        let more = page.more();
                        self.publish(page);
                        if !more {
                            break;
                        }
                    }
                    Err(Failure::Client(Error::Store(KvError::Compacted { oldest }))) => {
                        self.unsubscribe_through(oldest - 1)
                    }
                    Err(Failure::Client(error)) if error.is_transient() => sleep(RETRY).await,
                    Err(_) => self.unsubscribe_through(Revision::MAX),
                }
            }
            sleep_until(not_before).await;
        }
    }

    async fn read(&self, query: Changes) -> Result<Page, Failure> {
        match self.mode.get(&self.client).await? {
            Mode::Unsupported => Page::read(&self.client, query).await,
            _ => Page::read_stamped(&self.client, query).await,
        }
    }

    /// The query that serves every subscription, if there is any.
    fn plan(&self) -> Option<Changes> {
        let Subscriptions { active, new, cover } = &mut *lock(&self.subscriptions);
        let (before, arrived) = (active.len(), !new.is_empty());
        if arrived {
            // A watcher that unsubscribed and subscribed again between two queries is in both lists.
            active.append(new);
            active.sort_unstable_by_key(Arc::as_ptr);
            active.dedup_by_key(|subscription| Arc::as_ptr(subscription));
        }
        let (mut from, mut previous) = (Cursor::at(Revision::MAX), false);
        active.retain(|subscription| {
            let Some(next) = subscription.next_wanted().filter(|_| Arc::strong_count(subscription) > 1) else {
                return false;
            };
            (from, previous) = (from.min(next), previous || subscription.previous);
            true
        });
        if arrived || active.len() != before {
            *cover = None;
        }
        self.has_subscribers.send_if_modified(|has_subscribers| {
            std::mem::replace(has_subscribers, !active.is_empty()) != *has_subscribers
        });
        if active.is_empty() {
            lock(&self.pool).expire();
            return None;
        }
        let keys =
            cover.get_or_insert_with(|| cover::cover(active.iter().map(|subscription| &subscription.keys))).clone();
        Some(Changes { from, keys, previous })
    }

    fn publish(&self, page: Page) {
        let (page, now) = (Arc::new(page), Instant::now());
        lock(&self.pool).keep(&page);
        lock(&self.subscriptions).active.iter().for_each(|subscription| subscription.offer(&page, now));
        self.revision.send_replace(page.revision);
    }

    /// Sends the watchers that need anything up to `revision` to ask for it themselves, and so to get the error.
    fn unsubscribe_through(&self, revision: Revision) {
        let subscriptions = lock(&self.subscriptions);
        subscriptions
            .active
            .iter()
            .filter(|subscription| subscription.next_wanted().is_some_and(|next| next.revision <= revision))
            .for_each(|subscription| subscription.unsubscribe());
    }
}
