//! Shares the node's thread among client keys by the time that their requests take.
//!
//! A small request can cost a long scan, so counting bytes or requests would let one key hold up the others, and
//! the votes with them.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use hamava_protocol::PublicKey;

/// How long requests are handled before the node turns to its peers again.
pub(super) const SLICE: Duration = Duration::from_millis(25);

struct Queue<T> {
    waiting: VecDeque<T>,
    used: Duration,
    paused_until: Option<Instant>,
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
        self.0.insert(key, Queue { waiting: [request].into(), used, paused_until: None });
    }

    /// The oldest request of the key that has used the least time.
    pub fn pop(&mut self, now: Instant) -> Option<(PublicKey, T)> {
        self.0.retain(|_, queue| {
            queue.paused_until.take_if(|until| *until <= now);
            queue.paused_until.is_some() || !queue.waiting.is_empty()
        });
        let ready = self.0.iter_mut().filter(|(_, queue)| queue.paused_until.is_none());
        let (key, queue) = ready.min_by_key(|(_, queue)| queue.used)?;
        Some((*key, queue.waiting.pop_front()?))
    }

    /// Counts the request that was popped last. After a read that overran the slice its key is paused for as long, so
    /// that whole rounds pass in between.
    pub fn charge(&mut self, key: PublicKey, took: Duration, was_read: bool, now: Instant) {
        if let Some(queue) = self.0.get_mut(&key) {
            queue.used += took;
            queue.paused_until = (was_read && took > SLICE).then(|| now + took);
        }
    }

    /// How long it is until `pop` has something.
    pub fn next_timeout(&self, now: Instant) -> Duration {
        let waiting = self.0.values().filter(|queue| !queue.waiting.is_empty());
        waiting.map(|queue| queue.paused_until.unwrap_or(now).duration_since(now)).min().unwrap_or(Duration::MAX)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const GREEDY: PublicKey = PublicKey([1; 32]);
    const MODEST: PublicKey = PublicKey([2; 32]);

    #[test]
    fn cheap_requests_pass_a_backlog_of_costly_ones() {
        let (mut queues, now) = (FairQueue::new(), Instant::now());
        (0..100).for_each(|_| queues.push(GREEDY, Duration::from_millis(20)));
        (0..100).for_each(|_| queues.push(MODEST, Duration::from_micros(100)));
        let mut order = Vec::new();
        while let Some((key, cost)) = queues.pop(now) {
            queues.charge(key, cost, true, now);
            order.push(key);
        }
        assert_eq!((order.len(), order.iter().rposition(|key| *key == MODEST)), (200, Some(100)));
        assert_eq!((queues.0.len(), queues.next_timeout(now)), (0, Duration::MAX));
    }

    #[test]
    fn a_key_is_paused_after_a_long_read_and_no_other_is() {
        let (mut queues, now, long) = (FairQueue::new(), Instant::now(), 4 * SLICE);
        queues.push(GREEDY, ());
        queues.pop(now);
        queues.charge(GREEDY, long, true, now);
        assert_eq!(queues.pop(now), None);
        queues.push(GREEDY, ());
        assert_eq!((queues.pop(now), queues.next_timeout(now)), (None, long));
        queues.push(MODEST, ());
        assert_eq!(queues.pop(now), Some((MODEST, ())));
        assert_eq!(queues.pop(now + long), Some((GREEDY, ())));
    }
}
