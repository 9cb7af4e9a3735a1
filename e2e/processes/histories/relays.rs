//! Partitions, without privileges: each replica advertises a relay on loopback, which can hold back what passes.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;

use crate::harness::{block_on, free_port};

/// Senders and receivers between which nothing passes.
type Cuts = BTreeSet<(String, String)>;

/// The relays. Links are encrypted, so a relay asks the kernel which process has dialled it.
pub struct Relays {
    cuts: watch::Sender<Cuts>,
    /// The replicas' working directory.
    directory: PathBuf,
    relays: JoinSet<()>,
}

impl Relays {
    pub fn new(directory: &Path) -> Self {
        Self { cuts: watch::Sender::default(), directory: directory.canonicalize().unwrap(), relays: JoinSet::new() }
    }

    /// Starts a relay to the replica `name`, which listens on `address`. Returns the relay's address.
    pub fn relay(&mut self, name: &str, address: String) -> String {
        let relay = format!("127.0.0.1:{}", free_port());
        let listener = block_on(TcpListener::bind(&relay)).unwrap();
        let (name, cuts, directory) = (name.to_owned(), self.cuts.subscribe(), self.directory.clone());
        let accept = async move {
            let mut links = JoinSet::new();
            while let Ok((caller, from)) = listener.accept().await {
                let (name, address, cuts, directory) = (name.clone(), address.clone(), cuts.clone(), directory.clone());
                while links.try_join_next().is_some() {}
                links.spawn(async move {
                    let callee = TcpStream::connect(address).await.ok()?;
                    let dialler = tokio::task::spawn_blocking(move || owner(from, &directory)).await.ok()?;
                    link([(caller, dialler.unwrap_or_default()), (callee, name)], cuts).await
                });
            }
        };
        block_on(async { self.relays.spawn(accept) });
        relay
    }

    /// Holds back all that `senders` send to `receivers`.
    pub fn cut(&self, senders: &[String], receivers: &[String]) {
        let pairs = senders.iter().flat_map(|from| receivers.iter().map(|to| (from.clone(), to.clone())));
        self.cuts.send_modify(|cuts| cuts.extend(pairs));
    }

    /// Lets everything pass again, including what was held back.
    pub fn heal(&self) {
        self.cuts.send_replace(Cuts::new());
    }
}

async fn link(ends: [(TcpStream, String); 2], cuts: watch::Receiver<Cuts>) -> Option<()> {
    let [(mut a, a_name), (mut b, b_name)] = ends;
    a.set_nodelay(true).and(b.set_nodelay(true)).ok()?;
    let ((from_a, to_a), (from_b, to_b)) = (a.split(), b.split());
    tokio::select! {
        ended = pass(from_a, to_b, (a_name.clone(), b_name.clone()), cuts.clone()) => ended,
        ended = pass(from_b, to_a, (b_name, a_name), cuts) => ended,
    }
}

async fn pass(
    mut from: ReadHalf<'_>,
    mut to: WriteHalf<'_>,
    way: (String, String),
    mut cuts: watch::Receiver<Cuts>,
) -> Option<()> {
    let mut buffer = vec![0; 64 << 10];
    loop {
        let read = from.read(&mut buffer).await.ok().filter(|read| *read > 0)?;
        cuts.wait_for(|cuts| !cuts.contains(&way)).await.ok()?;
        to.write_all(&buffer[..read]).await.ok()?;
    }
}

/// The replica in `directory` that holds the socket at `address`. A client is none.
fn owner(address: SocketAddr, directory: &Path) -> Option<String> {
    let (table, local) = (std::fs::read_to_string("/proc/net/tcp").ok()?, format!(":{:04X}", address.port()));
    let rows =
        table.lines().filter(|line| line.contains(&local)).map(|line| line.split_whitespace().collect::<Vec<_>>());
    let sockets: Vec<String> =
        rows.filter(|row| row[1].ends_with(&local)).map(|row| format!("socket:[{}]", row[9])).collect();
    let entries = |path: &Path| path.read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
    let is_socket = |file: PathBuf| file.read_link().is_ok_and(|file| sockets.iter().any(|socket| file == *socket));
    let process = entries(Path::new("/proc"))
        .filter(|process| process.join("cwd").read_link().is_ok_and(|cwd| cwd == directory))
        .find(|process| entries(&process.join("fd")).any(is_socket))?;
    let line = std::fs::read_to_string(process.join("cmdline")).ok()?;
    line.split('\0').skip_while(|word| *word != "--name").nth(1).map(String::from)
}
