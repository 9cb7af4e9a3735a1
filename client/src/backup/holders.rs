//! The replicas that are left after a region is lost, and the certified batches that they hold.

use std::collections::BTreeMap;

use futures::future::join_all;
use hamava_net::Identity;
use hamava_protocol::quorum::kth_highest;
use hamava_protocol::wire::{SyncRequest, SyncResponse};
use hamava_protocol::{CertifiedBatch, ClusterId, Membership, NetworkId, PublicKey, Round, Verified};

use super::download::open;
use crate::Error;
use crate::admin::Probe;

/// A link to each replica that was tried. A replica that has failed or lied has no link.
pub(super) struct Holders {
    identity: Identity,
    network: NetworkId,
    probes: BTreeMap<PublicKey, Option<Probe>>,
}

/// What the members of one cluster say of themselves.
pub(super) struct ClusterProgress {
    /// The names of the members that could not show all that they have executed.
    pub silent: Vec<String>,
    /// A round that a correct member has executed.
    pub executed: Option<Round>,
}

impl ClusterProgress {
    /// Checks that no more members of a surviving cluster are silent than may be faulty.
    pub fn check_heard(&self, cluster: &Membership) -> Result<(), Error> {
        if self.silent.len() <= cluster.faults() {
            return Ok(());
        }
        Err(Error::Unavailable(format!(
            "{} could not be asked, and may hold acknowledged writes; start them, or give up cluster {} too",
            self.silent.join(", "),
            cluster.name
        )))
    }
}

impl Holders {
    pub fn new(identity: Identity, network: NetworkId) -> Self {
        Self { identity, network, probes: BTreeMap::new() }
    }

    /// Dials the members that have not been tried.
    pub async fn connect(&mut self, clusters: &[Membership]) {
        let members = clusters.iter().flat_map(|cluster| &cluster.members);
        let strangers = members.filter(|member| !self.probes.contains_key(&member.key));
        let met = join_all(strangers.map(|member| async { (member.key, open(&self.identity, member).await.ok()) }));
        self.probes.extend(met.await);
    }

    /// Checks that each name in `lost` is that of one of `clusters`, and that no quorum of it answers.
    pub async fn check_lost(&mut self, clusters: &[Membership], lost: &[String]) -> Result<(), Error> {
        self.connect(clusters).await;
        for name in lost {
            let Some(cluster) = clusters.iter().find(|cluster| cluster.name == *name) else {
                let names = clusters.iter().map(|cluster| cluster.name.as_str()).collect::<Vec<_>>().join(", ");
                return Err(Error::Rejected(format!("the network has no cluster named {name}; it has {names}")));
            };
            let (reached, size) = (self.reached(cluster), cluster.members.len());
            if reached >= cluster.quorum() {
                let cause = format!("cluster {name} is not lost: {reached} of its {size} replicas answer");
                return Err(Error::Rejected(cause));
            }
        }
        Ok(())
    }

    /// How many members of `cluster` have a link.
    fn reached(&self, cluster: &Membership) -> usize {
        cluster.keys().filter(|key| matches!(self.probes.get(key), Some(Some(_)))).count()
    }

    /// The batches of `clusters` for `round` that any replica holds. A batch proves itself, so one holder is enough.
    pub async fn batches(&mut self, clusters: &[Membership], round: Round) -> Vec<Verified<CertifiedBatch>> {
        let mut wanted: BTreeMap<ClusterId, &Membership> = clusters.iter().map(|it| (it.cluster, it)).collect();
        let mut found = Vec::new();
        for link in self.probes.values_mut() {
            let Some(mut probe) = link.take_if(|_| !wanted.is_empty()) else { continue };
            let tips = wanted.keys().map(|cluster| (*cluster, round.back(1))).collect();
            let Ok(SyncResponse::Rounds(page)) = probe.ask(SyncRequest::Rounds(tips)).await else { continue };
            let is_honest = page.into_iter().filter(|certified| certified.batch.round == round).all(|certified| {
                let cluster = certified.batch.cluster;
                let verified = wanted.get(&cluster).and_then(|signers| certified.verify(&self.network, signers).ok());
                verified.map(|verified| (wanted.remove(&cluster), found.push(verified))).is_some()
            });
            *link = is_honest.then_some(probe);
        }
        found
    }

    /// Asks the members of `cluster` for their progress. A member whose log does not reach back to `since` has answered
    /// every question about batches with nothing, so it counts as silent.
    pub async fn progress(&mut self, cluster: &Membership, since: Round) -> ClusterProgress {
        let (mut silent, mut rounds) = (Vec::new(), Vec::new());
        for member in &cluster.members {
            let answer = match self.probes.get_mut(&member.key) {
                Some(Some(probe)) => probe.ask(SyncRequest::Beacon).await.ok(),
                _ => None,
            };
            match answer {
                Some(SyncResponse::Beacon(heartbeat)) if heartbeat.floor <= since && heartbeat.executed.is_some() => {
                    rounds.extend(heartbeat.executed);
                }
                _ => silent.push(member.name.clone()),
            }
        }
        ClusterProgress { silent, executed: kth_highest(rounds, cluster.weak_quorum()) }
    }
}
