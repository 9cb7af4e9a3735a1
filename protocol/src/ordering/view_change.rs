//! The view change, which the paper calls leader election (Algorithm 9).
//!
//! The paper's `Complaint(ts)` becomes a wish for view `ts + 1`, and a wish counts for every lower view too. So
//! only each member's highest wish is kept, the next heartbeat replaces a lost wish, and a laggard jumps straight
//! to the view that the others are in. Every cause for a change goes through this vote: a timeout of ordering or of
//! BRD, a slow leader, and an accepted remote complaint. In the paper, a remote complaint skips the vote.

use std::collections::BTreeMap;

use crate::quorum::kth_highest;
use crate::{LeaderChange, Membership, PublicKey, View};

/// The wishes of one epoch.
#[derive(Debug, Default)]
pub(crate) struct ViewChange {
    own: View,
    others: BTreeMap<PublicKey, View>,
    cause: Option<LeaderChange>,
}

impl ViewChange {
    /// The view that this replica wishes for, while it is in `view`.
    pub fn wish(&self, view: View) -> View {
        self.own.max(view)
    }

    /// Algorithm 9, upon `complain`: votes to leave `view`. The replica keeps working in that view until a quorum
    /// agrees, so a lone complaint is harmless.
    pub fn complain(&mut self, view: View, cause: LeaderChange) {
        self.own = self.own.max(view.next());
        self.cause = self.cause.max(Some(cause));
    }

    /// Algorithm 9, upon `Complaint(ts)`: counts the wish of a member.
    pub fn observe(&mut self, view: View, from: PublicKey, wish: View) {
        if planted!(UnilateralViewChange) && wish != view.next() {
            return;
        }
        let highest = self.others.entry(from).or_default();
        *highest = wish.max(*highest);
    }

    /// Algorithm 9, upon `f + 1` complaints: joins them, since a correct member is among them. Upon a quorum: returns
    /// the view to enter.
    pub fn next_view(&mut self, members: &Membership, view: View) -> Option<View> {
        let others = || self.others.values().copied();
        let own = self.own.max(kth_highest(others(), members.weak_quorum()).unwrap_or_default());
        let agreed = kth_highest(others().chain([own]), members.quorum());
        self.own = own;
        agreed.filter(|agreed| *agreed > view)
    }

    /// Notes a probable cause, unless this replica has complained for another.
    pub fn suspect(&mut self, cause: LeaderChange) {
        self.cause.get_or_insert(cause);
    }

    /// Why the last view ended, as far as this replica knows.
    pub fn take_cause(&mut self) -> LeaderChange {
        self.cause.take().unwrap_or(LeaderChange::LocalTimeout)
    }
}

#[cfg(test)]
mod tests;
