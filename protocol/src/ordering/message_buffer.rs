//! Consensus messages, held until their slot is open.

use std::collections::{BTreeMap, VecDeque};

use crate::limits::MAX_BATCH_BYTES;
use crate::wire::Consensus;
use crate::{PublicKey, Slot};

/// Enough for a few slots. A replica that is further behind fetches certified rounds instead.
const MESSAGES_PER_SENDER: usize = 32;
const BYTES_PER_SENDER: usize = 3 * MAX_BATCH_BYTES;

struct Held {
    slot: Slot,
    message: Consensus,
    bytes: usize,
}

#[derive(Default)]
pub(super) struct MessageBuffer {
    senders: BTreeMap<PublicKey, VecDeque<Held>>,
}

impl MessageBuffer {
    /// Holds `message`, in place of the sender's oldest if need be.
    pub fn push(&mut self, from: PublicKey, slot: Slot, message: Consensus) {
        let queue = self.senders.entry(from).or_default();
        queue.push_back(Held { slot, bytes: borsh::object_length(&message).unwrap_or_default(), message });
        while queue.len() > MESSAGES_PER_SENDER || bytes(queue) > BYTES_PER_SENDER {
            queue.pop_front();
        }
    }

    /// Takes out the messages for `open`, and drops those for slots before it.
    pub fn take(&mut self, open: Slot) -> Vec<(PublicKey, Consensus)> {
        let mut taken = Vec::new();
        self.senders.retain(|from, queue| {
            for held in std::mem::take(queue) {
                match held.slot.cmp(&open) {
                    std::cmp::Ordering::Less => {}
                    std::cmp::Ordering::Equal => taken.push((*from, held.message)),
                    std::cmp::Ordering::Greater => queue.push_back(held),
                }
            }
            !queue.is_empty()
        });
        taken
    }

    pub fn retain(&mut self, known: impl Fn(PublicKey) -> bool) {
        self.senders.retain(|from, _| known(*from));
    }

    pub fn bytes(&self) -> usize {
        self.senders.values().map(bytes).sum()
    }
}

fn bytes(queue: &VecDeque<Held>) -> usize {
    queue.iter().map(|held| held.bytes).sum()
}
