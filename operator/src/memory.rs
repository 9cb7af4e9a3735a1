//! What the operator keeps about a cluster between passes. Losing it costs only time.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use hamava_client::admin::Admin;
use hamava_net::status::{ReplicaStatus, Role};
use hamava_protocol::PublicKey;

/// One cluster's share.
#[derive(Default)]
pub struct Memory {
    /// The `HamavaCluster` that this is about, since a name can be used again.
    pub uid: Option<String>,
    /// The connection to its replicas.
    pub home: Option<Admin>,
    /// How many passes in a row have failed.
    pub failures: u32,
    sightings: BTreeMap<usize, (Sighting, Instant)>,
}

#[derive(PartialEq)]
struct Sighting {
    pod: Option<String>,
    place: Option<(PublicKey, Role)>,
    /// The chunks and rounds of a replica that is catching up.
    progress: Option<(Option<usize>, Option<u64>)>,
}

impl Memory {
    /// Notes what the pod with this uid reports, and returns for how long that has not changed.
    pub fn unchanged(&mut self, ordinal: usize, pod: Option<String>, report: Option<&ReplicaStatus>) -> Duration {
        let behind = report.filter(|report| !report.caught_up);
        let sighting = Sighting {
            pod,
            place: report.map(|report| (report.key, report.role)),
            progress: behind.map(|report| (report.transfer.map(|transfer| transfer.done), report.executed_round)),
        };
        match self.sightings.get(&ordinal) {
            Some((last, since)) if *last == sighting => since.elapsed(),
            _ => {
                self.sightings.insert(ordinal, (sighting, Instant::now()));
                Duration::ZERO
            }
        }
    }

    /// Gives a replica its full time again.
    pub fn start_over(&mut self, ordinal: usize) {
        self.sightings.remove(&ordinal);
    }
}
