//! Following the store's history.

use std::collections::VecDeque;

use hamava_kv::{Answer, Change, Changes, Cursor, KeyRange, Query, Revision};
use hamava_protocol::Round;

use crate::{Client, Consistency, Error};

/// The changes to a range of keys, in order and without gaps. Each page of them is proven like any other read.
#[derive(Debug)]
pub struct Watch {
    client: Client,
    keys: KeyRange,
    unread: VecDeque<Change>,
    next: Cursor,
    /// The round at which the history ended, if the last page reached its end.
    drained: Option<Round>,
}

impl Watch {
    pub(crate) fn new(client: Client, keys: KeyRange, from: Revision) -> Self {
        Self { client, keys, unread: VecDeque::new(), next: Cursor::at(from), drained: None }
    }

    /// Waits for the next change, for as long as it takes. Nothing is lost if the future is dropped, nor by a
    /// [transient](Error::is_transient) error: call it again. A watch that falls behind the history that the store
    /// keeps gets [`KvError::Compacted`](hamava_kv::KvError::Compacted).
    pub async fn next(&mut self) -> Result<Change, Error> {
        loop {
            if let Some(change) = self.unread.pop_front() {
                return Ok(change);
            }
            if let Some(round) = self.drained {
                self.client.wait_for_round(round).await?;
            }
            let changes = Changes { from: self.next, keys: vec![self.keys.clone()], previous: false };
            let proven = self.client.query(Query::Changes(changes), Consistency::Monotonic).await?;
            let Answer::Changes(page) = proven.answer else {
                return Err(Error::unreadable_answer());
            };
            self.drained = (!page.more()).then_some(proven.round);
            self.next = self.next.max(page.next);
            self.unread = page.changes.into();
        }
    }
}
