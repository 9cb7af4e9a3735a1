//! A network on plain machines: replicas that the test starts one by one, and administers with `hamava`.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Mutex;

use hamava_client::{Client, Config};
use hamava_net::keys;
use hamava_net::status::ReplicaStatus;
use hamava_protocol::SecretKey;
use tempfile::TempDir;

use super::command::{binary, command_of};
use super::{Exclusive, Gateway, Process, Ran, TIMEOUT, block_on, eventually, request, signal, status_at};

/// A free port that no other test has had. It lies below those of outgoing connections, so it stays free while
/// its process is down.
pub fn free_port() -> u16 {
    static GIVEN: Mutex<BTreeSet<u16>> = Mutex::new(BTreeSet::new());
    let mut ports = std::iter::repeat_with(|| rand::random_range(10_000..32_000));
    ports.find(|port| GIVEN.lock().unwrap().insert(*port) && TcpListener::bind(("127.0.0.1", *port)).is_ok()).unwrap()
}

pub(super) fn connect(seeds: Vec<String>, authority: SecretKey) -> Client {
    let config = Config { timeout: TIMEOUT / 2, ..Config::new(seeds, authority.public(), authority) };
    block_on(Client::connect(config)).unwrap()
}

struct Machine {
    process: Option<Process>,
    address: String,
    http: String,
    flags: Vec<String>,
}

/// Replicas named `CLUSTER-N`, in a working directory that holds `authority.key`.
pub struct Machines {
    replicas: BTreeMap<String, Machine>,
    gateways: Vec<Process>,
    binary: OsString,
    directory: TempDir,
    _exclusive: Exclusive,
}

impl Machines {
    /// Makes the authority's key, and starts nothing.
    pub fn new() -> Self {
        let (_exclusive, directory) = (super::exclusive(), super::scratch());
        let machines =
            Self { replicas: BTreeMap::new(), gateways: Vec::new(), binary: binary(), directory, _exclusive };
        machines.run(&["keygen", "authority.key"]).ok();
        machines
    }

    /// Starts clusters of these sizes, and founds a network on them.
    pub fn founded(clusters: &[(&str, usize)]) -> Self {
        let mut machines = Self::new();
        let plans: Vec<String> = clusters.iter().map(|(name, size)| machines.start_cluster(name, *size, &[])).collect();
        machines.found(&plans);
        machines
    }

    /// As [`Machines::founded`], but every round needs every cluster.
    pub fn founded_without_eras(clusters: &[(&str, usize)]) -> Self {
        let mut machines = Self::new();
        let plans = clusters.iter().map(|(name, size)| machines.start_cluster(name, *size, &[]));
        let args: Vec<String> = plans.chain(["--survive=0".into()]).collect();
        machines.found(&args);
        machines
    }

    /// Takes another build of `hamava` for all that starts from now on. `None` is the one under test.
    pub fn use_binary(&mut self, path: Option<&Path>) {
        self.binary = path.map_or_else(binary, Into::into);
    }

    /// Runs `hamava found` with what [`Machines::start_cluster`] returned.
    pub fn found(&self, plans: &[String]) {
        let mut command = self.command(&["found", "--key-file", "authority.key"]);
        Ran::of(command.args(plans), b"").ok();
    }

    /// Starts unenrolled replicas, and returns `NAME=URL,...` as `hamava found` takes it.
    pub fn start_cluster(&mut self, cluster: &str, size: usize, flags: &[&str]) -> String {
        let urls: Vec<String> = (0..size).map(|index| self.start(&format!("{cluster}-{index}"), flags)).collect();
        format!("{cluster}={}", urls.join(","))
    }

    /// Gives a replica its addresses, which it keeps for good. Returns the one at which it listens for links.
    pub fn reserve(&mut self, name: &str) -> String {
        let [address, http] = [(); 2].map(|()| format!("127.0.0.1:{}", free_port()));
        let machine = Machine { process: None, address, http, flags: Vec::new() };
        self.replicas.entry(name.into()).or_insert(machine).address.clone()
    }

    /// Starts a replica with more `flags`, waits until it answers, and returns its URL.
    #[track_caller]
    pub fn start(&mut self, name: &str, flags: &[&str]) -> String {
        self.reserve(name);
        self.replicas.get_mut(name).unwrap().flags = flags.iter().map(|flag| (*flag).into()).collect();
        self.restart(name);
        self.url(name)
    }

    /// Starts a replica as it was last started, killing it first if it runs.
    #[track_caller]
    pub fn restart(&mut self, name: &str) {
        self.kill(name);
        let mut process = Process::spawn(&mut self.replica_command(name), &self.file(&format!("{name}.log")));
        eventually("a replica answers", || {
            process.assert_running();
            status_at(&self.url(name))
        });
        self.replicas.get_mut(name).unwrap().process = Some(process);
    }

