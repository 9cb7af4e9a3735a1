//! Partitions, without privileges: each replica advertises a relay on loopback, which can hold back what passes.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;

use crate::harness::{block_on, free_port};

/// Senders and receivers between which nothing passes.
type Cuts = BTreeSet<(String, String)>;

/// The relays. Links are encrypted, so a relay asks the kernel which process has dialled it.
pub struct Wires {
    cuts: watch::Sender<Cuts>,
    processes: Arc<Mutex<Vec<(String, u32)>>>,
    relays: JoinSet<()>,
}

impl Wires {
    pub fn new() -> Self {
        Self { cuts: watch::Sender::default(), processes: Arc::default(), relays: JoinSet::new() }
    }

    /// Starts a relay to the replica `name`, which listens on `address`. Returns the relay's address.
    pub fn relay(&mut self, name: &str, address: String) -> String {
        let relay = format!("127.0.0.1:{}", free_port());
        let listener = block_on(TcpListener::bind(&relay)).unwrap();
        let (name, cuts, processes) = (name.to_owned(), self.cuts.subscribe(), self.processes.clone());
        let accept = async move {
            let mut links = JoinSet::new();
            while let Ok((caller, from)) = listener.accept().await {
                let (name, address, cuts, processes) = (name.clone(), address.clone(), cuts.clone(), processes.clone());
                while links.try_join_next().is_some() {}
                links.spawn(async move {
                    let callee = TcpStream::connect(address).await.ok()?;
                    let dialler = tokio::task::spawn_blocking(move || owner(from, &processes)).await.ok()?;
                    link([(caller, dialler.unwrap_or_default()), (callee, name)], cuts).await
                });
            }
        };
        block_on(async { self.relays.spawn(accept) });
        relay
    }

    /// Says which process the replica `name` now is.
    pub fn identify(&self, name: &str, pid: u32) {
        let mut processes = self.processes.lock().unwrap();
        processes.retain(|(known, _)| known != name);
        processes.push((name.into(), pid));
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

/// The replica that holds the socket at `address`. A client is none.
fn owner(address: SocketAddr, processes: &Mutex<Vec<(String, u32)>>) -> Option<String> {
    let (table, local) = (std::fs::read_to_string("/proc/net/tcp").ok()?, format!(":{:04X}", address.port()));
    let rows =
        table.lines().filter(|line| line.contains(&local)).map(|line| line.split_whitespace().collect::<Vec<_>>());
    let sockets: Vec<String> =
        rows.filter(|row| row[1].ends_with(&local)).map(|row| format!("socket:[{}]", row[9])).collect();
    let holds = |pid: u32| {
        let files = std::fs::read_dir(format!("/proc/{pid}/fd")).into_iter().flatten().flatten();
        files.filter_map(|file| file.path().read_link().ok()).any(|file| sockets.iter().any(|socket| file == *socket))
    };
    let processes = processes.lock().unwrap().clone();
    processes.into_iter().find(|(_, pid)| holds(*pid)).map(|(name, _)| name)
}
