//! The ConfigMap with the gateways' seeds. It is apart from their template, so a change of the network restarts none.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::owned;
use crate::crd::HamavaCluster;
use crate::names::{Component, SEEDS_ENTRY};

/// A gateway's home is the cluster that most of its seeds name, so this is fewer than it has of its own.
const SEEDS_PER_PEER: usize = 2;

/// A running gateway learns of the other clusters by itself. `peers` are for one that starts while its own is down.
pub fn gateway_seeds(cluster: &HamavaCluster, peers: &BTreeMap<String, Vec<String>>) -> Value {
    // Without eras no other cluster could serve, and a gateway of the first release would stay with the wrong one.
    let has_eras = cluster.status.as_ref().is_some_and(|status| status.era > Some(0));
    let mut seeds = cluster.seeds();
    seeds.extend(
        peers.values().filter(|_| has_eras).flat_map(|addresses| addresses.iter().take(SEEDS_PER_PEER).cloned()),
    );
    json!({
        "apiVersion": "v1",
        "kind": "ConfigMap",
        "metadata": owned(cluster, Component::Gateway, cluster.gateway_name()),
        "data": {SEEDS_ENTRY: seeds.join(",")},
    })
}
