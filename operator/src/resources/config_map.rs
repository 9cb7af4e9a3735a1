//! The ConfigMaps with the gateways' seeds and with the network's first key.

use std::collections::BTreeMap;

use hamava_protocol::PublicKey;
use serde_json::{Value, json};

use super::{owned, unowned};
use crate::crd::HamavaCluster;
use crate::names::{Component, SEEDS_ENTRY};

/// A gateway's home is the cluster that most of its seeds name, so this is fewer than it has of its own.
const SEEDS_PER_PEER: usize = 2;

/// The seeds are apart from the gateways' template, so a change of the network restarts none.
///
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

/// Owns the Secret with the region's key. The operator may not delete Secrets, so it deletes this one's owner.
pub fn region_key_owner(cluster: &HamavaCluster, authority: PublicKey) -> Value {
    json!({
        "apiVersion": "v1",
        "kind": "ConfigMap",
        "metadata": unowned(cluster, Component::Identity, cluster.region_key_name()),
        "data": {"authority": authority.to_string()},
    })
}
