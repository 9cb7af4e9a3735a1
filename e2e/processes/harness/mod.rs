//! What tests of real processes share. It blocks, so a test reads from top to bottom.
//!
//! Each network takes [`exclusive`] use of the machine, listens on free loopback ports, and is killed and deleted
//! when it is dropped. A failing test prints the end of each log.

mod command;
mod dev;
mod digests;
mod http;
mod keys;
mod load;
mod machines;
mod process;

use std::cell::Cell;
use std::fmt::Debug;
use std::path::Path;
use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

pub use command::{Ran, command};
pub use dev::Dev;
pub use digests::Digests;
use hamava_net::status::ReplicaStatus;
pub use http::{Gateway, request, status_at};
pub use keys::ROOT;
pub use load::Load;
pub use machines::{Machines, free_port};
pub use process::{Process, is_running, signal};

/// How long anything may take. It is far above what is normal, since the machine may be busy with other work.
pub const TIMEOUT: Duration = Duration::from_secs(120);

/// Runs a future, such as a call of the client library.
pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    static RUNTIME: LazyLock<tokio::runtime::Runtime> = LazyLock::new(|| tokio::runtime::Runtime::new().unwrap());
    RUNTIME.block_on(future)
}

/// Polls until `attempt` succeeds. If it never does, the test fails with its last error.
#[track_caller]
pub fn eventually<T, E: Debug>(what: &str, mut attempt: impl FnMut() -> Result<T, E>) -> T {
    let start = Instant::now();
    loop {
        match attempt() {
            Ok(value) => return value,
            Err(error) => assert!(start.elapsed() < TIMEOUT, "gave up waiting until {what}: {error:?}"),
        }
        std::thread::sleep((start.elapsed() / 10).clamp(Duration::from_millis(10), Duration::from_millis(250)));
    }
}

/// Polls until `condition` holds.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    eventually(what, || condition().then_some(()).ok_or("still false"));
}

/// Waits until the replicas at `urls` have all executed the same round, and checks that their digests are equal.
#[track_caller]
pub fn assert_agreement(urls: &[String]) {
    let statuses = eventually("all replicas are at one round", || {
        let statuses = urls.iter().map(|url| status_at(url)).collect::<Result<Vec<ReplicaStatus>, String>>()?;
        let rounds: Vec<_> = statuses.iter().map(|status| (status.name.as_str(), status.executed_round)).collect();
        if rounds.iter().any(|(_, round)| round.is_none() || *round != rounds[0].1) {
            return Err(format!("{rounds:?}"));
        }
        Ok(statuses)
    });
    for status in &statuses {
        assert!(status.state_digest.is_some());
        assert_eq!(status.state_digest, statuses[0].state_digest, "{} and {} differ", status.name, statuses[0].name);
    }
}

/// The right to run networks. Only one test has it at a time, and that test may take it again.
pub struct Exclusive {
    _guard: Option<MutexGuard<'static, ()>>,
}

thread_local!(static HELD: Cell<usize> = const { Cell::new(0) });

/// Waits until no other test runs a network.
pub fn exclusive() -> Exclusive {
    static MACHINE: Mutex<()> = Mutex::new(());
    let first = HELD.replace(HELD.get() + 1) == 0;
    Exclusive { _guard: first.then(|| MACHINE.lock().unwrap_or_else(PoisonError::into_inner)) }
}

impl Drop for Exclusive {
    fn drop(&mut self) {
        HELD.set(HELD.get() - 1);
    }
}

/// Prints the end of each `*.log` in `directory` if the test is failing.
fn show_logs_on_failure(directory: &Path) {
    if !std::thread::panicking() {
        return;
    }
    let mut paths: Vec<_> = directory.read_dir().into_iter().flatten().flatten().map(|entry| entry.path()).collect();
    paths.sort();
    for path in paths.iter().filter(|path| path.extension().is_some_and(|extension| extension == "log")) {
        let text = std::fs::read_to_string(path).unwrap_or_default();
        let lines: Vec<&str> = text.lines().collect();
        eprintln!("--- {}\n{}", path.display(), lines[lines.len().saturating_sub(12)..].join("\n"));
    }
}

/// A directory that is deleted when it is dropped, unless `HAMAVA_KEEP` is set.
pub fn scratch() -> tempfile::TempDir {
    let keep = std::env::var_os("HAMAVA_KEEP").is_some();
    tempfile::Builder::new().prefix("hamava-").disable_cleanup(keep).tempdir().unwrap()
}
