//! One process that `dev` started.

use std::convert::Infallible;
use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::io::AsyncWriteExt;
use tokio::process::{ChildStdin, Command};
use tokio::sync::watch;

use crate::output;

/// How long a child may take to stop by itself.
const STOP_TIMEOUT: Duration = Duration::from_secs(3);

/// A handle on a running or ended child. It stops when the last clone is dropped, or when this process dies.
#[derive(Clone)]
pub(super) struct Child {
    pub(super) pid: u32,
    stop: watch::Sender<bool>,
    /// How it ended, once it has.
    end: watch::Receiver<Option<String>>,
}

impl Child {
    /// Runs `program` with `args`, and appends its output to `log`. If it ends unasked, `hint` is printed.
    /// Each value of `input` is written to its standard input.
    pub(super) fn spawn(
        program: &Path,
        name: &str,
        args: Vec<OsString>,
        log: PathBuf,
        hint: String,
        input: watch::Receiver<String>,
    ) -> Result<Self> {
        let file = File::options().create(true).append(true).open(&log).with_context(|| log.display().to_string())?;
        let log_start = file.metadata()?.len();
        let mut command = Command::new(program);
        // The children's settings are the plan's alone, whatever a shell has exported for another network.
        for variable in ["HAMAVA_SEEDS", "HAMAVA_AUTHORITY", "HAMAVA_KEY_FILE", "HAMAVA_CLUSTER", "HAMAVA_TOKEN_FILE"] {
            command.env_remove(variable);
        }
        let mut process = command
            .args(args)
            .arg("--exit-with-stdin")
            .env("HAMAVA_LOG_FORMAT", std::env::var_os("HAMAVA_LOG_FORMAT").unwrap_or("text".into()))
            .stdin(Stdio::piped())
            .stdout(file.try_clone()?)
            .stderr(file)
            // Its own group keeps Ctrl-C from it, and makes the kernel wake it if it is orphaned while stopped.
            .process_group(0)
            .kill_on_drop(true)
            .spawn()
            .with_context(|| format!("cannot start {name}"))?;
        let pid = process.id().context("a new process has no id")?;
        let (stop, mut stopping) = watch::channel(false);
        let (ended, end) = watch::channel(None);
        let (name, mut pipe) = (name.to_owned(), process.stdin.take());
        tokio::spawn(async move {
            let status = tokio::select! {
                status = process.wait() => Some(status),
                _ = stopping.changed() => None,
                never = feed(pipe.as_mut(), input) => match never {},
            };
            drop(pipe);
            let end = match status {
                Some(status) => {
                    let how = status.as_ref().map_or_else(ToString::to_string, ToString::to_string);
                    let failed = status.is_ok_and(|status| status.code().is_some_and(|code| code != 0));
                    let cause = failed.then(|| last_line(&log, log_start)).flatten();
                    let end =
                        format!("{name} ended ({how}){}", cause.map(|line| format!(": {line}")).unwrap_or_default());
                    output::note(format_args!("{end}\n  Its log is {}. {hint}", log.display()));
                    end
                }
                None => {
                    if tokio::time::timeout(STOP_TIMEOUT, process.wait()).await.is_err() {
                        let _ = process.kill().await;
                    }
                    format!("{name} was stopped")
                }
            };
            ended.send_replace(Some(end));
        });
        Ok(Self { pid, stop, end })
    }

    pub(super) fn is_running(&self) -> bool {
        self.end.borrow().is_none()
    }

    /// Waits for its end, and says how that came.
    pub(super) async fn ended(&self) -> String {
        let mut end = self.end.clone();
        end.wait_for(Option::is_some).await.ok().and_then(|end| end.clone()).unwrap_or_default()
    }

    /// Stops it, by force if need be.
    pub(super) async fn stop(&self) {
        self.stop.send_replace(true);
        self.ended().await;
    }
}

async fn feed(pipe: Option<&mut ChildStdin>, mut input: watch::Receiver<String>) -> Infallible {
    if let Some(pipe) = pipe {
        loop {
            let text = input.borrow_and_update().clone();
            if pipe.write_all(text.as_bytes()).await.is_err() || input.changed().await.is_err() {
                break;
            }
        }
    }
    std::future::pending().await
}

/// The last line that was written after `start`: a failed child's own error.
fn last_line(log: &Path, start: u64) -> Option<String> {
    let (mut file, mut tail) = (File::open(log).ok()?, Vec::new());
    file.seek(SeekFrom::Start(fs::metadata(log).ok()?.len().saturating_sub(4096).max(start))).ok()?;
    file.read_to_end(&mut tail).ok()?;
    String::from_utf8_lossy(&tail).lines().last().map(|line| line.trim_start_matches("error: ").to_owned())
}
