//! `hamava found`.

use std::path::PathBuf;

use anyhow::Result;
use hamava_client::admin::{self, Admin, ClusterPlan, NetworkPlan};
use hamava_client::{Config, Consistency};
use hamava_net::keys;
use hamava_protocol::limits::MAX_WINDOW;
use hamava_protocol::{Engine, Genesis, RestoreState, SecretKey};

use super::survive;
use crate::{output, parse};

#[derive(Debug, clap::Args)]
#[group(skip)]
pub(crate) struct Args {
    /// Each cluster, with the HTTP addresses of its replicas, such as eu=eu-0:7001,eu-1:7001,eu-2:7001,eu-3:7001
    #[arg(value_name = "NAME[:ENGINE]=URL,...", required = true, value_parser = cluster_plan)]
    clusters: Vec<ClusterPlan>,
    /// The authority's secret key
    #[arg(long, env = "HAMAVA_KEY_FILE", value_name = "FILE")]
    pub(crate) key_file: PathBuf,
    /// The network's name
    #[arg(long, default_value = "hamava", value_parser = parse::name)]
    name: String,
    /// How many rounds a cluster may run ahead; 1 is the paper's lock step
    #[arg(long, value_name = "ROUNDS", default_value_t = Genesis::DEFAULT_WINDOW)]
    #[arg(value_parser = clap::value_parser!(u64).range(1..=MAX_WINDOW))]
    window: u64,
    /// How many clusters may be lost while the others serve; 0 is the paper's protocol [default: 1]
    #[arg(long, value_name = "N", value_parser = survive::count)]
    survive: Option<u8>,
}

/// Reads `eu=URL,URL,...` or `eu:bftsmart=URL,URL,...`.
pub(crate) fn cluster_plan(text: &str) -> Result<ClusterPlan, String> {
    let (head, urls) = text.split_once('=').ok_or("expected NAME=URL,URL,... or NAME:ENGINE=URL,URL,...")?;
    let (name, engine) = match head.split_once(':') {
        Some((name, engine)) => (name, parse::engine(engine)?),
        None => (head, Engine::HotStuff),
    };
    let url = |url: &str| parse::http_url(url.trim()).map_err(|expected| format!("{expected}, not '{url}'"));
    let replicas = urls.split(',').map(url).collect::<Result<Vec<_>, _>>()?;
    parse::cluster_size(name, replicas.len())?;
    if let Some((_, twice)) = replicas.iter().enumerate().find(|(index, url)| replicas[..*index].contains(url)) {
        return Err(format!("{twice} is named twice"));
    }
    Ok(ClusterPlan { name: parse::name(name)?, engine, replicas })
}

impl Args {
    pub(crate) fn plan(&self) -> NetworkPlan {
        NetworkPlan { name: self.name.clone(), window: self.window, clusters: self.clusters.clone() }
    }

    pub(crate) async fn run(self) -> Result<()> {
        let key = keys::read_secret(&self.key_file)?;
        let genesis = admin::found(&key, &self.plan()).await?;
        output::line(format_args!("Founded the network {} ({}).", genesis.name, genesis.network().id))?;
        for cluster in &genesis.clusters {
            let seeds: Vec<&str> = cluster.members.iter().map(|member| member.address.as_str()).collect();
            output::line(format_args!("Reach {} with --seeds {}", cluster.name, seeds.join(",")))?;
        }
        survive::conclude_founding(self.set_survive(&genesis, key).await, self.survive)
    }

    async fn set_survive(&self, genesis: &Genesis, key: SecretKey) -> Result<()> {
        let clusters = self.survive.unwrap_or(survive::DEFAULT);
        if clusters == 0 {
            return Ok(());
        }
        let admin = Admin::connect(authority_config(genesis, key)).await?;
        // Repeating the command on a network that is in use must not undo `hamava survive`.
        let is_unused = admin.client().directory(Consistency::Linearizable).await?.service == RestoreState::Pristine;
        if self.survive.is_some() || (is_unused && admin.survival().await?.asked <= clusters) {
            survive::set_at_founding(&admin, clusters).await?;
        }
        Ok(())
    }
}

/// How the authority reaches the first cluster of a network that it has founded.
pub(crate) fn authority_config(genesis: &Genesis, key: SecretKey) -> Config {
    let seeds = genesis.clusters.iter().take(1).flat_map(|cluster| &cluster.members).map(|member| &member.address);
    Config { network: Some(genesis.network().id), ..Config::new(seeds, key.public(), key) }
}
