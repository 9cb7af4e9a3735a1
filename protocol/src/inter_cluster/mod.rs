//! Stage 2 (Algorithms 1 and 2): clusters exchange their certified batches.
//!
//! # Rules
//!
//! - Upon certifying a batch, the leader sends it to `f + 1` members of every other cluster (`broadcast.rs`).
//! - Upon a batch from another cluster, a member verifies its certificate and the signature of each bundle, and passes
//!   it on to its own cluster.
//! - Upon a verified batch that continues its cluster's sequence, a replica logs it, and holds it until its round can
//!   execute (`pending_batches.rs`, `next_round.rs`).
//! - Upon a timeout for another cluster's batch, a cluster complains to it, and the accused replaces its leader
//!   (`remote_leader_change.rs`).
//! - Upon a batch that came late or by a detour, a replica subscribes at the peer that had it first
//!   (`subscription.rs`).
//! - Upon two commit proofs for one height, a replica keeps them, tells the others, and stops executing that cluster's
//!   batches (`forks.rs`).
//!
//! # Deviations from the paper
//!
//! - Links may lose messages, so a replica fetches what it lacks (`sync/`).
//! - Batches and complaints count for every round of the window, and not only for the current one.
//! - A complaint names its round, and is one vote in the accused's ordinary view change.
//! - A member that holds a batch answers a complaint with the batch.
//! - The paper has no subscriptions, and assumes that no cluster has more than `f` faulty members.
//! - In an era, nobody complains. Pings show which blocks are missing, so a replica fetches them past a leader that
//!   withholds them, and a cluster that makes no blocks is suspended (`eras/`).

mod broadcast;
pub(crate) mod forks;
mod next_round;
mod pending_batches;
mod remote_leader_change;
mod subscription;

use broadcast::Relay;
pub(crate) use broadcast::{inter_broadcast, remote_receivers};
pub use forks::Fork;
use forks::ForkDetector;
pub(crate) use pending_batches::{Appended, ClusterQueue, PendingBatches};
use remote_leader_change::RemoteLeaderChange;
use subscription::Subscriptions;

/// This replica's part in stage 2.
#[derive(Default)]
pub(crate) struct InterCluster {
    pub relay: Relay,
    pub complaints: RemoteLeaderChange,
    pub subscriptions: Subscriptions,
    pub forks: ForkDetector,
}
