//! The files through which other programs find a running development network.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use hamava_net::files;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::DataDir;
use crate::connection::no_cluster;

/// The content of `endpoints.json`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Endpoints {
    /// The clusters, by name.
    pub clusters: BTreeMap<String, ClusterEndpoints>,
}

/// Where one cluster is reached.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ClusterEndpoints {
    /// The URL of its gateway's HTTP API.
    pub gateway: String,
    /// The `host:port` of its gateway's etcd API.
    pub etcd: String,
    pub gateway_pid: u32,
    pub replicas: Vec<ReplicaEndpoints>,
}

/// Where one replica is reached.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ReplicaEndpoints {
    pub name: String,
    /// Its process, or the last one that it had.
    pub pid: u32,
    /// The URL of its status and metrics.
    pub http: String,
    /// The `host:port` for replicas and clients.
    pub address: String,
    pub data_dir: PathBuf,
}

const PROMETHEUS_CONFIG: &str = "\
# Written by `hamava dev`, which keeps the list of targets up to date.
global:
  scrape_interval: 2s
  evaluation_interval: 2s
scrape_configs:
  - job_name: hamava
    file_sd_configs:
      - files: [prometheus-targets.json]
        refresh_interval: 5s
";

impl Endpoints {
    /// The endpoints of the network that runs in `dir`.
    pub(crate) fn read(dir: &DataDir) -> Result<Self> {
        let path = dir.endpoints();
        match std::fs::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => bail!("{}", dir.not_running()),
            read => serde_json::from_slice(&read.with_context(|| path.display().to_string())?)
                .with_context(|| path.display().to_string()),
        }
    }

    /// The replicas of `cluster`, or else of the first one. Those are followed by one of each other cluster, which a
    /// client turns to if the first cluster is down.
    pub(crate) fn seeds(&self, cluster: Option<&str>) -> Result<Vec<String>> {
        let found = self.clusters.iter().find(|(name, _)| cluster.is_none_or(|cluster| cluster == *name));
        let (_, found) = found.with_context(|| no_cluster(cluster.unwrap_or_default(), self.clusters.keys()))?;
        let others = self.clusters.values().skip(1).filter(|_| cluster.is_none()).filter_map(|it| it.replicas.first());
        Ok(found.replicas.iter().chain(others).map(|replica| replica.address.clone()).collect())
    }

    /// Replaces `endpoints.json` last, so that whoever waits for it finds the others too.
    pub(super) fn publish(&self, dir: &DataDir) -> Result<()> {
        let target = |name: &str, url: &str| json!({"targets": [url.trim_start_matches("http://")], "labels": {"instance": name}});
        let mut targets = Vec::new();
        for (name, cluster) in &self.clusters {
            targets.push(target(&format!("{name}-gateway"), &cluster.gateway));
            targets.extend(cluster.replicas.iter().map(|replica| target(&replica.name, &replica.http)));
        }
        files::replace(&dir.file("prometheus-targets.json"), &serde_json::to_vec_pretty(&targets)?)?;
        if !dir.prometheus_config().exists() {
            files::replace(&dir.prometheus_config(), PROMETHEUS_CONFIG.as_bytes())?;
        }
        Ok(files::replace(&dir.endpoints(), &serde_json::to_vec_pretty(self)?)?)
    }
}
