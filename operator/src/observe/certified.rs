//! What the cluster itself, and another cluster of its network, can prove.

use anyhow::{Result, anyhow};
use futures::FutureExt;
use futures::future::select_ok;
use hamava_client::Consistency;
use hamava_client::admin::{Admin, Versions};
use hamava_net::status::Role;
use hamava_protocol::{Digest, Directory, Membership};

use super::Authority;
use crate::cache::Cache;
use crate::crd::HamavaCluster;
use crate::identity::{Identity, Stage};
use crate::plan::{CertifiedState, Observed};
use crate::replica_client;

/// Fills in `observed.certified`, `observed.peer`, `observed.survival` and `observed.versions`, and returns the
/// connections that answered.
pub async fn fetch(
    cluster: &HamavaCluster,
    sponsor: Option<&HamavaCluster>,
    authority: &Authority,
    observed: &mut Observed,
    cache: &mut Cache,
) -> (Option<Admin>, Option<Admin>) {
    let pinned = || cluster.spec.join.as_ref()?.network.as_ref()?.parse().ok();
    let network = observed.identity.as_ref().map(|identity| identity.network).or_else(pinned);
    let seeds = peer_seeds(cluster, sponsor, observed);
    let (certified, peer) = tokio::join!(
        ask_own_cluster(cluster, authority, network, observed, cache.certified.take()),
        ask_peers(seeds, authority, network, observed.identity.as_ref()),
    );
    let (certified, peer) = (split(certified), split(peer));
    (observed.certified, observed.peer) = (certified.1, peer.1);
    cache.certified.clone_from(&certified.0);
    if let Some(link) = peer.0.as_ref().or(certified.0.as_ref()).filter(|_| observed.needs_versions()) {
        observed.versions = Versions::gather(link.client()).await.ok();
    }
    // Without a quorum, the cluster's own replicas could prove nothing, and asking them would only take time.
    let witness = peer.0.as_ref().or(certified.0.as_ref().filter(|_| observed.deleting));
    if let Some(link) = witness.filter(|_| observed.stage() == Some(Stage::Joined)) {
        observed.survival = link.survival().await.map_err(|error| error.to_string());
    }
    (certified.0, peer.0)
}

fn split<T>(result: Result<(Admin, T)>) -> (Option<Admin>, Result<T, String>) {
    result.map_or_else(|error| (None, Err(format!("{error:#}"))), |(link, value)| (Some(link), Ok(value)))
}

async fn ask_own_cluster(
    cluster: &HamavaCluster,
    authority: &Authority,
    network: Option<Digest>,
    observed: &Observed,
    kept: Option<Admin>,
) -> Result<(Admin, CertifiedState)> {
    let voters: Vec<usize> =
        observed.reports().filter(|(_, report)| report.role == Role::Member).map(|(n, _)| n).collect();
    anyhow::ensure!(!voters.is_empty(), "no replica says that it is a member");
    // A client that has failed over may miss the changes of a suspended cluster, and the directory lacks them too.
    let newest = observed.reports().map(|(_, report)| report.epoch).max();
    let link = match kept.filter(|link| Some(link.client().membership().epoch.0) >= newest) {
        Some(link) => link,
        None => {
            let seeds = voters.iter().map(|&ordinal| cluster.address(&cluster.pod_name(ordinal))).collect();
            replica_client::connect(seeds, &authority.key, network).await?
        }
    };
    // Only the newest directory can show that no other cluster depends on this one. Otherwise a recent one will do,
    // and that can be had while another region is down.
    let consistency = if observed.deleting { Consistency::Linearizable } else { Consistency::Monotonic };
    let directory = link.client().directory(consistency).await?;
    let mut membership = Membership::clone(&link.client().membership());
    let recorded =
        observed.identity.as_ref().filter(|identity| identity.stage != Stage::Removed).map(Identity::cluster);
    let ours = membership.name == observed.name && recorded.is_none_or(|id| id == membership.cluster);
    anyhow::ensure!(ours, "the replicas belong to another cluster");
    if let Some(entry) = directory.seat(membership.cluster).filter(|entry| entry.membership.epoch > membership.epoch) {
        membership = entry.membership.clone();
    }
    Ok((link, CertifiedState { membership, directory }))
}

/// The ways to other clusters, each a list of one cluster's addresses. A seated cluster with a quorum needs none.
fn peer_seeds(cluster: &HamavaCluster, sponsor: Option<&HamavaCluster>, observed: &Observed) -> Vec<Vec<String>> {
    let awaits_enrollment = observed.identity.as_ref().is_some_and(|identity| {
        let first = &identity.origin.charter.membership;
        observed.reports().any(|(_, report)| report.role == Role::Unenrolled && first.contains(report.key))
    });
    if observed.stage() == Some(Stage::Joined) && !observed.deleting && !awaits_enrollment && !observed.lacks_quorum() {
        return Vec::new();
    }
    let recorded = observed.identity.iter().flat_map(|identity| identity.peers.values().cloned());
    let addresses = cluster.spec.join.as_ref().and_then(|join| join.addresses.clone());
    let named = addresses.or_else(|| sponsor.map(HamavaCluster::seeds));
    let mut seeds: Vec<Vec<String>> = recorded.chain(named).collect();
    seeds.sort();
    seeds.dedup();
    seeds
}

async fn ask_peers(
    seeds: Vec<Vec<String>>,
    authority: &Authority,
    network: Option<Digest>,
    identity: Option<&Identity>,
) -> Result<(Admin, Directory)> {
    if seeds.is_empty() {
        return Err(anyhow!("no other cluster is known"));
    }
    let ask = async |seeds: Vec<String>| {
        let link = replica_client::connect(seeds, &authority.key, network).await?;
        let other = identity.is_none_or(|identity| identity.cluster() != link.client().membership().cluster);
        anyhow::ensure!(other, "the addresses are this cluster's own");
        let directory = link.client().directory(Consistency::Linearizable).await?;
        Ok((link, directory))
    };
    Ok(select_ok(seeds.into_iter().map(|seeds| ask(seeds).boxed())).await?.0)
}
