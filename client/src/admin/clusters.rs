//! Whole clusters that are added to a network and removed from it.

use hamava_net::status::Role;
use hamava_protocol::{Admin as Operation, ClusterGenesis, Enrollment, MembershipProof, Round};

use super::founding::{Candidate, earlier_proof, enroll_initial_members};
use super::survival::shortfall;
use super::{Admin, ClusterPlan, Progress, cluster_named};
use crate::{Client, Consistency, Error};

impl Admin {
    /// Adds a cluster on unenrolled replicas. They learn the state from the cluster in use, and the network comes to
    /// depend on them only once a quorum of them has caught up. It is done when a quorum of them serves.
    ///
    /// A region's key can add the cluster that the root has approved for it.
    pub async fn add_cluster(&self, plan: &ClusterPlan) -> Result<Progress, Error> {
        let (session, name) = (self.client.session(), &plan.name);
        let directory = self.client.directory(Consistency::Linearizable).await?;
        if let Some(entry) = cluster_named(&directory, name) {
            if entry.last.is_some() {
                return Ok(Progress::Waiting(format!("an earlier cluster named {name} is being removed")));
            }
            // The network waits for this cluster now, so one replica that is down must not hold the step up.
            let inspected = futures::future::join_all(plan.replicas.iter().map(|url| super::replica_status(url))).await;
            let ours: Vec<_> =
                inspected.iter().flatten().filter(|status| entry.membership.contains(status.key)).collect();
            if ours.is_empty() && inspected.iter().all(Result::is_ok) {
                return Err(Error::Rejected(format!("the network already has a cluster named {name}")));
            }
            let serving = ours.iter().filter(|it| it.role == Role::Member && it.executed_round >= Some(entry.first.0));
            let needed = entry.membership.quorum().min(plan.replicas.len());
            // With eras, a new cluster may be seated as suspended at first, and the network does not count on it then.
            let is_active = self.survival().await?.roster.is_none_or(|it| it.is_active(entry.membership.cluster));
            return Ok(if is_active && serving.count() >= needed {
                Progress::Done
            } else if !is_active || entry.first == Round(u64::MAX) {
                Progress::Waiting(format!("cluster {name} gets its seat in a new era once it keeps pace"))
            } else {
                Progress::Waiting(format!("cluster {name} is joining the network"))
            });
        }

        let candidates = plan.inspect(session.network.authority).await?;
        candidates.iter().try_for_each(Candidate::check_usable)?;
        self.check_releases(&candidates).await?;
        let proof = self.initial_proof(plan, &candidates).await?;
        let cluster_genesis = proof.charter.clone();
        let sponsor = Some(self.client.router().current().verified().proof().clone());
        enroll_initial_members(&candidates, &Enrollment { lineage: proof, admission: None, sponsor }).await?;

        let initial_members =
            candidates.iter().filter(|candidate| cluster_genesis.membership.contains(candidate.status.key));
        let (ready, needed) =
            (initial_members.filter(|it| it.status.caught_up).count(), cluster_genesis.membership.quorum());
        if ready < needed {
            return Ok(Progress::Waiting(format!("{ready} of the {needed} replicas that {name} needs have caught up")));
        }
        self.submit(Operation::AddCluster(cluster_genesis)).await?;
        Ok(Progress::Waiting(format!("cluster {name} is joining the network")))
    }

    /// The membership proof that an earlier attempt gave the replicas, or else a new proof.
    async fn initial_proof(&self, plan: &ClusterPlan, candidates: &[Candidate<'_>]) -> Result<MembershipProof, Error> {
        let genesis = self.client.session().verified().proof().genesis.clone();
        let mandate = self.mandate_for(&plan.name).await?;
        match earlier_proof(self.key(), genesis.authority, candidates).await? {
            Some(proof) if proof.genesis == genesis && proof.charter.membership.name == plan.name => Ok(proof),
            Some(MembershipProof { genesis, charter: cluster_genesis, .. }) => Err(Error::Rejected(format!(
                "the replicas for cluster {} already belong to cluster {} of the network {}",
                plan.name, cluster_genesis.membership.name, genesis.name
            ))),
            None => {
                let (mut members, (cluster, mandate)) = (plan.draft(candidates)?, mandate.unzip());
                members.cluster = cluster.unwrap_or(members.cluster);
                let cluster_genesis =
                    ClusterGenesis { mandate, ..ClusterGenesis::sign(&genesis.network(), self.key(), members) };
                Ok(MembershipProof { genesis, charter: cluster_genesis, changes: Vec::new() })
            }
        }
    }

    /// Removes a cluster. It is done when no other cluster needs its replicas any more.
    ///
    /// With eras, the cluster may be suspended or gone for good, and a removal that would leave too few active
    /// clusters is [`Error::Rejected`]. Without, it has to be running.
    pub async fn remove_cluster(&self, name: &str) -> Result<Progress, Error> {
        let is_home = self.client.membership().name == name;
        // With eras, the client moves to another cluster by itself.
        if is_home && (self.other_cluster_admin.initialized() || self.survival().await?.roster.is_none()) {
            return self.other_cluster_admin(name).await?.remove_other(name).await;
        }
        self.remove_other(name).await
    }

    async fn remove_other(&self, name: &str) -> Result<Progress, Error> {
        let directory = self.client.directory(Consistency::Linearizable).await?;
        let Some(entry) = cluster_named(&directory, name) else {
            return Ok(Progress::Done);
        };
        let (cluster, handing_over) = (entry.membership.cluster, format!("cluster {name} is handing over"));
        if entry.last.is_some() {
            return Ok(Progress::Waiting(handing_over));
        }
        let survival = self.survival().await?;
        let Some(roster) = &survival.roster else {
            self.submit(Operation::RemoveCluster(cluster)).await?;
            return Ok(Progress::Waiting(handing_over));
        };
        let mut seats = survival.pending.as_ref().map_or(&roster.seats, |change| &change.seats).clone();
        if seats.remove(&cluster) {
            self.check_change(&seats, survival.asked, &format!("cluster {name} cannot be removed now")).await?;
            self.submit(Operation::RemoveCluster(cluster)).await?;
        }
        Ok(Progress::Waiting(match shortfall(roster, &seats, survival.asked, &directory) {
            Some(cause) => format!("the removal of cluster {name} is recorded, but {cause}"),
            None => format!("the clusters are agreeing on an era without {name}"),
        }))
    }

    /// An admin whose home is another cluster. It is kept, since a cluster that is being removed stops answering.
    async fn other_cluster_admin(&self, name: &str) -> Result<&Admin, Error> {
        let connect = async {
            let directory = self.client.directory(Consistency::Local).await?;
            let other = directory.seats.iter().find(|entry| entry.membership.name != name && entry.last.is_none());
            let other = other.ok_or_else(|| Error::Rejected(format!("{name} is the network's last cluster")))?;
            let mut config = self.client.session().config.clone();
            config.seeds = other.membership.members.iter().map(|member| member.address.clone()).collect();
            (config.network, config.state_file) = (Some(self.client.network()), None);
            Client::connect(config).await.map(Admin::with_any_key)
        };
        self.other_cluster_admin.get_or_try_init(|| connect).await
    }
}