    /// The command line of a replica.
    pub fn replica_command(&self, name: &str) -> Command {
        let Machine { address, http, flags, .. } = &self.replicas[name];
        let mut command = self.command(&["replica", "--exit-with-stdin", "--name", name, "--data-dir", name]);
        command.args(["--listen", address, "--http", http, "--authority", &self.authority().public().to_string()]);
        command.args(flags);
        command
    }

    /// Sends SIGTERM to a replica, and checks that it ends well.
    #[track_caller]
    pub fn stop(&mut self, name: &str) {
        signal("TERM", &[self.pid(name)]);
        let mut process = self.replicas.get_mut(name).unwrap().process.take().unwrap();
        assert!(process.wait().success(), "{}", process.output());
    }

    /// Sends SIGKILL to a replica, and waits until it is gone.
    pub fn kill(&mut self, name: &str) {
        self.replicas.get_mut(name).unwrap().process = None;
    }

    /// Starts a gateway of `cluster` with the key in `key_file`, and waits until it is ready.
    pub fn start_gateway(&mut self, cluster: &str, key_file: &str) -> Gateway {
        let (listen, authority) = (format!("127.0.0.1:{}", free_port()), self.authority().public().to_string());
        let mut command = self.command(&["gateway", "--exit-with-stdin", "--listen", &listen, "--key-file", key_file]);
        command.args(["--authority", &authority, "--seeds", &self.seeds(cluster).join(",")]);
        let mut process = Process::spawn(&mut command, &self.file(&format!("{cluster}-gateway.log")));
        let url = format!("http://{listen}");
        super::wait_until("a gateway is ready", || {
            process.assert_running();
            request("GET", &format!("{url}/readyz"), &[], b"").is_ok_and(|reply| reply.status == 200)
        });
        self.gateways.push(process);
        Gateway { url }
    }

    pub fn directory(&self) -> &Path {
        self.directory.path()
    }

    /// A path in the working directory. A replica's data directory has its name.
    pub fn file(&self, name: &str) -> PathBuf {
        self.directory().join(name)
    }

    pub fn authority(&self) -> SecretKey {
        keys::read_secret(self.file("authority.key")).unwrap()
    }

    pub fn url(&self, name: &str) -> String {
        format!("http://{}", self.replicas[name].http)
    }

    pub fn address(&self, name: &str) -> String {
        self.replicas[name].address.clone()
    }

    #[track_caller]
    pub fn pid(&self, name: &str) -> u32 {
        self.replicas[name].process.as_ref().expect("the replica is not running").pid()
    }

    #[track_caller]
    pub fn status(&self, name: &str) -> ReplicaStatus {
        eventually("a replica answers", || status_at(&self.url(name)))
    }

    /// The names of the replicas that were started and not killed.
    pub fn running(&self) -> Vec<String> {
        self.replicas.iter().filter(|(_, machine)| machine.process.is_some()).map(|(name, _)| name.clone()).collect()
    }

    /// The addresses of the running replicas of `cluster`.
    pub fn seeds(&self, cluster: &str) -> Vec<String> {
        let ours = |name: &&String| name.rsplit_once('-').is_some_and(|(prefix, _)| prefix == cluster);
        self.running().iter().filter(ours).map(|name| self.address(name)).collect()
    }

    /// A client of `cluster`, with the authority's key.
    pub fn client(&self, cluster: &str) -> Client {
        connect(self.seeds(cluster), self.authority())
    }

    /// `hamava` in the working directory.
    pub fn command(&self, args: &[&str]) -> Command {
        let mut command = command_of(&self.binary, args);
        command.current_dir(self.directory());
        command
    }

    /// Runs [`Machines::command`] to its end.
    pub fn run(&self, args: &[&str]) -> Ran {
        Ran::of(&mut self.command(args), b"")
    }

    /// Runs `hamava` as the authority, with the seeds of `cluster` in its environment.
    pub fn run_at(&self, cluster: &str, args: &[&str]) -> Ran {
        let mut command = self.command(args);
        command.env("HAMAVA_SEEDS", self.seeds(cluster).join(",")).env("HAMAVA_KEY_FILE", "authority.key");
        Ran::of(command.env("HAMAVA_AUTHORITY", self.authority().public().to_string()), b"")
    }

    /// Checks that all running replicas come to one round and one digest.
    #[track_caller]
    pub fn assert_agreement(&self) {
        super::assert_agreement(&self.running().iter().map(|name| self.url(name)).collect::<Vec<_>>());
    }
}

impl Drop for Machines {
    fn drop(&mut self) {
        super::show_logs_on_failure(self.directory());
    }
}
