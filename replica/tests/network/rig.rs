//! Replicas with real files and sockets, inside the test's process.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use hamava_client::Client;
use hamava_client::admin::{self, Admin, ClusterPlan, NetworkPlan, Progress};
use hamava_net::status::ReplicaStatus;
use hamava_protocol::{Config, Engine, SecretKey};
use hamava_replica::{Addresses, Error, Options};
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};
use tokio::sync::oneshot;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, timeout};

/// Far above what anything takes, since the machine may be busy.
const TIMEOUT: Duration = Duration::from_secs(90);

pub fn authority() -> SecretKey {
    SecretKey::from_seed([1; 32])
}

/// Polls until `attempt` gives something.
pub async fn eventually<T>(what: &str, mut attempt: impl AsyncFnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + TIMEOUT;
    loop {
        if let Some(value) = attempt().await {
            return value;
        }
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        sleep(Duration::from_millis(25)).await;
    }
}

/// Repeats one of the authority's steps until it is done.
pub async fn complete<F: Future<Output = Result<Progress, hamava_client::Error>>>(step: impl FnMut() -> F) {
    admin::until_done(TIMEOUT, step, |_| {}).await.unwrap();
}

struct Running {
    http: SocketAddr,
    stop: oneshot::Sender<()>,
    task: JoinHandle<Result<(), Error>>,
}

/// The cluster `eu`, alone in its network.
pub struct Rig {
    config: Config,
    running: BTreeMap<String, Running>,
    /// On Linux, a socket that is bound and never listens keeps a stopped replica's port from going to anyone else.
    ports: BTreeMap<String, (SocketAddr, Option<TcpSocket>)>,
    root: TempDir,
}

impl Rig {
    /// Founds it on `eu-0` to `eu-3`.
    pub async fn found(engine: Engine, config: Config) -> Self {
        hamava_net::logging::init_with("off");
        let mut rig = Self { config, running: BTreeMap::new(), ports: BTreeMap::new(), root: TempDir::new().unwrap() };
        let mut replicas = Vec::new();
        for name in ["eu-0", "eu-1", "eu-2", "eu-3"] {
            rig.start(name).await;
            replicas.push(rig.url(name));
        }
        let clusters = vec![ClusterPlan { name: "eu".into(), engine, replicas }];
        admin::found(&authority(), &NetworkPlan { name: "test".into(), window: 2, clusters }).await.unwrap();
        rig
    }

    pub fn data_dir(&self, name: &str) -> PathBuf {
        self.root.path().join(name)
    }

    pub fn url(&self, name: &str) -> String {
        format!("http://{}", self.running[name].http)
    }

    fn options(&mut self, name: &str) -> Options {
        let any = SocketAddr::from((Ipv4Addr::LOCALHOST, 0));
        let (listen, _) = self.ports.entry(name.into()).or_insert_with(|| {
            let socket = TcpSocket::new_v4().unwrap();
            socket.set_reuseaddr(true).and_then(|()| socket.bind(any)).unwrap();
            (socket.local_addr().unwrap(), cfg!(target_os = "linux").then_some(socket))
        });
        Options {
            listen: *listen,
            name: name.into(),
            data_dir: self.data_dir(name),
            advertise: None,
            http: any,
            authority: authority().public(),
            config: self.config.clone(),
            delays: Vec::new(),
        }
    }

    pub async fn start(&mut self, name: &str) {
        let (stop, stopped) = oneshot::channel();
        let task = tokio::spawn(hamava_replica::run(self.options(name), async { drop(stopped.await) }));
        let http = eventually("a replica listens", async || Addresses::read(&self.data_dir(name))).await.http;
        self.running.insert(name.into(), Running { http, stop, task });
    }

    /// Starts a replica that must stop by itself, and returns why it did.
    pub async fn refusal(&mut self, name: &str) -> Error {
        let run = hamava_replica::run(self.options(name), std::future::pending());
        timeout(TIMEOUT, run).await.expect("the replica runs on").unwrap_err()
    }

    pub async fn stop(&mut self, name: &str) {
        let Running { stop, task, .. } = self.running.remove(name).unwrap();
        drop(stop);
        task.await.unwrap().unwrap();
    }

    /// Stops all replicas, and returns their names.
    pub async fn stop_all(&mut self) -> Vec<String> {
        let names: Vec<String> = self.running.keys().cloned().collect();
        for name in &names {
            self.stop(name).await;
        }
        names
    }

    /// Stops all replicas, and only then starts them again.
    pub async fn restart_all(&mut self) {
        for name in self.stop_all().await {
            self.start(&name).await;
        }
    }

    pub async fn admin(&self) -> Admin {
        let seeds = self.running.keys().map(|name| self.ports[name].0.to_string());
        let config = hamava_client::Config::new(seeds, authority().public(), authority());
        Admin::new(Client::connect(hamava_client::Config { timeout: TIMEOUT, ..config }).await.unwrap()).unwrap()
    }

    /// Starts a replica and has it join, in place of any member of its name.
    pub async fn join(&mut self, admin: &Admin, name: &str) {
        self.start(name).await;
        let url = self.url(name);
        complete(|| admin.admit_replica("eu", &url, true)).await;
    }

    pub async fn status(&self, name: &str) -> ReplicaStatus {
        eventually("a replica answers", async || admin::replica_status(&self.url(name)).await.ok()).await
    }

    /// The body of a replica's `/metrics`.
    pub async fn scrape(&self, name: &str) -> String {
        let mut socket = TcpStream::connect(self.running[name].http).await.unwrap();
        socket.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").await.unwrap();
        let mut response = String::new();
        socket.read_to_string(&mut response).await.unwrap();
        response.split_once("\r\n\r\n").unwrap().1.into()
    }

    /// Waits until the running replicas are at one round, and checks that they have one digest.
    pub async fn assert_agreement(&self) {
        let statuses = eventually("all replicas are at one round", async || {
            let mut statuses = Vec::new();
            for name in self.running.keys() {
                statuses.push(self.status(name).await);
            }
            let round = statuses[0].executed_round?;
            statuses.iter().all(|status| status.executed_round == Some(round)).then_some(statuses)
        });
        let statuses = statuses.await;
        assert!(statuses.iter().all(|status| status.state_digest == statuses[0].state_digest), "{statuses:#?}");
    }
}
