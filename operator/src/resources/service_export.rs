//! The ServiceExport that publishes the replicas to a GKE fleet.

use kube::core::{ApiResource, GroupVersionKind};
use serde_json::{Value, json};

use super::unowned;
use crate::crd::HamavaCluster;
use crate::names::Component;

/// The kind, which exists only where multi-cluster Services are enabled.
pub fn kind() -> ApiResource {
    ApiResource::from_gvk(&GroupVersionKind::gvk("net.gke.io", "v1", "ServiceExport"))
}

/// Exports the headless Service, whose name it shares.
pub fn build(cluster: &HamavaCluster) -> Value {
    let kind = kind();
    json!({
        "apiVersion": kind.api_version,
        "kind": kind.kind,
        "metadata": unowned(cluster, Component::Replica, cluster.replicas_name()),
    })
}
