//! The table of links: who is connected, whom to dial, and where each output goes.
//!
//! The node's thread owns the table, so sending takes no lock. Each link has one task in the runtime.

mod connection;
mod dialer;
mod limits;
pub(crate) mod listener;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use hamava_net::{Connection, Identity, Kind};
use hamava_protocol::wire::Reply;
use hamava_protocol::{Caller, ConnectionId, NetworkId, Peer, PublicKey, Version};
use tokio::runtime::Handle;
use tokio::sync::{mpsc, watch};
use tokio::task::AbortHandle;
use tokio::time::Instant;

use self::connection::{ConnectionPolicy, ConnectionTask, Outgoing};
use self::dialer::Backoff;
pub(crate) use self::limits::Permit;
use self::limits::{PeerClass, SharedLimits};
use self::listener::oldest_of_largest_owner;
use crate::runtime::inbox::{Inbox, Input};

use crate::metrics::Metrics;

/// Both ends may dial at once, and a restarted replica leaves its old links behind.
const LINKS_PER_REPLICA: usize = 4;
/// A link that lasted this long was a success.
const STABLE_AFTER: Duration = Duration::from_secs(6);

/// Link numbers are never reused, so an event of an old link cannot be mistaken for that of a new link.
static NEXT_LINK: AtomicU64 = AtomicU64::new(0);

/// What the node knows about keys.
pub(crate) trait PeerDirectory {
    /// Where the replica with this key can be dialled.
    fn address_of(&self, key: PublicKey) -> Option<&str>;
    /// Whether the key has any place in the network.
    fn knows(&self, key: PublicKey) -> bool;
    /// The version that every replica must support, since the network has switched to it.
    fn required_version(&self) -> Version {
        Version::V1
    }
}

/// The members of other clusters, each with the delay to imitate.
pub(crate) type Remotes = HashMap<PublicKey, Duration>;

struct Entry {
    key: PublicKey,
    kind: Kind,
    policy: watch::Sender<ConnectionPolicy>,
    queue: mpsc::UnboundedSender<Outgoing>,
    /// The version that the ends agreed on, once they are connected.
    version: Arc<OnceLock<Version>>,
    since: Instant,
    task: AbortHandle,
}

impl Entry {
    fn is_connected(&self) -> bool {
        self.version.get().is_some()
    }

