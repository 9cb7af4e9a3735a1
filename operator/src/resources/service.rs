//! The Services.

use serde_json::{Value, json};

use super::{owned, unowned};
use crate::crd::HamavaCluster;
use crate::names::{Component, ETCD_PORT, GATEWAY_PORT, REPLICA_PORT};

/// The headless Service that gives each replica its name, ready or not: replicas need each other to become ready.
pub fn replicas(cluster: &HamavaCluster) -> Value {
    json!({
        "apiVersion": "v1",
        "kind": "Service",
        "metadata": unowned(cluster, Component::Replica, cluster.replicas_name()),
        "spec": {
            "clusterIP": "None",
            "publishNotReadyAddresses": true,
            "selector": cluster.selector(Component::Replica),
            "ports": [port("replica", REPLICA_PORT)],
        },
    })
}

/// The Service that applications call.
pub fn gateway(cluster: &HamavaCluster) -> Value {
    let gateway = &cluster.spec.gateway;
    let mut metadata = owned(cluster, Component::Gateway, cluster.gateway_name());
    metadata.annotations = Some(gateway.service_annotations.clone());
    let mut ports = vec![port("http", GATEWAY_PORT)];
    ports.extend(gateway.etcd.then(|| port("etcd", ETCD_PORT)));
    json!({
        "apiVersion": "v1",
        "kind": "Service",
        "metadata": metadata,
        "spec": {"type": gateway.service_type, "selector": cluster.selector(Component::Gateway), "ports": ports},
    })
}

fn port(name: &str, number: u16) -> Value {
    json!({"name": name, "port": number, "targetPort": number, "protocol": "TCP"})
}
