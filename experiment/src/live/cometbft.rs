//! Four validators of CometBFT, with its key-value example built in.

use std::fs::File;
use std::net::SocketAddr;
use std::path::Path;
use std::process::Stdio;

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use tempfile::TempDir;
use tokio::process::{Child, Command};

use super::process::{eventually, get, listen, output_of, pid_of};

const VALIDATORS: usize = 4;
const CONFIG: &str = include_str!("cometbft.toml");

/// Its processes end when it is dropped.
pub struct CometBft {
    /// Each with its RPC address.
    validators: Vec<(Child, SocketAddr)>,
    _home: TempDir,
}

fn cometbft(subcommand: &str, home: &Path) -> Command {
    let mut command = Command::new("cometbft");
    // Such variables would override the home directory and the settings.
    let overrides = |name: &[u8]| name.starts_with(b"CMT") || name == b"TMHOME";
    for (name, _) in std::env::vars_os().filter(|(name, _)| overrides(name.as_encoded_bytes())) {
        command.env_remove(name);
    }
    command.arg(subcommand).arg("--home").arg(home).stdin(Stdio::null()).kill_on_drop(true);
    command
}

async fn takes_part(rpc: SocketAddr) -> Result<()> {
    let status: Value = serde_json::from_str(&get(&format!("http://{rpc}/status")).await?)?;
    let sync = &status["result"]["sync_info"];
    ensure!(sync["catching_up"] == false && sync["latest_block_height"] != "0", "{rpc} has no first block");
    let links: Value = serde_json::from_str(&get(&format!("http://{rpc}/net_info")).await?)?;
    let peers = links["result"]["peers"].as_array().map_or(0, Vec::len);
    ensure!(peers == VALIDATORS - 1, "{rpc} has only {peers} peers");
    Ok(())
}

impl CometBft {
    pub async fn start() -> Result<Self> {
        let home = tempfile::Builder::new().prefix("hamava-experiment-").tempdir()?;
        let mut testnet = cometbft("testnet", home.path());
        testnet.arg(format!("--v={VALIDATORS}")).arg("--populate-persistent-peers=false").arg("--o").arg(home.path());
        output_of(&mut testnet).await?;

        let (mut nodes, mut peers, mut reserved) = (Vec::new(), Vec::new(), Vec::new());
        for number in 0..VALIDATORS {
            let directory = home.path().join(format!("node{number}"));
            std::fs::write(directory.join("config/config.toml"), CONFIG)?;
            let id = output_of(&mut cometbft("show-node-id", &directory)).await?;
            let ((p2p_socket, p2p), (rpc_socket, rpc)) = (listen().await?, listen().await?);
            reserved.extend([p2p_socket, rpc_socket]);
            peers.push(format!("{}@{p2p}", id.trim()));
            nodes.push((directory, p2p, rpc));
        }
        drop(reserved);

        let mut validators = Vec::new();
        for (number, (directory, p2p, rpc)) in nodes.iter().enumerate() {
            let mut command = cometbft("start", directory);
            command.args([
                format!("--p2p.laddr=tcp://{p2p}"),
                format!("--rpc.laddr=tcp://{rpc}"),
                // Two validators that dial each other at once may each drop the other's link.
                format!("--p2p.persistent_peers={}", peers[..number].join(",")),
            ]);
            let log = File::create(directory.join("log"))?;
            command.stdout(log.try_clone()?).stderr(log);
            validators.push((command.spawn().context("cannot start cometbft")?, *rpc));
            // A failed dial is repeated only after seconds, so the next one starts once this one listens.
            eventually(async || get(&format!("http://{rpc}/health")).await)
                .await
                .with_context(|| failure(directory))?;
        }
        for (directory, _, rpc) in &nodes {
            eventually(async || takes_part(*rpc).await).await.with_context(|| failure(directory))?;
        }
        Ok(Self { validators, _home: home })
    }

    /// The first validator's RPC address. The validators take turns to propose, so none is better placed.
    pub fn endpoint(&self) -> String {
        self.validators[0].1.to_string()
    }

    pub fn pids(&self) -> Result<Vec<i32>> {
        self.validators.iter().map(|(process, _)| pid_of(process)).collect()
    }

    pub async fn stop(mut self) -> Result<()> {
        for (process, _) in &mut self.validators {
            process.kill().await?;
        }
        Ok(())
    }
}

fn failure(directory: &Path) -> String {
    format!("CometBFT did not start: {}", std::fs::read_to_string(directory.join("log")).unwrap_or_default())
}
