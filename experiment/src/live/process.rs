//! Running programs, and asking them things over HTTP.

use std::net::SocketAddr;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use http_body_util::{BodyExt, Empty};
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use rustix::process::{Pid, Signal, kill_process};
use tokio::net::TcpListener;
use tokio::process::{Child, Command};
use tokio::time::{Instant, sleep, timeout};

/// How long a process may take to start, to stop or to answer.
pub const TIMEOUT: Duration = Duration::from_secs(60);

/// A subcommand of the running program.
pub fn hamava(subcommand: &str) -> Result<Command> {
    let mut command = Command::new(std::env::current_exe()?);
    // What a shell has exported for another network must not redirect the load.
    for (name, _) in std::env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"HAMAVA_")) {
        command.env_remove(name);
    }
    command.arg(subcommand).stdin(Stdio::null()).kill_on_drop(true);
    Ok(command)
}

pub fn require(program: &str) -> Result<()> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let found = std::env::split_paths(&path).any(|directory| directory.join(program).is_file());
    ensure!(found, "{program} is not on PATH; `e2e/tools/build {program}` builds it and prints its directory");
    Ok(())
}

pub fn pid_of(child: &Child) -> Result<i32> {
    Ok(child.id().context("a process has ended")?.cast_signed())
}

pub fn signal(pid: i32, which: Signal) -> Result<()> {
    Ok(kill_process(Pid::from_raw(pid).context("a process has no id")?, which)?)
}

/// Takes a free port on loopback.
pub async fn listen() -> Result<(TcpListener, SocketAddr)> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    Ok((listener, address))
}

/// Runs `command` to its end, and returns what it printed.
pub async fn output_of(command: &mut Command) -> Result<String> {
    let shown = format!("{:?}", command.as_std().get_args().collect::<Vec<_>>());
    let output = command.kill_on_drop(true).output().await.with_context(|| format!("cannot run {shown}"))?;
    ensure!(output.status.success(), "{shown} failed: {}", String::from_utf8_lossy(&output.stderr).trim());
    Ok(String::from_utf8_lossy(&output.stdout).into())
}

pub async fn get(url: &str) -> Result<String> {
    let client = Client::builder(TokioExecutor::new()).build_http::<Empty<Bytes>>();
    let response = timeout(TIMEOUT, client.get(url.parse()?)).await??;
    ensure!(response.status().is_success(), "{url} answers {}", response.status());
    Ok(String::from_utf8_lossy(&response.into_body().collect().await?.to_bytes()).into())
}

/// Repeats `attempt` until it succeeds, or returns its last error.
pub async fn eventually<T>(mut attempt: impl AsyncFnMut() -> Result<T>) -> Result<T> {
    let deadline = Instant::now() + TIMEOUT;
    loop {
        match attempt().await {
            Err(_) if Instant::now() < deadline => sleep(Duration::from_millis(50)).await,
            result => return result,
        }
    }
}
