//! `hamava found`.

use std::path::PathBuf;

use anyhow::Result;
use hamava_client::admin::{self, ClusterPlan, NetworkPlan};
use hamava_net::keys;
use hamava_protocol::limits::MAX_WINDOW;
use hamava_protocol::{Engine, Genesis};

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
        let genesis = admin::found(&keys::read_secret(&self.key_file)?, &self.plan()).await?;
        output::line(format_args!("Founded the network {} ({}).", genesis.name, genesis.network().id))?;
        for cluster in &genesis.clusters {
            let seeds: Vec<&str> = cluster.members.iter().map(|member| member.address.as_str()).collect();
            output::line(format_args!("Reach {} with --seeds {}", cluster.name, seeds.join(",")))?;
        }
        Ok(())
    }
}
