//! Counters and names that must not be mixed up.

use std::fmt;
use std::ops::Add;
use std::time::Duration;

use borsh::{BorshDeserialize, BorshSerialize};

macro_rules! counter {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(
            Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, BorshSerialize, BorshDeserialize,
        )]
        pub struct $name(pub u64);

        impl $name {
            #[must_use]
            pub fn next(self) -> Self {
                self + 1
            }

            /// Subtracts `steps`, and stops at zero.
            #[must_use]
            pub fn back(self, steps: u64) -> Self {
                Self(self.0.saturating_sub(steps))
            }
        }

        // Peers choose these numbers, so the sum saturates.
        impl Add<u64> for $name {
            type Output = Self;
            fn add(self, steps: u64) -> Self {
                Self(self.0.saturating_add(steps))
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }
    };
}

counter! {
    /// In each round every cluster certifies one batch. Round 0 is the empty state.
    Round
}
counter! {
    /// A leader's term, the paper's `ts`. The view restarts at 0 in each epoch.
    View
}
counter! {
    /// The number of membership changes that a cluster has been through.
    Epoch
}

counter! {
    /// Counts the times that the set of active clusters was decided. Era 0 is the time before the first.
    Era
}

/// Names a cluster for ever: the authority draws the id at random, and never reuses an id.
/// The batches of a round execute in the order of these ids.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, BorshSerialize, BorshDeserialize)]
pub struct ClusterId(pub u64);

impl fmt::Display for ClusterId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:x}", self.0)
    }
}

/// A reading of one replica's monotonic clock. Readings of two replicas are never compared.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(pub Duration);

impl Time {
    /// The time from `earlier` to this reading, or zero if `earlier` is later.
    pub fn since(self, earlier: Time) -> Duration {
        self.0.saturating_sub(earlier.0)
    }
}

impl Add<Duration> for Time {
    type Output = Time;
    fn add(self, span: Duration) -> Time {
        Time(self.0.saturating_add(span))
    }
}
