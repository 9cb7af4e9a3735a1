//! `hamava dev scale`. The target size is written to the plan first, and each step looks at how things stand, so a change
//! that was interrupted can be completed or turned into another.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures::future::{join_all, try_join_all};
use hamava_client::admin::{Admin, Progress, replica_status};
use hamava_client::{Consistency, Error, Membership};
use hamava_net::status::Role;
use hamava_protocol::limits::MAX_CLUSTERS;
use hamava_protocol::{Engine, quorum};

use super::plan::{Cluster, Plan, Replica};
use super::supervisor::{Supervisor, until_done};
use super::{data_dir, ports};
use crate::connection::no_cluster;
use crate::parse;

/// Brings the cluster `name` to `size` replicas, and says what was done.
pub(super) async fn run(
    dev: &Supervisor,
    name: &str,
    size: usize,
    engine: Option<Engine>,
    timeout: Duration,
) -> Result<String> {
    dev.check_authority().await?;
    let plan = dev.replan(|plan| plan_change(dev, plan, name, size, engine))?;
    let cluster = plan.cluster(name).context("the cluster is not in the plan")?;
    let change = Change { dev, admin: dev.admin().await?, cluster, timeout };
    if size == 0 {
        change.remove_cluster().await?;
        return Ok(format!("Cluster {name} is removed."));
    }
    change.resize(size).await?;
    let faults = quorum::faults(size);
    Ok(format!(
        "Cluster {name} has {size} replicas, of which {faults} may fail. Its gateway is {}",
        cluster.gateway_url()
    ))
}

/// Checks the change, and writes it into the plan.
fn plan_change(dev: &Supervisor, plan: &mut Plan, name: &str, size: usize, engine: Option<Engine>) -> Result<()> {
    let (before, names) = (plan.ports(), plan.clusters.iter().map(|cluster| &cluster.name));
    if size == 0 {
        ensure!(plan.cluster(name).is_some(), no_cluster(name, names));
        let others_stay = plan.clusters.iter().any(|other| other.name != name && other.scaling_to != Some(0));
        ensure!(others_stay, "{name} is the network's last cluster");
    } else {
        parse::cluster_size(name, size).map_err(anyhow::Error::msg)?;
    }
    match plan.cluster(name) {
        Some(cluster) => {
            let theirs = parse::engine_name(cluster.engine);
            ensure!(engine.is_none_or(|engine| engine == cluster.engine), "cluster {name} runs {theirs} for good");
            ensure!(size == 0 || cluster.scaling_to != Some(0), "cluster {name} is being removed; scale it to 0 first");
            if let Some(staying) = cluster.replicas.get(..size).filter(|_| (1..cluster.replicas.len()).contains(&size))
            {
                let down = staying.iter().filter(|replica| dev.running(&replica.name).is_none());
                let down: Vec<&str> = down.map(|replica| replica.name.as_str()).collect();
                let lack = format!("cluster {name} would have no quorum without {}", down.join(" and "));
                ensure!(down.len() <= quorum::faults(size), "{lack}; start them first");
            }
        }
        None => {
            ensure!(plan.clusters.len() < MAX_CLUSTERS, "a network has at most {MAX_CLUSTERS} clusters");
            let twin = plan.clusters.iter().any(|other| other.name.eq_ignore_ascii_case(name));
            ensure!(!twin, "{name} differs from the name of another cluster only in case");
            plan.add_cluster(name, engine.unwrap_or(plan.engine))?;
        }
    }
    plan.grow(name, size)?;
    plan.cluster_mut(name)?.scaling_to = Some(size);
    ports::check_free(plan.ports().into_iter().filter(|port| !before.contains(port)))
}

struct Change<'a> {
    dev: &'a Supervisor,
    admin: Admin,
    cluster: &'a Cluster,
    timeout: Duration,
}

