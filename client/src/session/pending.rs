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

/// Holds only the latest unread reply of each member, so that a flood from one member neither grows the queue nor
/// crowds out the others.
#[derive(Default)]
struct Replies {
    unread: Mutex<VecDeque<(PublicKey, Reply)>>,
    filled: Notify,
}

/// The unread replies of each request in flight.
#[derive(Default)]
pub(super) struct PendingRequests(Mutex<HashMap<Subject, Arc<Replies>>>);

impl PendingRequests {
    pub fn open(&self, subject: Subject) -> PendingRequest<'_> {
        let replies = Arc::<Replies>::default();
        lock(&self.0).insert(subject, replies.clone());
        PendingRequest { all: self, subject, replies }
    }

    /// Drops a reply that nobody waits for.
    pub fn deliver(&self, subject: Subject, from: PublicKey, reply: Reply) {
        let Some(replies) = lock(&self.0).get(&subject).cloned() else {
            return;
        };
        let mut unread = lock(&replies.unread);
        unread.retain(|(sender, _)| *sender != from);
        unread.push_back((from, reply));
        replies.filled.notify_one();
    }
}

/// Receives the replies to one request, until it is dropped.
pub(super) struct PendingRequest<'a> {
    all: &'a PendingRequests,
    subject: Subject,
    replies: Arc<Replies>,
}

impl PendingRequest<'_> {
    pub async fn next(&self) -> (PublicKey, Reply) {
        loop {
            if let Some(reply) = lock(&self.replies.unread).pop_front() {
                return reply;
            }
            self.replies.filled.notified().await;
        }
    }
}

impl Drop for PendingRequest<'_> {
    fn drop(&mut self) {
        lock(&self.all.0).remove(&self.subject);
    }
}
