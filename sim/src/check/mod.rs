//! The properties that every run must keep.

mod events;
mod history;
mod model;
mod notes;
mod progress;
mod votes;

use std::fmt;

pub(crate) use events::Events;
pub(crate) use history::History;
pub(crate) use notes::Notes;
pub use progress::Bounds;
pub(crate) use progress::Progress;
pub(crate) use votes::Votes;

/// Something that the protocol promises.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Property {
    /// A round has one batch and one set of changes in each cluster, and one state digest everywhere.
    Agreement,
    /// A replica executes rounds in order, and skips only what a snapshot covers.
    TotalOrder,
    /// An epoch has the same members everywhere, and a view the same leader.
    UniformMembership,
    /// A correct replica never signs two values for one slot and phase, even across a restart.
    OneVote,
    /// Only what a client signed takes effect.
    Validity,
    /// A write takes effect at most once, and not at all if it was refused.
    ExactlyOnce,
    /// An acknowledged write is never lost.
    Durability,
    /// Writes and linearizable reads take effect between their start and their end.
    Linearizability,
    /// Each command, read and watch gives what the model of the store gives at its place in the order.
    Semantics,
    /// A lease lasts for its time to live, and within [`Bounds`] it ends once nobody renews it.
    Leases,
    /// Queues, buffers and messages stay within their bounds.
    BoundedMemory,
    /// No correct replica or client is rejected as faulty.
    NoFalseBlame,
    /// A replica does not panic or spin, and stops only when its disk fails.
    Soundness,
    /// Once the faults heal, every request and every change completes, and all correct members catch up.
    Progress,
    /// While the network is timely, requests complete and laggards catch up within [`Bounds`], whatever liars do.
    Timeliness,
    /// While the network is timely, a correct leader is not replaced.
    Stability,
}

/// A broken promise.
#[derive(Clone, PartialEq, Eq)]
pub struct Violation {
    /// Which.
    pub property: Property,
    /// How.
    pub detail: String,
}

impl fmt::Debug for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {}", self.property, self.detail)
    }
}

/// Returns a [`Violation`] of the property, with the formatted detail, unless the condition holds.
macro_rules! ensure {
    ($holds:expr, $property:ident, $($detail:tt)+) => {
        if !$holds {
            return Err($crate::Violation { property: $crate::Property::$property, detail: format!($($detail)+) });
        }
    };
}
pub(crate) use ensure;
