//! `hamava request`.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use hamava_client::Consistency;
use hamava_client::admin::{Admin, approval};
use hamava_kv::Command;
use hamava_protocol::authority::{Action, ClientEntry, Delegation, Root};
use hamava_protocol::codec::encode;
use hamava_protocol::{ClusterId, PublicKey};

use crate::commands::clients::client_named;
use crate::commands::survive;
use crate::connection::{Connection, cluster_id, clusters};
use crate::rights::RightsArgs;
use crate::{output, parse};

#[derive(Debug, clap::Args)]
#[command(mut_args = |flag: clap::Arg| flag.global(true))]
pub(crate) struct Request {
    /// The file to write, or - for standard output; it replaces only an earlier request
    #[arg(long, value_name = "FILE", default_value = "-")]
    out: PathBuf,
    #[command(subcommand)]
    what: What,
    #[command(flatten)]
    connection: Connection,
}

#[derive(Debug, clap::Subcommand)]
enum What {
    /// Replace the root; every new key has to sign too
    Rotate {
        /// How many of the new keys approve together
        #[arg(long, value_name = "M", value_parser = clap::value_parser!(u8).range(1..))]
        threshold: u8,
        /// The public halves of the new keys
        #[arg(value_name = "KEY", required = true, value_parser = parse::public_key)]
        keys: Vec<PublicKey>,
    },
    /// Let a region's key add a new cluster, and grant clients at most these rights
    AddRegion(Grantee),
    /// Give a cluster a region's key, or replace that key or the rights that it may grant
    RegionKey(Grantee),
    /// Remove a cluster; its region's key and clients go once it has handed over
    RemoveCluster {
        /// The cluster's name
        #[arg(value_parser = parse::name)]
        name: String,
    },
    /// Remove a cluster, and revoke its region's key and clients at once
    Expel {
        /// The cluster's name
        #[arg(value_parser = parse::name)]
        name: String,
    },
    /// Admit a client key that belongs to no region, or change its name or rights
    AdmitClient(Grantee),
    /// Withdraw a client key
    RevokeClient {
        /// Its name or its public half
        #[arg(value_name = "NAME|KEY")]
        client: String,
    },
    /// Void the admission of a replica that has not joined yet
    RevokeAdmission {
        /// The cluster that it was admitted to
        #[arg(value_name = "CLUSTER", value_parser = parse::name)]
        name: String,
        /// The replica's public key
        #[arg(value_parser = parse::public_key)]
        key: PublicKey,
    },
    /// Set how many clusters may be lost
    Survive {
        /// In force are at most (clusters - 1) / 2
        #[arg(value_name = "N", value_parser = survive::count)]
        clusters: u8,
    },
    /// Set the store's limits
    Quota {
        /// The most that current keys and values may take
        #[arg(long, value_name = "SIZE", value_parser = parse::size::<u64>, required_unless_present = "history")]
        data: Option<u64>,
        /// How much of overwritten and deleted values is kept for watches and past reads
        #[arg(long, value_name = "SIZE", value_parser = parse::size::<u64>)]
        history: Option<u64>,
    },
}

#[derive(Debug, clap::Args)]
struct Grantee {
    /// The name of the cluster or client
    #[arg(value_parser = parse::name)]
    name: String,
    /// The public half of its key, as `hamava keygen` prints it
    #[arg(value_parser = parse::public_key)]
    key: PublicKey,
    #[command(flatten)]
    rights: RightsArgs,
}

impl Grantee {
    fn delegation(self, cluster: ClusterId) -> Result<Delegation> {
        Ok(Delegation { cluster, name: self.name, key: self.key, rights: self.rights.rights()? })
    }
}

impl Request {
    pub(crate) async fn run(self) -> Result<()> {
        let (is_stream, file) = (self.out == Path::new("-"), self.out.display());
        // A mistyped name must not cost a key file.
        let is_free =
            is_stream || self.out.metadata().ok().is_none_or(|it| it.len() == 0) || super::read(&self.out).is_ok();
        ensure!(is_free, "{file} exists and is no approval, so it was left alone");
        let admin = Admin::with_any_key(self.connection.client().await?);
        let request = admin.request(self.what.action(&admin).await?).await?;
        request.check_signatures()?;
        if is_stream {
            return Ok(output::line(approval::to_text(&request))?);
        }
        super::write(&self.out, &request)?;
        let words = approval::describe(&request.proposal.action);
        Ok(output::line(format_args!(
            "{words}\nThe request is in {file}. Sign it with `hamava approve`, and send it with `hamava deliver`."
        ))?)
    }
}

impl What {
    async fn action(self, admin: &Admin) -> Result<Action> {
        Ok(match self {
            Self::Rotate { threshold, keys } => {
                let distinct = BTreeSet::from_iter(keys.iter().copied());
                ensure!(distinct.len() == keys.len(), "a key of the new root is given twice");
                let current = admin.client().powers(Consistency::Linearizable).await?.root;
                let root = Root { generation: current.generation.saturating_add(1), threshold, keys: distinct };
                root.check()?;
                Action::Rotate(root)
            }
            Self::AddRegion(region) => {
                // A key that the network does not know sees no clusters. Delivery checks the name again.
                let (name, known) = (&region.name, clusters(admin).await.unwrap_or_default());
                let advice = "`hamava request region-key` gives it a key";
                ensure!(!known.contains_key(name), "the network already has a cluster named {name}; {advice}");
                let cluster = approval::cluster_id(name, region.key);
                Action::AddRegion(region.delegation(cluster)?)
            }
            Self::RegionKey(region) => {
                let cluster = cluster_id(admin, &region.name).await?;
                Action::Delegate(region.delegation(cluster)?)
            }
            Self::RemoveCluster { name } => Action::RemoveCluster(cluster_id(admin, &name).await?, name),
            Self::Expel { name } => Action::Expel(cluster_id(admin, &name).await?, name),
            Self::AdmitClient(Grantee { name, key, rights }) => {
                Action::AdmitClient(ClientEntry { key, name, rights: rights.rights()?, region: None })
            }
            Self::RevokeClient { client } => Action::RevokeClient(match client.parse() {
                Ok(key) => key,
                Err(_) => {
                    let entries = admin.client_entries().await.context("cannot look up the client's name")?;
                    client_named(entries, &client)?.key
                }
            }),
            Self::RevokeAdmission { name, key } => Action::RevokeAdmission(cluster_id(admin, &name).await?, name, key),
            Self::Survive { clusters } => Action::Survive(clusters),
            Self::Quota { data, history } => {
                Action::Execute(encode(&Command::Configure { quota_bytes: data, history_bytes: history }).into())
            }
        })
    }
}
