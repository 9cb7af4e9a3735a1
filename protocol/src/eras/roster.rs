//! Who takes part in an era, and how an era ends.

use std::collections::{BTreeMap, BTreeSet};

use borsh::{BorshDeserialize, BorshSerialize};

pub use crate::types::ids::Era;
use crate::{ClusterId, Round};

/// A point in the network's order. Places rise along each cluster's chain.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub struct Place {
    /// Era 0 is the time before the first era.
    pub era: Era,
    /// The last round that was covered or executed.
    pub round: Round,
}

/// The clusters of one era.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Roster {
    /// The era.
    pub era: Era,
    /// Its first round.
    pub start: Round,
    /// The `K` clusters that decide how it ends.
    pub seats: BTreeSet<ClusterId>,
    /// The seats that cover its rounds, at least `K - s`. The others are suspended.
    pub active: BTreeSet<ClusterId>,
    /// `s`: how many seats may be lost. `K` is at least `2s + 1`.
    pub survive: u8,
    /// The number of the last [`RosterChange`] that was adopted.
    pub change: u64,
}

impl Roster {
    /// `K - s`. Any such set of seats shares one with any `s + 1`.
    pub fn majority(&self) -> usize {
        self.seats.len().saturating_sub(self.survive.into())
    }

    /// Whether `cluster` covers the rounds of this era.
    pub fn is_active(&self, cluster: ClusterId) -> bool {
        self.active.contains(&cluster)
    }

    /// The seats that are not active.
    pub fn suspended(&self) -> impl Iterator<Item = ClusterId> + '_ {
        self.seats.difference(&self.active).copied()
    }
}

/// The decision that closes one era and opens the next.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Ending {
    /// For each active cluster, the last round in which its batch executes.
    pub cuts: BTreeMap<ClusterId, Round>,
    /// Whether some active cluster had not promised, and so may still answer reads under a lease.
    pub waits: bool,
    /// The next era.
    pub next: Roster,
}

impl Ending {
    /// Whether the batch of `cluster` for `round` is dropped.
    pub(crate) fn drops(&self, cluster: ClusterId, round: Round) -> bool {
        self.cuts.get(&cluster).is_none_or(|cut| round > *cut)
    }
}

/// The seats and the `s` that the authority has asked for. An ending adopts them once enough of those seats are up.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub struct RosterChange {
    /// Rises with each request.
    pub number: u64,
    /// The seats.
    pub seats: BTreeSet<ClusterId>,
    /// The lesser of what was asked for and `(K - 1) / 2`.
    pub survive: u8,
}

impl RosterChange {
    /// How many of its seats must be up.
    pub fn majority(&self) -> usize {
        self.seats.len().saturating_sub(self.survive.into())
    }
}

/// What the replicated state says about the loss of clusters.
#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Survival {
    /// How many clusters the authority wants the network to survive.
    pub asked: u8,
    /// The era of the last executed round, or the first era if that is yet to start. `None` if none is scheduled.
    pub roster: Option<Roster>,
    /// A change that no era has adopted yet.
    pub pending: Option<RosterChange>,
}
