//! Processes that run beside a test.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};

use super::eventually;

/// A process that is killed when it is dropped.
pub struct Process {
    child: Child,
    log: PathBuf,
}

impl Process {
    /// Starts `command` and appends its output to `log`. Its standard input stays open for as long as the test's
    /// process lives.
    pub fn spawn(command: &mut Command, log: &Path) -> Self {
        let file = File::options().create(true).append(true).open(log).unwrap();
        let child = command.stdin(Stdio::piped()).stdout(file.try_clone().unwrap()).stderr(file).spawn();
        Self { child: child.unwrap_or_else(|error| panic!("cannot start {command:?}: {error}")), log: log.into() }
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// All that it has printed.
    pub fn output(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(&self.log).unwrap()).into()
    }

    /// Fails the test if it has ended.
    #[track_caller]
    pub fn assert_running(&mut self) {
        assert_eq!(self.child.try_wait().unwrap(), None, "a process ended:\n{}", self.output());
    }

    /// Waits for its end.
    pub fn wait(&mut self) -> ExitStatus {
        eventually("a process ends", || self.child.try_wait().unwrap().ok_or("it runs"))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

/// Sends a signal, such as `KILL` or `STOP`, to all of `pids` at once. A negative id names a process group.
#[track_caller]
pub fn signal<T: ToString>(name: &str, pids: &[T]) {
    let mut kill = Command::new("sh");
    kill.args(["-c", r#"kill -s "$0" -- "$@""#, name]).args(pids.iter().map(T::to_string));
    assert!(kill.status().unwrap().success(), "{kill:?} failed");
}

/// Whether a process exists and has not ended. An orphan that nobody reaps has ended.
pub fn is_running(pid: u32) -> bool {
    if !cfg!(target_os = "linux") {
        return Command::new("kill").args(["-0", &pid.to_string()]).output().unwrap().status.success();
    }
    // The first thread is a zombie while the others still hold the process's files and ports.
    let threads = std::fs::read_dir(format!("/proc/{pid}/task")).into_iter().flatten().flatten();
    let mut states = threads.filter_map(|thread| std::fs::read_to_string(thread.path().join("stat")).ok());
    states.any(|stat| stat.rsplit_once(") ").is_some_and(|(_, fields)| !fields.starts_with(['Z', 'X'])))
}
