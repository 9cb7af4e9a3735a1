//! Virtual time.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

/// What is to happen, and when. Things that are due at one moment happen in the order in which they were added.
pub(crate) struct EventQueue<T> {
    now: Duration,
    added: u64,
    /// Items are large, so the heap holds only their place in `items`.
    due: BinaryHeap<Reverse<(u64, u64, usize)>>,
    items: Vec<Option<T>>,
    free: Vec<usize>,
}

impl<T> EventQueue<T> {
    pub fn new() -> Self {
        Self { now: Duration::ZERO, added: 0, due: BinaryHeap::new(), items: Vec::new(), free: Vec::new() }
    }

    pub fn now(&self) -> Duration {
        self.now
    }

    pub fn add(&mut self, at: Duration, item: T) {
        let place = self.free.pop().unwrap_or_else(|| {
            self.items.push(None);
            self.items.len() - 1
        });
        self.items[place] = Some(item);
        self.added += 1;
        self.due.push(Reverse((at.max(self.now).as_nanos() as u64, self.added, place)));
    }

    /// Moves time on to the next item, or to `limit` if that comes first.
    pub fn next(&mut self, limit: Duration) -> Option<T> {
        match self.due.peek() {
            Some(&Reverse((at, _, place))) if Duration::from_nanos(at) <= limit => {
                self.due.pop();
                self.now = Duration::from_nanos(at);
                self.free.push(place);
                self.items[place].take()
            }
            _ => {
                self.now = self.now.max(limit);
                None
            }
        }
    }
}
