//! Keeping up: beacons that say where each replica stands, fetching missed rounds, and state transfer.
//!
//! The paper assumes reliable links, and sends a joiner the whole state once it has joined. Here any message may be
//! lost, and one mechanism repairs every loss: compare beacons, then ask whoever is ahead. A learner uses the same
//! mechanism before it joins, so it never weakens a quorum.

mod donor;
mod fetcher;
mod gossip;
mod installer;
mod snapshot;
mod throttle;
mod transfer;

pub(crate) use donor::Donor;
pub(crate) use fetcher::Fetcher;
pub(crate) use gossip::Gossip;
pub use snapshot::Snapshot;
pub(crate) use throttle::{Costly, RateLimit};
pub(crate) use transfer::Transfer;
