//! How a command finds its network: by `--seeds`, or else in the data directory of `hamava dev`.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use hamava_client::admin::Admin;
use hamava_client::{Client, Config, Consistency, Directory, Membership, PublicKey};
use hamava_kv::auth::Actor;
use hamava_net::keys;
use hamava_protocol::ClusterId;

use crate::dev::{DataDir, Endpoints};
use crate::need::Need;
use crate::parse;
use crate::rights::user_name;

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Connection")]
pub(crate) struct Connection {
    /// Replicas of one cluster [default: those of `hamava dev`]
    #[arg(long, env = "HAMAVA_SEEDS", value_name = "HOST:PORT", value_delimiter = ',', value_parser = parse::address)]
    seeds: Vec<String>,
    /// The secret key to sign with [default: the authority's of `hamava dev`]
    #[arg(long, env = "HAMAVA_KEY_FILE", value_name = "FILE")]
    pub(crate) key_file: Option<PathBuf>,
    /// The network's first public key, also after a rotation [default: that of `hamava dev`; with --seeds, that of --key-file]
    #[arg(long, env = "HAMAVA_AUTHORITY", value_name = "KEY", value_parser = parse::public_key)]
    pub(crate) authority: Option<PublicKey>,
    /// The cluster to talk to [default: that of the seeds, or the first by name]
    #[arg(long, env = "HAMAVA_CLUSTER", value_name = "NAME", value_parser = parse::name)]
    cluster: Option<String>,
    /// The data directory of a running `hamava dev`
    #[arg(long, value_name = "DIR", default_value = DataDir::DEFAULT)]
    data_dir: PathBuf,
    /// How long one request may take
    #[arg(long, value_name = "DURATION", default_value = "15s", value_parser = parse::positive_duration)]
    pub(crate) timeout: Duration,
    #[arg(skip)]
    pub(crate) bundle_operations: Option<NonZeroUsize>,
}

impl Connection {
    /// The settings for the first contact. With seeds, they lead to the seeds' cluster whatever `--cluster` says.
    pub(crate) fn config(&self) -> Result<Config> {
        let key = self.key_file.as_ref().map(keys::read_secret).transpose()?;
        let config = if self.seeds.is_empty() {
            let dir = DataDir::new(&self.data_dir);
            let seeds = Endpoints::read(&dir)?.seeds(self.cluster.as_deref())?;
            let authority = keys::read_secret(dir.authority_key())?;
            Config::new(seeds, self.authority.unwrap_or(authority.public()), key.unwrap_or(authority))
        } else {
            let key = key.context("--seeds needs --key-file, with a key that the network has admitted")?;
            Config::new(&self.seeds, self.authority.unwrap_or(key.public()), key)
        };
        Ok(Config { timeout: self.timeout, bundle_operations: self.bundle_operations, ..config })
    }

    pub(crate) async fn client(&self) -> Result<Client> {
        let config = self.config()?;
        let client = Client::connect(config.clone()).await?;
        let Some(name) = self.cluster.as_ref().filter(|name| **name != client.membership().name) else {
            return Ok(client);
        };
        let directory = client.directory(Consistency::Local).await?;
        let seeds = cluster_named(&directory, name)?.members.iter().map(|member| member.address.clone()).collect();
        Ok(Client::connect(Config { seeds, network: Some(client.network()), ..config }).await?)
    }

    /// One connection for each cluster of a `dev`, unless the flags name a single one.
    pub(crate) fn each_cluster(&self) -> Result<Vec<Self>> {
        if self.cluster.is_some() || !self.seeds.is_empty() {
            return Ok(vec![self.clone()]);
        }
        let names = Endpoints::read(&DataDir::new(&self.data_dir))?.clusters.into_keys();
        Ok(names.map(|name| Self { cluster: Some(name), ..self.clone() }).collect())
    }

    /// Connects, and checks that the key meets `need`. `request` is what the root could be asked for instead.
    pub(crate) async fn admin(&self, need: Need<'_>, request: Option<&str>) -> Result<Admin> {
        let client = self.client().await?;
        need.check(&client, self.config()?.authority, request).await?;
        Ok(Admin::with_any_key(client))
    }
}

#[derive(Debug, clap::Args)]
pub(crate) struct AsUser {
    /// Do only what this user may too, while authentication is enabled
    #[arg(long, value_name = "NAME", value_parser = user_name)]
    as_user: Option<String>,
}

impl AsUser {
    pub(crate) async fn apply(&self, client: Client) -> Result<Client> {
        let Some(name) = self.as_user.clone() else { return Ok(client) };
        require_version_2(&client).await?;
        Ok(client.acting_as(Actor::User { name, login: None }))
    }
}

pub(crate) async fn require_version_2(client: &Client) -> Result<()> {
    let has_users = Admin::with_any_key(client.clone()).runs_version_2().await?;
    ensure!(has_users, "the network runs version 1, which has no users; run `hamava upgrade` first");
    Ok(())
}

/// The ids of all clusters by name, with those that the root has approved and that are still to be added.
pub(crate) async fn clusters(admin: &Admin) -> Result<BTreeMap<String, ClusterId>> {
    let seats = admin.client().directory(Consistency::Linearizable).await?.seats;
    let seated = seats.into_iter().map(|entry| (entry.membership.name, entry.membership.cluster));
    Ok(admin.regions().await?.into_iter().map(|region| (region.name, region.cluster)).chain(seated).collect())
}

/// The id of the cluster `name`. A key that the network does not know can learn only that of the seeds' cluster.
pub(crate) async fn cluster_id(admin: &Admin, name: &str) -> Result<ClusterId> {
    let home = admin.client().membership();
    match clusters(admin).await {
        Ok(clusters) => clusters.get(name).copied().with_context(|| no_cluster(name, clusters.keys())),
        Err(error) if home.name == name && error.downcast_ref() == Some(&hamava_client::Error::Denied) => {
            Ok(home.cluster)
        }
        Err(error) => Err(error.context(format!("cannot look up the cluster {name}"))),
    }
}

/// The members of the cluster `name`.
pub(crate) fn cluster_named<'a>(directory: &'a Directory, name: &str) -> Result<&'a Membership> {
    let clusters = || directory.seats.iter().map(|entry| &entry.membership);
    clusters().find(|cluster| cluster.name == name).with_context(|| no_cluster(name, clusters().map(|it| &it.name)))
}

pub(crate) fn no_cluster<'a>(name: &str, known: impl Iterator<Item = &'a String>) -> String {
    format!("the network has no cluster {name}, only {}", known.map(String::as_str).collect::<Vec<_>>().join(", "))
}
