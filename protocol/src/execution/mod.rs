//! Stage 3 (Algorithm 10): executing every cluster's batch of a round, in one fixed order.
//!
//! The store has three scopes, told apart by a key's first byte. `LOCAL` is one replica's own. `SYSTEM` and
//! [`APPLICATION`] are replicated: they are equal on all replicas after the same round, and make up a snapshot.

mod admin;
mod directory;
pub(crate) mod keys;
mod ledger;
mod ration;
mod recent;
mod rejection;
#[cfg(test)]
mod tests;
mod upgrade;

pub use directory::{Directory, Seat, Service};
pub use keys::{APPLICATION, CLIENTS, REPLICATED};
pub use ledger::{Executed, Ledger};
pub(crate) use recent::Recent;
pub use upgrade::{Consent, Schedule, Upgrade};
