//! `hamava member` and `hamava cluster`.

use anyhow::{Context, Result, ensure};
use futures::future::try_join_all;
use hamava_client::Consistency;
use hamava_client::admin::{Admin, ClusterPlan, replica_status};
use hamava_protocol::authority::Action;
use hamava_protocol::{Directory, PublicKey, quorum};
use serde_json::json;

use super::found::cluster_plan;
use crate::connection::{Connection, cluster_id, cluster_named};
use crate::need::Need;
use crate::output::{self, Format, Table};
use crate::parse;
use crate::wait::WaitArgs;

#[derive(Debug, clap::Subcommand)]
pub(crate) enum Member {
    /// Have running replicas join a cluster; they catch up before they vote
    Add {
        /// The cluster to join
        #[arg(value_name = "CLUSTER", value_parser = parse::name)]
        to: String,
        /// The HTTP addresses of the new replicas
        #[arg(value_name = "URL", required = true, value_delimiter = ',', value_parser = parse::http_url)]
        replicas: Vec<String>,
        /// Take the place of the member with the same name, as after a lost disk
        #[arg(long)]
        replace: bool,
        #[command(flatten)]
        wait_args: WaitArgs,
        #[command(flatten)]
        connection: Connection,
    },
    /// Have a replica leave its cluster, whether it is alive or not
    Remove {
        /// The cluster to leave
        #[arg(value_name = "CLUSTER", value_parser = parse::name)]
        from: String,
        /// The replica's name
        name: String,
        #[command(flatten)]
        wait_args: WaitArgs,
        #[command(flatten)]
        connection: Connection,
    },
    /// Void the admission of a replica that has not joined yet
    Revoke {
        /// The cluster that it was admitted to
        #[arg(value_name = "CLUSTER", value_parser = parse::name)]
        from: String,
        /// The replica's public key
        #[arg(value_parser = parse::public_key)]
        key: PublicKey,
        #[command(flatten)]
        connection: Connection,
    },
    /// List the members of all clusters, as the network has certified them
    List {
        /// How to print
        #[arg(long, short, value_enum, default_value_t)]
        output: Format,
        #[command(flatten)]
        connection: Connection,
    },
}

impl Member {
    pub(crate) async fn run(self) -> Result<()> {
        match self {
            Self::Add { to, replicas, replace, wait_args, connection } => {
                // A mistyped address fails now, and not after `--wait`.
                let statuses = try_join_all(replicas.iter().map(|url| replica_status(url))).await?;
                let (admin, to) = (&region_admin(&connection, &to).await?, &to);
                let joins = replicas.iter().map(|url| wait_args.until_done(|| admin.admit_replica(to, url, replace)));
                try_join_all(joins).await?;
                for status in statuses {
                    output::line(format_args!("{} is a member of {to}.", status.name))?;
                }
                Ok(())
            }
            Self::Remove { from, name, wait_args, connection } => {
                let admin = region_admin(&connection, &from).await?;
                let directory = admin.client().directory(Consistency::Linearizable).await?;
                let members = &cluster_named(&directory, &from)?.members;
                let leaver = members.iter().find(|member| member.name == name);
                let key = leaver.with_context(|| format!("cluster {from} has no member {name}"))?.key;
                wait_args.until_done(|| admin.remove_replica(&from, key)).await?;
                Ok(output::line(format_args!("{name} is out of {from}. Stop it once its role is `left`."))?)
            }
            Self::Revoke { from, key, connection } => {
                let request = format!("revoke-admission {from} {key}");
                let admin = connection.admin(Need::Region(&from), Some(&request)).await?;
                let cluster = cluster_id(&admin, &from).await?;
                admin.act(Action::RevokeAdmission(cluster, from.clone(), key)).await?;
                output::line(format_args!("The admission of {key} to {from} is revoked."))?;
                let directory = admin.client().directory(Consistency::Monotonic).await?;
                if let Some(member) = directory.seat(cluster).and_then(|entry| entry.membership.member(key)) {
                    let name = &member.name;
                    output::line(format_args!(
                        "It has joined already, and stays until `hamava member remove {from} {name}`."
                    ))?;
                }
                Ok(())
            }
            Self::List { output, connection } => {
                list(&connection.client().await?.directory(Consistency::Local).await?, output)
            }
        }
    }
}

async fn region_admin(connection: &Connection, cluster: &str) -> Result<Admin> {
    connection.admin(Need::Region(cluster), Some(&format!("region-key {cluster} KEY"))).await
}

fn list(directory: &Directory, format: Format) -> Result<()> {
    let (mut table, mut clusters) = (Table::new(["CLUSTER", "REPLICA", "ADDRESS", "KEY"]), serde_json::Map::new());
    let mut memberships: Vec<_> = directory.seats.iter().map(|entry| &entry.membership).collect();
    memberships.sort_by_key(|cluster| &cluster.name);
    for cluster in memberships {
        let mut members = Vec::new();
        for hamava_protocol::Member { name, key, address } in &cluster.members {
            table.row([cluster.name.clone(), name.clone(), address.clone(), key.to_string()]);
            members.push(json!({"name": name, "address": address, "key": key.to_string()}));
        }
        let (engine, faults) = (parse::engine_name(cluster.engine), quorum::faults(members.len()));
        let entry = json!({"engine": engine, "epoch": cluster.epoch.0, "faultsTolerated": faults, "members": members});
        clusters.insert(cluster.name.clone(), entry);
    }
    match format {
        Format::Text => Ok(output::line(table.to_string().trim_end())?),
        Format::Json => output::json(&json!({ "clusters": clusters })),
    }
}

#[derive(Debug, clap::Subcommand)]
pub(crate) enum Cluster {
    /// Add a cluster of running replicas; the network depends on it only once it has caught up
    Add {
        /// The cluster, with the HTTP addresses of its replicas, such as us=us-0:7001,us-1:7001,us-2:7001,us-3:7001
        #[arg(value_name = "NAME[:ENGINE]=URL,...", value_parser = cluster_plan)]
        plan: ClusterPlan,
        #[command(flatten)]
        wait_args: WaitArgs,
        #[command(flatten)]
        connection: Connection,
    },
    /// Remove a cluster, which has to be running
    Remove {
        /// The cluster's name
        #[arg(value_parser = parse::name)]
        name: String,
        #[command(flatten)]
        wait_args: WaitArgs,
        #[command(flatten)]
        connection: Connection,
    },
}

impl Cluster {
    pub(crate) async fn run(self) -> Result<()> {
        match self {
            Self::Add { plan, wait_args, connection } => {
                try_join_all(plan.replicas.iter().map(|url| replica_status(url))).await?;
                let request = format!("add-region {} KEY", plan.name);
                let admin = connection.admin(Need::Region(&plan.name), Some(&request)).await?;
                wait_args.until_done(|| admin.add_cluster(&plan)).await?;
                Ok(output::line(format_args!("Cluster {} serves.", plan.name))?)
            }
            Self::Remove { name, wait_args, connection } => {
                let admin = connection.admin(Need::Authority, Some(&format!("remove-cluster {name}"))).await?;
                let directory = admin.client().directory(Consistency::Linearizable).await?;
                cluster_named(&directory, &name)?;
                ensure!(directory.seats.len() > 1, "{name} is the network's last cluster");
                wait_args.until_done(|| admin.remove_cluster(&name)).await?;
                Ok(output::line(format_args!("Cluster {name} is removed. Its replicas and gateways can be stopped."))?)
            }
        }
    }
}
