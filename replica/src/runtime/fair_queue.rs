//! Shares the node's thread among client keys by the time that their requests take.
//!
//! Requests differ in what they cost, so counting them would let one key hold up the others, and the votes with them.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use hamava_protocol::PublicKey;

/// How long requests are handled before the node turns to its peers again.
pub(super) const SLICE: Duration = Duration::from_millis(25);

struct Queue<T> {
    waiting: VecDeque<T>,
    used: Duration,
}

/// The requests that wait, by key. Each holds a permit of its key, which is what bounds this.
pub(super) struct FairQueue<T>(BTreeMap<PublicKey, Queue<T>>);

impl<T> FairQueue<T> {
    pub fn new() -> Self {
        Self(BTreeMap::new())
    }

    /// A key that was idle starts level with the key that is next, so it has no time saved up.
    pub fn push(&mut self, key: PublicKey, request: T) {
        if let Some(queue) = self.0.get_mut(&key) {
            return queue.waiting.push_back(request);
        }
        let used = self.0.values().map(|queue| queue.used).min().unwrap_or_default();
        self.0.insert(key, Queue { waiting: [request].into(), used });
    }

    /// The oldest request of the key that has used the least time.
    pub fn pop(&mut self) -> Option<(PublicKey, T)> {
        self.0.retain(|_, queue| !queue.waiting.is_empty());
        let (key, queue) = self.0.iter_mut().min_by_key(|(_, queue)| queue.used)?;
        Some((*key, queue.waiting.pop_front()?))
    }

    /// Counts the request that was popped last.
    pub fn charge(&mut self, key: PublicKey, took: Duration) {
        self.0.entry(key).and_modify(|queue| queue.used += took);
    }

    pub fn is_empty(&self) -> bool {
        self.0.values().all(|queue| queue.waiting.is_empty())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const GREEDY: PublicKey = PublicKey([1; 32]);
    const MODEST: PublicKey = PublicKey([2; 32]);

    #[test]
    fn cheap_requests_pass_a_backlog_of_costly_ones() {
        let mut queues = FairQueue::new();
        (0..100).for_each(|_| queues.push(GREEDY, Duration::from_millis(20)));
        (0..100).for_each(|_| queues.push(MODEST, Duration::from_micros(100)));
        let mut order = Vec::new();
        while let Some((key, cost)) = queues.pop() {
            queues.charge(key, cost);
            order.push(key);
        }
        assert_eq!((order.len(), order.iter().rposition(|key| *key == MODEST)), (200, Some(100)));
        assert!(queues.0.is_empty());
    }
}
