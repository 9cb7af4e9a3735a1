//! What the cluster itself, and another cluster of its network, can prove.

use anyhow::{Result, anyhow};
use futures::FutureExt;
use futures::future::select_ok;
use hamava_client::Consistency;
use hamava_client::admin::{Admin, Versions};
use hamava_net::status::Role;
use hamava_protocol::{Digest, Directory, Membership};

use super::Authority;
use crate::crd::HamavaCluster;
use crate::memory::Memory;
use crate::network;
use crate::plan::{Facts, Home};
use crate::record::{Record, Stage};

/// Fills in `facts.home`, `facts.peer` and `facts.versions`, and returns the connections that answered.
pub async fn consult(
    cluster: &HamavaCluster,
    sponsor: Option<&HamavaCluster>,
    authority: &Authority,
    facts: &mut Facts,
    memory: &mut Memory,
) -> (Option<Admin>, Option<Admin>) {
    let pinned = || cluster.spec.join.as_ref()?.network.as_ref()?.parse().ok();
    let network = facts.record.as_ref().map(|record| record.network).or_else(pinned);
    let seeds = peer_seeds(cluster, sponsor, facts);
    let (home, peer) = tokio::join!(
        ask_home(cluster, authority, network, facts, memory.home.take()),
        ask_peers(seeds, authority, network, facts.record.as_ref()),
    );
    let (home, peer) = (split(home), split(peer));
    (facts.home, facts.peer) = (home.1, peer.1);
    memory.home.clone_from(&home.0);
    if let Some(link) = peer.0.as_ref().or(home.0.as_ref()).filter(|_| facts.needs_versions()) {
        facts.versions = Versions::gather(link.client()).await.ok();
    }
    (home.0, peer.0)
}

fn split<T>(result: Result<(Admin, T)>) -> (Option<Admin>, Result<T, String>) {
    result.map_or_else(|error| (None, Err(format!("{error:#}"))), |(link, value)| (Some(link), Ok(value)))
}

async fn ask_home(
    cluster: &HamavaCluster,
    authority: &Authority,
    network: Option<Digest>,
    facts: &Facts,
    kept: Option<Admin>,
) -> Result<(Admin, Home)> {
    let voters: Vec<usize> =
        facts.reports().filter(|(_, report)| report.role == Role::Member).map(|(n, _)| n).collect();
    anyhow::ensure!(!voters.is_empty(), "no replica says that it is a member");
    let link = match kept {
        Some(link) => link,
        None => {
            let seeds = voters.iter().map(|&ordinal| cluster.address(&cluster.pod_name(ordinal))).collect();
            network::connect(seeds, &authority.key, network).await?
        }
    };
    // Only the newest directory can show that no other cluster depends on this one. Otherwise a recent one will do,
    // and that can be had while another region is down.
    let consistency = if facts.deleting { Consistency::Linearizable } else { Consistency::Monotonic };
    let directory = link.client().directory(consistency).await?;
    let mut membership = Membership::clone(&link.client().membership());
    let recorded = facts.record.as_ref().filter(|record| record.stage != Stage::Removed).map(Record::cluster);
    let ours = membership.name == facts.name && recorded.is_none_or(|id| id == membership.cluster);
    anyhow::ensure!(ours, "the replicas belong to another cluster");
    if let Some(seat) = directory.seat(membership.cluster).filter(|seat| seat.membership.epoch > membership.epoch) {
        membership = seat.membership.clone();
    }
    Ok((link, Home { membership, directory }))
}

/// The ways to other clusters, each a list of one cluster's addresses. A seated cluster needs none.
fn peer_seeds(cluster: &HamavaCluster, sponsor: Option<&HamavaCluster>, facts: &Facts) -> Vec<Vec<String>> {
    let awaits_enrollment = facts.record.as_ref().is_some_and(|record| {
        let charter = &record.origin.charter.membership;
        facts.reports().any(|(_, report)| report.role == Role::Unenrolled && charter.contains(report.key))
    });
    if facts.stage() == Some(Stage::Seated) && !facts.deleting && !awaits_enrollment {
        return Vec::new();
    }
    let recorded = facts.record.iter().flat_map(|record| record.peers.values().cloned());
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
    record: Option<&Record>,
) -> Result<(Admin, Directory)> {
    if seeds.is_empty() {
        return Err(anyhow!("no other cluster is known"));
    }
    let ask = async |seeds: Vec<String>| {
        let link = network::connect(seeds, &authority.key, network).await?;
        let other = record.is_none_or(|record| record.cluster() != link.client().membership().cluster);
        anyhow::ensure!(other, "the addresses are this cluster's own");
        let directory = link.client().directory(Consistency::Linearizable).await?;
        Ok((link, directory))
    };
    Ok(select_ok(seeds.into_iter().map(|seeds| ask(seeds).boxed())).await?.0)
}
