//! Three members of a real etcd, with its defaults, so they sync.

use std::net::SocketAddr;
use std::process::Stdio;

use anyhow::{Context, Result};
use rustix::process::Signal;
use tempfile::TempDir;
use tokio::process::{Child, Command};
use tokio::task::JoinSet;

use super::delay;
use super::process::{TIMEOUT, eventually, get, listen, pid_of, signal};
use crate::variant::Region;

/// Its processes end when it is dropped.
pub struct Etcd {
    /// In the order of [`Region::PAPER`].
    members: Vec<(Child, Command)>,
    endpoints: Vec<String>,
    _delays: JoinSet<()>,
    _home: TempDir,
}

async fn healthy(endpoint: &str) -> Result<()> {
    eventually(async || get(&format!("http://{endpoint}/health")).await).await.map(drop).context("etcd did not start")
}

impl Etcd {
    /// If the members are `far` apart, one is in each of the paper's regions.
    pub async fn start(far: bool) -> Result<Self> {
        let home = tempfile::Builder::new().prefix("hamava-experiment-").tempdir()?;
        let mut sockets = Vec::new();
        for region in Region::PAPER {
            sockets.push((region, listen().await?, listen().await?, listen().await?));
        }
        let advertised = |front: SocketAddr, peer: SocketAddr| format!("http://{}", if far { front } else { peer });
        let urls: Vec<(Region, String)> =
            sockets.iter().map(|(region, front, peer, _)| (*region, advertised(front.1, peer.1))).collect();
        let cluster: Vec<String> = urls.iter().map(|(region, url)| format!("{}={url}", region.name())).collect();

        let (mut members, mut endpoints, mut delays) = (Vec::new(), Vec::new(), JoinSet::new());
        for (region, (listener, front), (peer_socket, peer), (client_socket, client)) in sockets {
            drop((peer_socket, client_socket));
            let from = urls.iter().map(|(from, url)| (url.clone(), from.round_trip(region) / 2)).collect();
            delays.spawn(delay::serve(listener, peer, from));
            let mut command = Command::new("etcd");
            command.args(["--name", region.name(), "--data-dir"]).arg(home.path().join(region.name()));
            command.args([
                format!("--listen-client-urls=http://{client}"),
                format!("--advertise-client-urls=http://{client}"),
                format!("--listen-peer-urls=http://{peer}"),
                format!("--initial-advertise-peer-urls={}", advertised(front, peer)),
                format!("--initial-cluster={}", cluster.join(",")),
                format!("--quota-backend-bytes={}", 8_u64 << 30),
                "--log-level=error".into(),
            ]);
            if far {
                command.args(["--heartbeat-interval=200", "--election-timeout=2000"]);
            }
            command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).kill_on_drop(true);
            members.push((command.spawn().context("cannot start etcd")?, command));
            endpoints.push(client.to_string());
        }
        for endpoint in &endpoints {
            healthy(endpoint).await?;
        }
        Ok(Self { members, endpoints, _delays: delays, _home: home })
    }

    pub fn endpoints(&self) -> &[String] {
        &self.endpoints
    }

    pub fn pids(&self) -> Result<Vec<i32>> {
        self.members.iter().map(|(process, _)| pid_of(process)).collect()
    }

    /// The leader's endpoint, which spares etcd a hop.
    pub async fn leader(&self) -> Result<String> {
        for endpoint in &self.endpoints {
            if get(&format!("http://{endpoint}/metrics")).await?.lines().any(|line| line == "etcd_server_is_leader 1") {
                return Ok(endpoint.clone());
            }
        }
        anyhow::bail!("etcd has no leader")
    }

    /// Kills the member that has this place among the endpoints.
    pub async fn kill(&mut self, member: usize) -> Result<()> {
        Ok(self.members[member].0.kill().await?)
    }

    /// Tells a member to stop, and waits until it has.
    pub async fn terminate(&mut self, member: usize) -> Result<()> {
        let process = &mut self.members[member].0;
        signal(pid_of(process)?, Signal::TERM)?;
        tokio::time::timeout(TIMEOUT, process.wait()).await.context("etcd does not stop")??;
        Ok(())
    }

    /// Starts a stopped member on its old data, and waits until it serves.
    pub async fn restart(&mut self, member: usize) -> Result<()> {
        let (process, command) = &mut self.members[member];
        *process = command.spawn().context("cannot start etcd")?;
        healthy(&self.endpoints[member]).await
    }

    pub async fn stop(mut self) -> Result<()> {
        for (member, _) in &mut self.members {
            member.kill().await?;
        }
        Ok(())
    }
}
