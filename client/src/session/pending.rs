//! Hands each reply to the request that waits for it.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Mutex};

use hamava_protocol::wire::Reply;
use hamava_protocol::{BundleId, PublicKey};
use tokio::sync::Notify;

use super::lock;

/// What a reply is about.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Subject {
    Bundle(BundleId),
    Read(u64),
}

/// Holds only the latest unread reply of each member, so that a flood from one neither grows it nor crowds out others.
#[derive(Default)]
struct Slots {
    unread: Mutex<VecDeque<(PublicKey, Reply)>>,
    filled: Notify,
}

/// The mailboxes of all requests under way.
#[derive(Default)]
pub(super) struct PendingRequests(Mutex<HashMap<Subject, Arc<Slots>>>);

impl PendingRequests {
    pub fn open(&self, subject: Subject) -> PendingRequest<'_> {
        let slots = Arc::<Slots>::default();
        lock(&self.0).insert(subject, slots.clone());
        PendingRequest { all: self, subject, slots }
    }

    /// Drops a reply that nobody waits for.
    pub fn deliver(&self, subject: Subject, from: PublicKey, reply: Reply) {
        let Some(slots) = lock(&self.0).get(&subject).cloned() else {
            return;
        };
        let mut unread = lock(&slots.unread);
        unread.retain(|(sender, _)| *sender != from);
        unread.push_back((from, reply));
        slots.filled.notify_one();
    }
}

/// Receives the replies to one request, until it is dropped.
pub(super) struct PendingRequest<'a> {
    all: &'a PendingRequests,
    subject: Subject,
    slots: Arc<Slots>,
}

impl PendingRequest<'_> {
    pub async fn next(&self) -> (PublicKey, Reply) {
        loop {
            if let Some(reply) = lock(&self.slots.unread).pop_front() {
                return reply;
            }
            self.slots.filled.notified().await;
        }
    }
}

impl Drop for PendingRequest<'_> {
    fn drop(&mut self) {
        lock(&self.all.0).remove(&self.subject);
    }
}
