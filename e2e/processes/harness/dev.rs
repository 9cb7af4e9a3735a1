//! A network run by `hamava dev`.

use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use hamava::dev::{Endpoints, ReplicaEndpoints};
use hamava_client::Client;
use hamava_net::status::ReplicaStatus;
use hamava_protocol::SecretKey;
use tempfile::TempDir;

use super::{Exclusive, Gateway, Process, Ran, command, eventually, is_running, signal, status_at, wait_until};

/// A `hamava dev` in a working directory of its own, with the default data directory.
pub struct Dev {
    process: Option<Process>,
    args: Vec<String>,
    env: Vec<(String, String)>,
    directory: TempDir,
    _exclusive: Exclusive,
}

impl Dev {
    /// Runs `hamava dev --base-port 0` with `args`, and waits until it serves.
    pub fn start(args: &[&str]) -> Self {
        Self::start_with_env(args, &[])
    }

    /// As [`Dev::start`], with variables that its children inherit too.
    pub fn start_with_env(args: &[&str], env: &[(&str, &str)]) -> Self {
        let mut dev = Self {
            _exclusive: super::exclusive(),
            process: None,
            args: args.iter().map(|arg| (*arg).into()).collect(),
            env: env.iter().map(|(name, value)| ((*name).into(), (*value).into())).collect(),
            directory: super::scratch(),
        };
        dev.resume();
        dev
    }

    /// Runs the same command again after a stop, and waits until it serves.
    pub fn resume(&mut self) {
        let file = self.data_dir().join("endpoints.json");
        let stale = std::fs::read(&file).ok();
        let mut command = self.command(&["dev", "--base-port", "0", "--exit-with-stdin"]);
        command.args(&self.args).envs(self.env.clone()).process_group(0);
        let process = self.process.insert(Process::spawn(&mut command, &self.directory.path().join("dev.log")));
        wait_until("dev serves", || {
            process.assert_running();
            std::fs::read(&file).is_ok_and(|content| Some(content) != stale)
        });
    }

    /// Its working directory, where a test may keep files too.
    pub fn directory(&self) -> &Path {
        self.directory.path()
    }

    pub fn data_dir(&self) -> PathBuf {
        self.directory().join("hamava-data")
    }

    /// What `dev` has printed.
    pub fn output(&self) -> String {
        std::fs::read_to_string(self.directory().join("dev.log")).unwrap()
    }

    /// `hamava` in the working directory, where it finds this network without flags.
    pub fn command(&self, args: &[&str]) -> Command {
        let mut command = command(args);
        command.current_dir(self.directory());
        command
    }

    /// Runs [`Dev::command`] to its end.
    pub fn run(&self, args: &[&str]) -> Ran {
        Ran::of(&mut self.command(args), b"")
    }

    #[track_caller]
    pub fn scale(&self, cluster: &str, size: usize) {
        self.run(&["dev", "scale", cluster, &size.to_string()]).ok();
    }

    pub fn endpoints(&self) -> Endpoints {
        serde_json::from_slice(&std::fs::read(self.data_dir().join("endpoints.json")).unwrap()).unwrap()
    }

    pub fn gateway(&self, cluster: &str) -> Gateway {
        Gateway { url: self.endpoints().clusters[cluster].gateway.clone() }
    }

    pub fn gateways(&self) -> Vec<Gateway> {
        self.endpoints().clusters.into_values().map(|cluster| Gateway { url: cluster.gateway }).collect()
    }

    pub fn authority(&self) -> SecretKey {
        hamava_net::keys::read_secret(self.data_dir().join("authority.key")).unwrap()
    }

    /// A client of `cluster`, with the authority's key.
    pub fn client(&self, cluster: &str) -> Client {
        let seeds = self.endpoints().clusters[cluster].replicas.iter().map(|one| one.address.clone()).collect();
        super::machines::connect(seeds, self.authority())
    }

    pub fn replicas(&self) -> Vec<ReplicaEndpoints> {
        self.endpoints().clusters.into_values().flat_map(|cluster| cluster.replicas).collect()
    }

    #[track_caller]
    pub fn replica(&self, name: &str) -> ReplicaEndpoints {
        self.replicas().into_iter().find(|replica| replica.name == name).expect("dev has no such replica")
    }

    #[track_caller]
    pub fn status(&self, name: &str) -> ReplicaStatus {
        let url = self.replica(name).http;
        eventually("a replica answers", || status_at(&url))
    }

    /// The leader of `cluster`, as the running replica with the newest view sees it.
    pub fn leader(&self, cluster: &str) -> String {
        let replicas = self.endpoints().clusters[cluster].replicas.clone();
        let statuses = replicas.iter().filter_map(|replica| status_at(&replica.http).ok());
        statuses.max_by_key(|status| (status.epoch, status.view)).and_then(|status| status.leader).unwrap()
    }

    /// The process of a replica, or of a gateway such as `eu-gateway`.
    pub fn pid(&self, name: &str) -> u32 {
        match name.strip_suffix("-gateway") {
            Some(cluster) => self.endpoints().clusters[cluster].gateway_pid,
            None => self.replica(name).pid,
        }
    }

    /// The processes of all replicas and gateways.
    pub fn children(&self) -> Vec<u32> {
        let gateways = self.endpoints().clusters.into_values().map(|cluster| cluster.gateway_pid);
        gateways.chain(self.replicas().into_iter().map(|replica| replica.pid)).collect()
    }

    /// Sends SIGKILL to these replicas and gateways at once, and waits until they are gone.
    pub fn kill(&self, names: &[impl AsRef<str>]) {
        let pids: Vec<u32> = names.iter().map(|name| self.pid(name.as_ref())).collect();
        signal("KILL", &pids);
        wait_until("the killed are gone", || !pids.iter().any(|pid| is_running(*pid)));
    }

    /// Starts these replicas and gateways again.
    #[track_caller]
    pub fn restart_replicas(&self, names: &[impl AsRef<str>]) {
        let names = names.iter().map(AsRef::as_ref);
        self.run(&["dev", "start"].into_iter().chain(names).collect::<Vec<_>>()).ok();
    }

    /// Sends a signal to the process group of `dev`, as a terminal does, and returns its exit code.
    pub fn stop(&mut self, name: &str) -> Option<i32> {
        let mut process = self.process.take().unwrap();
        signal(name, &[-i64::from(process.pid())]);
        process.wait().code()
    }

    /// Sends SIGKILL to every child and to `dev` at once, and waits until they are gone.
    pub fn kill_everything(&mut self) {
        let mut pids = self.children();
        pids.retain(|pid| is_running(*pid));
        pids.push(self.process.as_ref().unwrap().pid());
        signal("KILL", &pids);
        self.process = None;
        wait_until("the killed are gone", || !pids.iter().any(|pid| is_running(*pid)));
    }

    /// Checks that all replicas come to one round and one digest.
    #[track_caller]
    pub fn assert_agreement(&self) {
        super::assert_agreement(&self.replicas().into_iter().map(|replica| replica.http).collect::<Vec<_>>());
    }
}

impl Drop for Dev {
    fn drop(&mut self) {
        super::show_logs_on_failure(self.directory());
        super::show_logs_on_failure(&self.data_dir().join("logs"));
        // An orderly stop, so that no child still writes while the directory is deleted.
        if let Some(mut process) = self.process.take().filter(|process| is_running(process.pid())) {
            signal("TERM", &[process.pid()]);
            process.wait();
        }
    }
}
