//! The operator's two ways to replicas: a pod's HTTP port, which proves nothing, and a client that believes `f + 1`.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, Result};
use hamava_client::admin::{self, Admin};
use hamava_client::{Client, Config};
use hamava_net::status::ReplicaStatus;
use hamava_protocol::{Digest, Enrollment, PublicKey, SecretKey};
use k8s_openapi::api::core::v1::Pod;

use crate::names::REPLICA_HTTP_PORT;

/// Short, because a reconcile that waits reports nothing, and the next one tries again.
const TIMEOUT: Duration = Duration::from_secs(5);

/// Connects with `key` to the cluster that `seeds` belong to, in a network whose first key is `first`.
pub async fn connect(seeds: Vec<String>, first: PublicKey, key: SecretKey, network: Option<Digest>) -> Result<Admin> {
    let config = Config { network, timeout: TIMEOUT, ..Config::new(seeds, first, key) };
    Ok(Admin::with_any_key(Client::connect(config).await?))
}

/// What the replica in `pod` says of itself.
pub async fn report(pod: &Pod) -> Option<ReplicaStatus> {
    let report = admin::replica_status(&url(pod)?).await.ok()?;
    // The address of a pod that has just stopped may already be another's.
    (Some(&report.name) == pod.metadata.name.as_ref()).then_some(report)
}

/// Gives the replica in `pod` its place.
pub async fn enroll(pod: &Pod, enrollment: &Enrollment) -> Result<()> {
    Ok(admin::enroll(&url(pod).context("the pod has no address")?, enrollment).await?)
}

/// By address and not by name, so that founding does not depend on DNS.
fn url(pod: &Pod) -> Option<String> {
    let address: IpAddr = pod.status.as_ref()?.pod_ip.as_ref()?.parse().ok()?;
    Some(format!("http://{}", SocketAddr::new(address, REPLICA_HTTP_PORT)))
}
