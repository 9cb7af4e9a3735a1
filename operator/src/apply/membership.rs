//! The steps that are signed with the authority key.

use anyhow::{Context, Result};
use futures::future::join_all;
use hamava_client::admin::Admin;
use hamava_net::keys;
use hamava_protocol::{
    Access, Admin as Operation, Admission, ClusterGenesis, ClusterId, Enrollment, Genesis, Grant, Member, Membership,
    MembershipProof, Version,
};
use kube::ResourceExt;

use super::record;
use crate::crd::HamavaCluster;
use crate::network;
use crate::observe::{Authority, Observation};
use crate::record::{Record, Stage};

/// The record of a new network.
pub fn found(cluster: &HamavaCluster, seen: &Observation) -> Result<Record> {
    let genesis = Genesis {
        authority: authority(seen)?.key.public(),
        name: cluster.name_any(),
        window: cluster.spec.found.as_ref().context("the spec founds no network")?.window.try_into()?,
        bundle_lifetime: Genesis::DEFAULT_BUNDLE_LIFETIME,
        clusters: vec![first_membership(cluster, seen)?],
    };
    // This sets the cluster's id, so the charter is taken from the result.
    let genesis = genesis.starting_at(seen.facts.founding_version());
    genesis.check()?;
    let first = genesis.clusters.first().context("the network has no cluster")?.clone();
    sign_charter(seen, Stage::Seated, genesis, first)
}

/// The record of a new cluster in the peer's network.
pub fn charter(cluster: &HamavaCluster, seen: &Observation) -> Result<Record> {
    let genesis = peer(seen)?.lineage().0.genesis;
    let mut record = sign_charter(seen, Stage::Chartered, genesis, first_membership(cluster, seen)?)?;
    record.peers = seen.facts.record.as_ref().map(|old| old.peers.clone()).unwrap_or_default();
    Ok(record)
}

/// The record of the cluster that the replicas prove to be.
pub fn adopt(seen: &Observation) -> Result<Record> {
    Ok(Record::new(Stage::Seated, home(seen)?.lineage().0, authority(seen)?.secret.clone()))
}

/// Gives replicas the recorded charter, with a cluster to learn from unless they are founders.
pub async fn enroll(seen: &Observation, replicas: &[usize]) -> Result<()> {
    let mut enrollment = Enrollment { lineage: record(seen)?.origin.clone(), admission: None, sponsor: None };
    if !enrollment.is_founder() {
        enrollment.sponsor = Some(peer(seen)?.lineage().0);
    }
    deliver(seen, replicas.iter().map(|&ordinal| (ordinal, enrollment.clone())).collect()).await
}

/// Admits replicas to the cluster.
pub async fn admit(cluster: &HamavaCluster, seen: &Observation, replicas: &[usize]) -> Result<()> {
    let (lineage, key) = (home(seen)?.lineage().0, &authority(seen)?.key);
    let current = members(seen)?;
    let mut enrollments = Vec::new();
    for &ordinal in replicas {
        let member = member(cluster, seen, ordinal)?;
        let replaces = current.members.iter().find(|old| old.name == member.name).map(|old| old.key);
        let admission = Admission::sign(&lineage.genesis.network(), key, current, member, replaces);
        enrollments.push((ordinal, Enrollment { lineage: lineage.clone(), admission: Some(admission), sponsor: None }));
    }
    deliver(seen, enrollments).await
}

/// Requests the members' leaves in the current epoch.
pub async fn dismiss(seen: &Observation, leavers: &[Member]) -> Result<()> {
    let keys: Vec<_> = leavers.iter().map(|member| member.key).collect();
    home(seen)?.request_leaves(members(seen)?, &keys).await;
    Ok(())
}

/// Admits the gateways' key, and returns the record that says so.
pub async fn admit_gateway(cluster: &HamavaCluster, seen: &Observation) -> Result<Record> {
    let (home, record) = (home(seen)?, record(seen)?);
    let key = seen.facts.gateway_key.context("the gateways have no key")?;
    home.admit_client(Grant { key, name: cluster.gateway_name(), access: Access::ReadWrite }).await?;
    if let Some(previous) = record.gateway {
        home.revoke_client(previous).await?;
    }
    Ok(Record { gateway: Some(key), ..record.clone() })
}

/// Asks the network to add the cluster of the recorded charter.
pub async fn add_cluster(seen: &Observation) -> Result<()> {
    Ok(peer(seen)?.submit(Operation::AddCluster(record(seen)?.origin.charter.clone())).await?)
}

/// Revokes the gateways' key, and asks the network to remove the cluster.
pub async fn remove_cluster(seen: &Observation) -> Result<()> {
    let record = record(seen)?;
    let link = seen.peer.as_ref().map_or_else(|| home(seen), Ok)?;
    if let Some(key) = record.gateway {
        link.revoke_client(key).await?;
    }
    Ok(link.submit(Operation::RemoveCluster(record.cluster())).await?)
}

/// Submits the switch. The next pass sees how far it has come.
pub async fn upgrade(seen: &Observation, version: Version) -> Result<()> {
    Ok(home(seen)?.upgrade(version).await.map(drop)?)
}

fn first_membership(cluster: &HamavaCluster, seen: &Observation) -> Result<Membership> {
    let members = (0..seen.facts.desired).map(|ordinal| member(cluster, seen, ordinal)).collect::<Result<_>>()?;
    let id = ClusterId(u64::from_le_bytes(keys::random()));
    Ok(Membership::new(id, cluster.name_any(), cluster.spec.engine.into(), members)?)
}

fn sign_charter(seen: &Observation, stage: Stage, genesis: Genesis, first: Membership) -> Result<Record> {
    let authority = authority(seen)?;
    let charter = ClusterGenesis::sign(&genesis.network(), &authority.key, first);
    Ok(Record::new(stage, MembershipProof { genesis, charter, changes: Vec::new() }, authority.secret.clone()))
}

/// Only the key is the pod's word. It cannot choose its name or address, so it can never hold two places.
fn member(cluster: &HamavaCluster, seen: &Observation, ordinal: usize) -> Result<Member> {
    let name = cluster.pod_name(ordinal);
    let key = seen.facts.report(ordinal).with_context(|| format!("{name} does not answer"))?.key;
    Ok(Member { address: cluster.address(&name), name, key })
}

/// Tries every delivery, so that one failing replica does not hold up the others.
async fn deliver(seen: &Observation, enrollments: Vec<(usize, Enrollment)>) -> Result<()> {
    let deliveries = enrollments.iter().map(async |(ordinal, enrollment)| {
        let pod = seen.pods.get(ordinal).context("the pod is gone")?;
        network::enroll(pod, enrollment).await.with_context(|| format!("cannot enroll {}", pod.name_any()))
    });
    join_all(deliveries.collect::<Vec<_>>()).await.into_iter().collect()
}

fn authority(seen: &Observation) -> Result<&Authority> {
    seen.authority.as_ref().context("the authority key is missing")
}

fn home(seen: &Observation) -> Result<&Admin> {
    seen.home.as_ref().context("the cluster does not answer")
}

fn peer(seen: &Observation) -> Result<&Admin> {
    seen.peer.as_ref().context("no other cluster answers")
}

fn members(seen: &Observation) -> Result<&Membership> {
    Ok(&seen.facts.home.as_ref().ok().context("the membership is unknown")?.membership)
}
