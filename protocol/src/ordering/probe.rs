//! Measures what one step of a round takes without the leader's help.
//!
//! A probe leaves with a vote, and so after the same checks and the same sync. Each member syncs its log and answers.
//! The time until a quorum has answered is what a correct leader needs to gather that vote and start the next step.
//! The correct members make a quorum by themselves, so no faulty member can make it longer.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use crate::node::Context;
use crate::wire::Message;
use crate::{Membership, PublicKey, Time};

/// The probes of two rounds. An older one counts as lost.
const MAX_PENDING: usize = 8;

struct Probe {
    nonce: u64,
    sent: Time,
    answered: BTreeSet<PublicKey>,
}

#[derive(Default)]
pub(super) struct Probes {
    sent: u64,
    pending: VecDeque<Probe>,
    /// A moving average, and how many probes it rests on.
    step: (Duration, u32),
}

impl Probes {
    pub fn send(&mut self, cx: &mut Context, members: &Membership) {
        if self.pending.len() == MAX_PENDING {
            self.pending.pop_front();
        }
        self.sent += 1;
        self.pending.push_back(Probe { nonce: self.sent, sent: cx.now, answered: [cx.me].into() });
        cx.send(members.keys(), Message::Probe(self.sent));
    }

    /// Counts the answer of one of `members`.
    pub fn on_answer(&mut self, now: Time, members: &Membership, from: PublicKey, nonce: u64) {
        let Some(probe) = self.pending.iter_mut().find(|probe| probe.nonce == nonce) else {
            return;
        };
        probe.answered.insert(from);
        if probe.answered.len() >= members.quorum() {
            let (average, weight) = self.step;
            self.step = ((average * weight + now.since(probe.sent)) / (weight + 1), (weight + 1).min(15));
            self.pending.retain(|probe| probe.nonce != nonce);
        }
    }

    /// The usual time of a step, once it has been measured.
    pub fn step(&self) -> Option<Duration> {
        Some(self.step.0).filter(|_| self.step.1 > 0)
    }
}
