//! Stage 3 (Algorithm 10): executing every cluster's batch of a round, in one fixed order.
//!
//! # Rules
//!
//! - Upon holding every cluster's batch of the next round, a replica syncs its log and executes the batches in the
//!   order of their clusters' ids (`executor.rs`).
//! - Upon a bundle that is new and within its lifetime, it checks the signer's rights (`access.rs`), executes the
//!   bundle, and keeps the outcome for retries (`reply_cache.rs`).
//! - Upon a batch that changed its cluster's members, it records them in the [`Directory`].
//! - Upon an approval of the root, or an operation of the authority or of a region's key, it changes the keys
//!   (`actions.rs`), the clusters (`admin.rs`) or the version (`upgrade.rs`), and records that (`audit.rs`). A change
//!   that is executed in round `r` and bears on voting applies from round `r + W`.
//! - In an era, a round has the batches of the active clusters that no ending has dropped (`seats.rs`).
//!
//! # Deviations from the paper
//!
//! - The paper has no retries, rights, versions or changes of clusters.
//! - Each signer has a budget in each batch (`budget.rs`), because a small bundle can cost megabytes.
//! - Each round extends a digest of the state, which replicas compare.
//!
//! The store has three scopes, told apart by a key's first byte. `LOCAL` is one replica's own. `SYSTEM` and
//! [`APPLICATION`] are replicated: they are equal on all replicas after the same round, and make up a snapshot.

mod access;
mod actions;
mod admin;
pub(crate) mod application;
mod audit;
mod budget;
mod clients;
mod directory;
mod executor;
mod governance;
mod prefetch;
pub(crate) mod queries;
mod recent_states;
mod rejection;
mod reply_cache;
mod seats;
#[cfg(test)]
mod tests;
mod upgrade;

pub(crate) use access::Sanction;
pub use directory::{ClusterEntry, Directory, RestoreState};
pub use executor::{Executed, Executor};
pub(crate) use prefetch::Prefetcher;
pub(crate) use recent_states::RecentStates;
pub(crate) use seats::{EraState, Seats, UNSEATED};
pub use upgrade::{Consent, Schedule, Upgrade};

pub use crate::compat::execution::*;
use crate::storage::keys;
pub use crate::storage::keys::{APPLICATION, CLIENT_ENTRIES, CLIENTS, REPLICATED};
