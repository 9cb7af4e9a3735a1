//! A network under `hamava dev`.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use hamava_net::status::ReplicaStatus;
use rustix::process::{Pid, Signal, kill_process, test_kill_process};
use serde::Deserialize;
use tempfile::TempDir;
use tokio::process::{Child, Command};

use super::process::{TIMEOUT, eventually, get, hamava, output_of, signal};
use super::{Load, Report};
use crate::variant::Variant;

#[derive(Deserialize)]
struct Endpoints {
    clusters: BTreeMap<String, Cluster>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Cluster {
    pub gateway: String,
    pub etcd: String,
    gateway_pid: i32,
    pub replicas: Vec<Replica>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Replica {
    pub name: String,
    pub pid: i32,
    http: String,
    pub data_dir: PathBuf,
}

impl Replica {
    pub async fn status(&self) -> Result<ReplicaStatus> {
        Ok(serde_json::from_str(&get(&format!("{}/v1/status", self.http)).await?)?)
    }

    /// The value of the series of `name` that has `label`, such as `stage="ordering"`.
    pub async fn metric(&self, name: &str, label: &str) -> Result<f64> {
        let metrics = get(&format!("{}/metrics", self.http)).await?;
        value_in(&metrics, name, label).with_context(|| format!("{} has no metric {name} with {label}", self.name))
    }

    pub fn kill(&self) -> Result<()> {
        signal(self.pid, Signal::KILL)
    }

    /// Tells it to stop, and waits until it has.
    pub async fn terminate(&self) -> Result<()> {
        signal(self.pid, Signal::TERM)?;
        let pid = Pid::from_raw(self.pid).context("a process has no id")?;
        eventually(async || {
            ensure!(test_kill_process(pid).is_err(), "{} does not stop", self.name);
            Ok(())
        })
        .await
    }
}

impl Cluster {
    /// Of its replicas and its gateway.
    pub fn pids(&self) -> Vec<i32> {
        self.replicas.iter().map(|replica| replica.pid).chain([self.gateway_pid]).collect()
    }

    /// Sends a signal to its replicas and its gateway. One that has ended does not keep it from the others.
    fn signal(&self, which: Signal) -> Result<()> {
        Vec::from_iter(self.pids().into_iter().map(|pid| signal(pid, which))).into_iter().collect()
    }
}

/// Resumes a cluster when it is dropped, because a stopped process does not notice that `dev` has ended.
struct Throttled(Cluster);

impl Drop for Throttled {
    fn drop(&mut self) {
        let _ = self.0.signal(Signal::CONT);
    }
}

fn value_in(metrics: &str, name: &str, label: &str) -> Option<f64> {
    let mut series = metrics.lines().filter_map(|line| line.strip_prefix(name)?.strip_prefix('{')?.split_once("} "));
    series.find(|(labels, _)| labels.split(',').any(|other| other == label))?.1.parse().ok()
}

/// Its processes end when it is dropped.
pub struct Network {
    dev: Child,
    home: TempDir,
    variant: Variant,
}

impl Network {
    /// Starts `clusters`, such as `us=4,eu=4`, under the paper's protocol, and with its delays if they are `far`.
    pub async fn start(clusters: &str, variant: Variant, far: bool) -> Result<Self> {
        Self::surviving(0, clusters, variant, far).await
    }

    /// The same for a network that survives the loss of this many clusters.
    pub async fn surviving(survive: u8, clusters: &str, variant: Variant, far: bool) -> Result<Self> {
        let home = tempfile::Builder::new().prefix("hamava-experiment-").tempdir()?;
        let log = home.path().join("dev.log");
        let mut command = hamava("dev")?;
        command.arg("--data-dir").arg(home.path().join("network")).args(["--base-port", "0", "--clusters", clusters]);
        command.args(["--engine", &format!("{:?}", variant.engine).to_lowercase()]);
        command.arg(format!("--fast-path={}", variant.fast_path));
        command.args(["--wan", if far { "paper" } else { "none" }]);
        command.arg(format!("--window={}", variant.settings.window())).arg(format!("--survive={survive}"));
        command.args(variant.settings.batch_operations().map(|most| format!("--batch-operations={most}")));
        let dev = command.stdout(Stdio::null()).stderr(std::fs::File::create(&log)?).spawn()?;
        let network = Self { dev, home, variant };
        let cause = || format!("{clusters} did not start: {}", std::fs::read_to_string(&log).unwrap_or_default());
        eventually(async || network.clusters()).await.with_context(cause)?;
        if survive > 0 {
            network.all_active().await?;
        }
        Ok(network)
    }

    fn data_dir(&self) -> PathBuf {
        self.home.path().join("network")
    }

    fn clusters(&self) -> Result<BTreeMap<String, Cluster>> {
        let endpoints: Endpoints = serde_json::from_slice(&std::fs::read(self.data_dir().join("endpoints.json"))?)?;
        Ok(endpoints.clusters)
    }

    pub fn cluster(&self, name: &str) -> Result<Cluster> {
        self.clusters()?.remove(name).with_context(|| format!("there is no cluster {name}"))
    }

    /// The replicas of a cluster, its leader first.
    pub async fn by_rank(&self, cluster: &str) -> Result<Vec<Replica>> {
        let mut replicas = self.cluster(cluster)?.replicas;
        let leader = replicas.first().context("a cluster has no replica")?.status().await?.leader;
        replicas.sort_by_key(|replica| Some(&replica.name) != leader.as_ref());
        Ok(replicas)
    }

    pub async fn scale(&self, cluster: &str, replicas: usize) -> Result<()> {
        self.control(&["scale", cluster, &replicas.to_string()]).await
    }

    /// Runs a subcommand of `hamava dev`.
    pub async fn control(&self, args: &[&str]) -> Result<()> {
        output_of(hamava("dev")?.args(args).arg("--data-dir").arg(self.data_dir())).await.map(drop)
    }

    /// Kills a cluster's replicas and its gateway.
    pub fn kill(&self, cluster: &str) -> Result<()> {
        self.cluster(cluster)?.signal(Signal::KILL)
    }

    /// Starts them again, on their old data.
    pub async fn restart(&self, cluster: &str) -> Result<()> {
        let replicas = self.cluster(cluster)?.replicas;
        self.control(&Vec::from_iter(["start"].into_iter().chain(replicas.iter().map(|it| it.name.as_str())))).await?;
        self.control(&["start", &format!("{cluster}-gateway")]).await
    }

    /// Stops and resumes a cluster's processes in turns, until the future is dropped.
    pub async fn throttle(&self, cluster: &str, running: Duration, stopped: Duration) -> Result<()> {
        let throttled = Throttled(self.cluster(cluster)?);
        loop {
            for (which, time) in [(Signal::STOP, stopped), (Signal::CONT, running)] {
                throttled.0.signal(which)?;
                tokio::time::sleep(time).await;
            }
        }
    }

    async fn status_in(&self, cluster: &str) -> Result<ReplicaStatus> {
        self.cluster(cluster)?.replicas.first().context("a cluster has no replica")?.status().await
    }

    /// The clusters that are suspended, as a replica of `cluster` sees it.
    pub async fn suspended(&self, cluster: &str) -> Result<Vec<String>> {
        Ok(self.status_in(cluster).await?.suspended)
    }

    /// Waits until every cluster is in an era in which none is suspended.
    pub async fn all_active(&self) -> Result<()> {
        eventually(async || {
            for name in self.clusters()?.keys() {
                let status = self.status_in(name).await?;
                ensure!(status.era > 0, "the first era has not begun in {name}");
                ensure!(status.suspended.is_empty(), "{} stays suspended", status.suspended.join(", "));
            }
            Ok(())
        })
        .await
    }

    fn bench_command(&self) -> Result<Command> {
        let mut command = hamava("bench")?;
        command.arg("--data-dir").arg(self.data_dir());
        // A batch never splits a bundle.
        command.args(self.variant.settings.batch_operations().map(|most| format!("--bundle-operations={most}")));
        Ok(command)
    }

    /// Sends `load` to every cluster, through the client library.
    pub async fn bench(&self, load: &Load) -> Result<Report> {
        load.run(&mut self.bench_command()?).await
    }

    /// Sends `load` to one cluster.
    pub async fn bench_in(&self, cluster: &str, load: &Load) -> Result<Report> {
        load.run(self.bench_command()?.args(["--cluster", cluster])).await
    }

    /// Waits until all its processes have ended, so that they take nothing from the next run.
    pub async fn stop(mut self) -> Result<()> {
        if let Some(pid) = self.dev.id().and_then(|pid| Pid::from_raw(pid.cast_signed())) {
            kill_process(pid, Signal::TERM)?;
        }
        tokio::time::timeout(TIMEOUT, self.dev.wait()).await.context("hamava dev does not stop")??;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_series_is_found_by_one_of_its_labels() {
        let metrics =
            "t_sum{stage=\"a\",replica=\"x\"} 1\nt{stage=\"b\",replica=\"x\"} 2\nt{replica=\"x\",stage=\"a\"} 3";
        assert_eq!(value_in(metrics, "t", "stage=\"a\""), Some(3.0));
        assert_eq!(value_in(metrics, "t", "stage=\"c\""), None);
    }
}
