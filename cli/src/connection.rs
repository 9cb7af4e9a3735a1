//! How a command finds its network: by `--seeds`, or else in the data directory of `hamava dev`.

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use hamava_client::admin::Admin;
use hamava_client::{Client, Config, Consistency, Directory, Membership, PublicKey};
use hamava_net::keys;

use crate::dev::{DataDir, Endpoints};
use crate::parse;

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Connection")]
pub(crate) struct Connection {
    /// Replicas of one cluster [default: those of `hamava dev`]
    #[arg(long, env = "HAMAVA_SEEDS", value_name = "HOST:PORT", value_delimiter = ',', value_parser = parse::address)]
    seeds: Vec<String>,
    /// The secret key to sign with [default: the authority's of `hamava dev`]
    #[arg(long, env = "HAMAVA_KEY_FILE", value_name = "FILE")]
    pub(crate) key_file: Option<PathBuf>,
    /// The authority's public key [default: that of `hamava dev`; with --seeds, that of --key-file]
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

    pub(crate) async fn admin(&self) -> Result<Admin> {
        Ok(Admin::new(self.client().await?)?)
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
