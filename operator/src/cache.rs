//! What the operator keeps about a cluster between reconciles. Losing it costs only time.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use hamava_client::admin::Admin;
use hamava_net::status::{ReplicaStatus, Role};
use hamava_protocol::PublicKey;

/// The cached state of one cluster.
#[derive(Default)]
pub struct Cache {
    /// The `HamavaCluster` that this is about, since a name can be used again.
    pub uid: Option<String>,
    /// The connection to its replicas.
    pub certified: Option<Admin>,
    /// How many reconciles in a row have failed.
    pub failures: u32,
    pod_states: BTreeMap<usize, (PodState, Instant)>,
}

#[derive(PartialEq)]
struct PodState {
    pod: Option<String>,
    place: Option<(PublicKey, Role)>,
    /// The chunks and rounds of a replica that is catching up.
    progress: Option<(Option<usize>, Option<u64>)>,
}

impl Cache {
    /// Notes what the pod with this uid reports, and returns for how long that has not changed.
    pub fn unchanged(&mut self, ordinal: usize, pod: Option<String>, report: Option<&ReplicaStatus>) -> Duration {
        let behind = report.filter(|report| !report.caught_up);
        let state = PodState {
            pod,
            place: report.map(|report| (report.key, report.role)),
            progress: behind.map(|report| (report.transfer.map(|transfer| transfer.done), report.executed_round)),
        };
        match self.pod_states.get(&ordinal) {
            Some((last, since)) if *last == state => since.elapsed(),
            _ => {
                self.pod_states.insert(ordinal, (state, Instant::now()));
                Duration::ZERO
            }
        }
    }

    /// Gives a replica its full time again.
    pub fn reset_timer(&mut self, ordinal: usize) {
        self.pod_states.remove(&ordinal);
    }
}