    fn class(&self) -> PeerClass {
        self.policy.borrow().limits.class
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// Where a new link's connection comes from.
enum Source {
    Accepted(Box<Connection>),
    Dialled(String),
}

/// All links of one replica. Dropping it closes them.
pub(crate) struct Transport {
    runtime: Handle,
    identity: Identity,
    network: NetworkId,
    inbox: Inbox,
    metrics: Arc<Metrics>,
    shared_limits: SharedLimits,
    /// Oldest first.
    entries: BTreeMap<ConnectionId, Entry>,
    /// The replica links of each key, oldest first.
    routes: HashMap<PublicKey, Vec<ConnectionId>>,
    /// Frames for replicas without a link, until the node can be asked for their addresses.
    unrouted: Vec<(PublicKey, Bytes)>,
    backoff: Backoff,
    remotes: Remotes,
    /// Client links that ended, until the node is told.
    hangups: Vec<ConnectionId>,
    outdated_logged: Option<Instant>,
}

impl Transport {
    pub fn new(
        runtime: Handle,
        (identity, network): (Identity, NetworkId),
        inbox: Inbox,
        metrics: Arc<Metrics>,
    ) -> Self {
        Self {
            runtime,
            identity,
            network,
            inbox,
            metrics,
            shared_limits: SharedLimits::new(),
            entries: BTreeMap::new(),
            routes: HashMap::new(),
            unrouted: Vec::new(),
            backoff: Backoff::default(),
            remotes: Remotes::new(),
            hangups: Vec::new(),
            outdated_logged: None,
        }
    }

    /// Takes a link that the other end opened.
    pub fn adopt(&mut self, connection: Box<Connection>, node: &impl PeerDirectory) {
        if connection.kind == Kind::Replica && connection.version < node.required_version() {
            return self.refuse_outdated(connection.peer, connection.version);
        }
        self.start(connection.peer, connection.kind, Source::Accepted(connection), node);
    }

    /// A replica that lacks the network's version would execute its rounds differently.
    fn refuse_outdated(&mut self, key: PublicKey, version: Version) {
        if self.outdated_logged.is_none_or(|logged| logged.elapsed() >= STABLE_AFTER) {
            self.outdated_logged = Some(Instant::now());
            tracing::warn!(?key, supports = version.0, "refused a replica whose release lacks the network's version");
        }
    }

    /// Whether the link is open. What a closed link had delivered is not worth handling.
    pub fn is_open(&self, link: ConnectionId) -> bool {
        self.entries.contains_key(&link)
    }

    /// Whether `link` is to a replica that has no other connected link.
    pub fn is_last_link(&self, link: ConnectionId) -> bool {
        let links =
            self.entries.get(&link).filter(|it| it.kind == Kind::Replica).and_then(|it| self.routes.get(&it.key));
        let is_connected = |other: &ConnectionId| self.entries.get(other).is_some_and(Entry::is_connected);
        links.is_some_and(|links| !links.iter().any(|other| *other != link && is_connected(other)))
    }

    /// Whether the replica is a member of another cluster.
    #[cfg(feature = "byzantine")]
    pub fn is_remote(&self, key: PublicKey) -> bool {
        self.remotes.contains_key(&key)
    }

    /// Queues a frame on the replica's newest live link. Without any link the frame waits for `dial`.
    pub fn send(&mut self, key: PublicKey, frame: Bytes) {
        let links = self.routes.get(&key).into_iter().flatten().filter_map(|link| self.entries.get(link));
        match links.max_by_key(|entry| entry.is_connected()) {
            Some(entry) => self.enqueue(entry, frame),
            None => self.unrouted.push((key, frame)),
        }
    }

    pub fn reply(&self, link: ConnectionId, reply: Reply) {
        if let Some(entry) = self.entries.get(&link) {
            let reply = reply.for_version(entry.version.get().copied().unwrap_or_default());
            self.enqueue(entry, hamava_protocol::codec::encode(&reply).into());
        }
    }

    /// Dials the replicas that frames wait for, and drops the frames of those without an address.
    pub fn dial(&mut self, node: &impl PeerDirectory) {
        for (key, frame) in std::mem::take(&mut self.unrouted) {
            if !self.routes.contains_key(&key) {
                let Some(address) = node.address_of(key) else { continue };
                self.start(key, Kind::Replica, Source::Dialled(address.into()), node);
            }
            self.send(key, frame);
        }
    }

    /// Closes a client's link, or all links of a replica.
    pub fn close(&mut self, peer: Peer) {
        let links = match peer {
            Peer::Replica(key) => self.routes.get(&key).cloned().unwrap_or_default(),
            Peer::Client(caller) => vec![caller.link],
        };
        links.into_iter().for_each(|link| self.remove(link, "it broke the protocol"));
    }

    /// Forgets a link, and closes it if it is still open.
    pub fn remove(&mut self, link: ConnectionId, why: &str) {
        let Some(entry) = self.entries.remove(&link) else { return };
        tracing::debug!(key = ?entry.key, why, "a link ended");
        if entry.kind == Kind::Client {
            return self.hangups.push(link);
        }
        let others = self.routes.entry(entry.key).or_default();
        others.retain(|other| *other != link);
        if others.is_empty() {
            self.routes.remove(&entry.key);
        }
        if entry.class() == PeerClass::Member {
            let was_stable = entry.is_connected() && entry.since.elapsed() >= STABLE_AFTER;
            self.backoff.on_closed(entry.key, was_stable, why);
        }
    }

    pub fn take_hangups(&mut self) -> Vec<ConnectionId> {
        std::mem::take(&mut self.hangups)
    }

    /// Brings all links up to date with what the node knows.
    pub fn review(&mut self, remotes: Remotes, node: &impl PeerDirectory) {
        self.remotes = remotes;
        let replicas = self.entries.iter().filter(|(_, entry)| entry.kind == Kind::Replica);
        let versions = replicas.filter_map(|(link, entry)| Some((*link, entry.key, *entry.version.get()?)));
        for (link, key, version) in versions.filter(|it| it.2 < node.required_version()).collect::<Vec<_>>() {
            self.refuse_outdated(key, version);
            self.remove(link, "its release lacks the network's version");
        }
        self.backoff.forget_former_members(node);
        for entry in self.entries.values() {
            let (current, class) = (entry.policy.borrow().clone(), classify(entry.key, entry.kind, node));
            let traffic = self.metrics.traffic(entry.kind, self.remotes.contains_key(&entry.key));
            if class != current.limits.class || !Arc::ptr_eq(traffic, &current.traffic) {
                entry.policy.send_replace(self.policy(entry.key, entry.kind, class));
            }
        }
        self.make_room();
    }

    /// Raises the limits of an unknown key if its last frame made the key known.
    pub fn review_link(&self, link: ConnectionId, node: &impl PeerDirectory) {
        let is_unknown = |entry: &&Entry| entry.class() == PeerClass::Unknown;
        if let Some(entry) = self.entries.get(&link).filter(is_unknown).filter(|entry| node.knows(entry.key)) {
            entry.policy.send_replace(self.policy(entry.key, entry.kind, classify(entry.key, entry.kind, node)));
        }
    }

    /// How many links are connected: of members, of other admitted keys, and of unknown keys.
    pub fn count_by_class(&self) -> [usize; 3] {
        let connected = || self.entries.values().filter(|entry| entry.is_connected());
        [PeerClass::Member, PeerClass::Admitted, PeerClass::Unknown]
            .map(|class| connected().filter(|entry| entry.class() == class).count())
    }

    fn enqueue(&self, entry: &Entry, frame: Bytes) {
        let policy = entry.policy.borrow();
        let Some(permit) = policy.limits.outgoing.try_take(frame.len()) else {
            return policy.traffic.dropped();
        };
        let delay = self.remotes.get(&entry.key).filter(|delay| entry.kind == Kind::Replica && !delay.is_zero());
        let due = delay.and_then(|delay| Instant::now().checked_add(*delay));
        // If the link has just ended, the frame is lost like any other on it.
        let _ = entry.queue.send(Outgoing { frame, due, _permit: permit });
    }

    fn policy(&self, key: PublicKey, kind: Kind, class: PeerClass) -> ConnectionPolicy {
        let sibling = self.entries.values().find(|entry| entry.key == key && entry.class() == class);
        let shared = sibling.map(|entry| entry.policy.borrow().limits.clone());
        ConnectionPolicy {
            limits: shared.unwrap_or_else(|| self.shared_limits.grant(class)),
            traffic: self.metrics.traffic(kind, self.remotes.contains_key(&key)).clone(),
        }
    }

    fn start(&mut self, key: PublicKey, kind: Kind, source: Source, node: &impl PeerDirectory) {
        let link = ConnectionId(NEXT_LINK.fetch_add(1, Ordering::Relaxed));
        let (policy, watched) = watch::channel(self.policy(key, kind, classify(key, kind, node)));
        let (queue, queued) = mpsc::unbounded_channel();
        let mut connection_task = ConnectionTask {
            caller: Caller { link, key },
            policy: watched,
            queue: queued,
            inbox: self.inbox.clone(),
            network: self.network,
        };
        let version = Arc::new(match &source {
            Source::Accepted(connection) => OnceLock::from(connection.version),
            Source::Dialled(_) => OnceLock::new(),
        });
        let (identity, agreed) = (self.identity.clone(), version.clone());
        let delay = self.backoff.delay(key);
        let task = self.runtime.spawn(async move {
            let connection = match source {
                Source::Accepted(connection) => Ok(*connection),
                Source::Dialled(address) => dialer::dial(&identity, &address, key, delay).await,
            };
            let reason = match connection {
                Ok(connection) => {
                    agreed.get_or_init(|| connection.version);
                    connection_task.run(connection).await
                }
                Err(reason) => reason,
            };
            connection_task.inbox.send(Input::Closed(link, key, reason));
        });
        let entry = Entry { key, kind, policy, queue, version, since: Instant::now(), task: task.abort_handle() };
        self.entries.insert(link, entry);
        if kind == Kind::Replica {
            let links = self.routes.entry(key).or_default();
            links.push(link);
            if let Some(oldest) = links.first().copied().filter(|_| links.len() > LINKS_PER_REPLICA) {
                self.remove(oldest, "the replica has newer links");
            }
        }
        self.make_room();
    }

    /// Where a class has too many links, the key with the most loses its oldest.
    fn make_room(&mut self) {
        for class in [PeerClass::Admitted, PeerClass::Unknown] {
            loop {
                let peers = || self.entries.iter().filter(|(_, entry)| entry.class() == class);
                if peers().count() <= class.links() {
                    break;
                }
                let index = oldest_of_largest_owner(peers().map(|(_, entry)| entry.key));
                let Some((link, _)) = index.and_then(|index| peers().nth(index)) else { break };
                self.remove(*link, "there are too many links");
                self.metrics.evicted_links.inc();
            }
        }
    }
}

fn classify(key: PublicKey, kind: Kind, node: &impl PeerDirectory) -> PeerClass {
    if kind == Kind::Replica && node.address_of(key).is_some() {
        PeerClass::Member
    } else if node.knows(key) {
        PeerClass::Admitted
    } else {
        PeerClass::Unknown
    }
}
