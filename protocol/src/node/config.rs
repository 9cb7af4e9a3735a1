//! One replica's settings. Replicas of a network may differ in all of them but `chunk_bytes`.

use std::time::Duration;

/// Timers and bounds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Config {
    /// How long a leader may take over a round that is due. It grows while leaders keep failing.
    pub leader_timeout: Duration,
    /// How long to wait for another cluster's batch before complaining. It should cover a round trip and a leader
    /// change there.
    pub remote_timeout: Duration,
    /// The most operations that this replica puts into a batch when it leads. A bundle is never split.
    pub batch_operations: usize,
    /// Whether a round that changes members also carries bundles, when this replica leads. Without that, a change
    /// takes the place of a batch, as it does in the baseline of the paper's experiment E5.
    #[cfg(feature = "experiments")]
    pub reconfigures_beside: bool,
    /// Whether this replica tries the fast path when it leads. It follows another leader onto that path in any case.
    pub fast_path: bool,
    /// The most bytes of bundles that wait for one client key.
    pub queue_bytes_per_client: usize,
    /// The most bytes of bundles that wait for all clients together.
    pub queue_bytes: usize,
    /// How many executed rounds the log keeps for laggards, unless `retained_bytes` is reached first.
    /// It always keeps four windows.
    pub retained_rounds: u64,
    /// How many bytes of executed rounds the log keeps for laggards. An idle replica with a smaller state keeps fewer.
    pub retained_bytes: u64,
    /// The size at which a snapshot's chunks are cut. Replicas vouch for the same manifest only if they agree on it.
    pub chunk_bytes: usize,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            leader_timeout: Duration::from_secs(1),
            remote_timeout: Duration::from_secs(2),
            batch_operations: usize::MAX,
            #[cfg(feature = "experiments")]
            reconfigures_beside: true,
            fast_path: true,
            queue_bytes_per_client: 16 << 20,
            queue_bytes: 64 << 20,
            retained_rounds: 8192,
            retained_bytes: 128 << 20,
            chunk_bytes: 1 << 20,
        }
    }
}

impl Config {
    /// How soon something that may have been lost is sent or asked for again.
    pub(crate) fn retry(&self) -> Duration {
        self.leader_timeout / 4
    }

    /// For how long a cluster must go unheard to count as lost. Three pings fit into it.
    pub(crate) fn silence(&self) -> Duration {
        self.leader_timeout.max(Duration::from_secs(1))
    }

    /// How long something that is probably on its way is given to arrive.
    pub(crate) fn grace(&self) -> Duration {
        self.leader_timeout / 16
    }
}
