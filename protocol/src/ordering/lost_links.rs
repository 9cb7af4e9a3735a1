//! Which members' links have closed. A leader whose process has died is replaced without the wait for a timeout.
//!
//! A faulty member can close only its own links, and they count only while it leads. A leader can end its own term
//! by silence in any case.

use std::collections::BTreeSet;

use crate::PublicKey;

/// The members that have sent nothing since their last link closed.
#[derive(Default)]
pub(crate) struct LostLinks(BTreeSet<PublicKey>);

impl LostLinks {
    pub fn on_closed(&mut self, member: PublicKey) {
        self.0.insert(member);
    }

    pub fn on_message(&mut self, from: PublicKey) {
        self.0.remove(&from);
    }

    pub(super) fn includes(&self, leader: PublicKey) -> bool {
        self.0.contains(&leader) || (planted!(AnyLostLinkCounts) && !self.0.is_empty())
    }

    pub(super) fn retain(&mut self, known: impl Fn(PublicKey) -> bool) {
        self.0.retain(|key| known(*key));
    }
}