impl Change<'_> {
    async fn resize(&self, size: usize) -> Result<()> {
        let (dev, cluster, name) = (self.dev, self.cluster, &self.cluster.name);
        if self.members().await?.is_none() {
            try_join_all(cluster.replicas.iter().map(|replica| dev.start_replica(cluster, replica))).await?;
            let draft = cluster.draft();
            until_done(self.timeout, || self.admin.add_cluster(&draft)).await?;
        }
        let members = self.members().await?.with_context(|| format!("cluster {name} is not in the network"))?;
        let (staying, leaving) = cluster.replicas.split_at(size);
        let joining = staying.iter().filter(|replica| key_of(&members, replica).is_none());
        try_join_all(joining.map(|replica| self.join(replica))).await?;
        try_join_all(leaving.iter().map(|replica| self.leave(replica))).await?;
        self.discard(leaving).await?;
        let plan = dev.replan(|plan| {
            let cluster = plan.cluster_mut(name)?;
            cluster.replicas.truncate(size);
            cluster.scaling_to = None;
            Ok(())
        })?;
        dev.open(plan.cluster(name).unwrap_or(cluster), self.timeout).await
    }

    async fn remove_cluster(&self) -> Result<()> {
        let name = &self.cluster.name;
        until_done(self.timeout, || self.admin.remove_cluster(name)).await?;
        self.dev.stop(&self.cluster.gateway_name()).await;
        self.discard(&self.cluster.replicas).await?;
        self.dev.replan(|plan| {
            plan.clusters.retain(|cluster| cluster.name != *name);
            Ok(())
        })?;
        Ok(())
    }

    /// The cluster's members, unless it is not in the network.
    async fn members(&self) -> Result<Option<Membership>> {
        let deadline = tokio::time::Instant::now() + self.timeout;
        let directory = loop {
            match self.admin.client().directory(Consistency::Linearizable).await {
                Err(error) if error.is_transient() && tokio::time::Instant::now() < deadline => {
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
                directory => break directory?,
            }
        };
        Ok(directory.seats.into_iter().map(|entry| entry.membership).find(|members| members.name == self.cluster.name))
    }

    async fn join(&self, replica: &Replica) -> Result<()> {
        let url = replica.url();
        self.dev.start_replica(self.cluster, replica).await?;
        if matches!(replica_status(&url).await?.role, Role::Leaving | Role::Left) {
            // It left in a change that was interrupted, and a key serves only once.
            self.released(replica).await?;
            self.discard(std::slice::from_ref(replica)).await?;
            self.dev.start_replica(self.cluster, replica).await?;
        }
        until_done(self.timeout, || self.admin.admit_replica(&self.cluster.name, &url, false)).await
    }

    async fn leave(&self, replica: &Replica) -> Result<()> {
        // A learner may have asked to join already, and would then become a member that is gone.
        if replica_status(&replica.url()).await.is_ok_and(|status| status.role == Role::Learner) {
            self.join(replica).await?;
        }
        if let Some(key) = self.members().await?.and_then(|members| key_of(&members, replica)) {
            until_done(self.timeout, || self.admin.remove_replica(&self.cluster.name, key)).await?;
        }
        self.released(replica).await
    }

    /// Waits until nobody needs what a leaver holds.
    async fn released(&self, replica: &Replica) -> Result<()> {
        let step = || async {
            let running = self.dev.running(&replica.name).is_some();
            let serves = running && matches!(replica_status(&replica.url()).await?.role, Role::Member | Role::Leaving);
            Ok::<_, Error>(if serves {
                Progress::Waiting(format!("{} is leaving", replica.name))
            } else {
                Progress::Done
            })
        };
        until_done(self.timeout, step).await
    }

    /// Stops replicas and deletes their data, so that their names can be used again.
    async fn discard(&self, replicas: &[Replica]) -> Result<()> {
        join_all(replicas.iter().map(|replica| self.dev.stop(&replica.name))).await;
        replicas.iter().try_for_each(|replica| data_dir::remove_directory(&self.dev.dir.replica(&replica.name)))
    }
}

fn key_of(members: &Membership, replica: &Replica) -> Option<hamava_protocol::PublicKey> {
    members.members.iter().find(|member| member.name == replica.name).map(|member| member.key)
}
