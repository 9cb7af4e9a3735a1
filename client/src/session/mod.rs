//! A client's session with one cluster: the members, the links to them, and the requests in flight.

mod connection;
mod hints;
mod latency;
mod pending;
mod read;
mod reconnect;
mod write;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use hamava_net::Identity;
use hamava_protocol::wire::{Refusal, SyncRequest};
use hamava_protocol::{ClusterId, CommitProof, Epoch, Invalid, Membership, NetworkId, PublicKey, Version};
use tokio::sync::watch;

use connection::Link;
use hints::LeaderHints;
use latency::Latency;
use pending::PendingRequests;
pub(crate) use read::Freshness;

use crate::Config;
use crate::discovery::{SeedReply, VerifiedMembership};

/// Locks state that every critical section leaves whole, so that another thread's panic does not matter.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The members of the newest proven epoch, and the links to them that are up.
#[derive(Clone)]
struct Connections {
    members: Arc<Membership>,
    links: BTreeMap<PublicKey, Link>,
}

/// What a client's tasks share.
pub(crate) struct Session {
    pub config: Config,
    pub identity: Identity,
    pub network: NetworkId,
    bundle_lifetime: u64,
    verified: Mutex<VerifiedMembership>,
    connections: watch::Sender<Arc<Connections>>,
    /// The seeds that turned out to be members. Behind a tunnel, they are the only addresses that work.
    aliases: Mutex<BTreeMap<PublicKey, String>>,
    /// Why the last link failed, for error messages.
    last_failure: Mutex<Option<String>>,
    hints: watch::Sender<LeaderHints>,
    pending: PendingRequests,
    latency: Latency,
    /// Numbers reads and links.
    counter: AtomicU64,
    /// Whether the client moves its calls elsewhere once this cluster is removed.
    fails_over: AtomicBool,
    /// Whether the key could write when that was last checked.
    may_write: AtomicBool,
}

impl Session {
    pub fn new(config: Config, identity: Identity, verified: VerifiedMembership) -> Self {
        let connections = Connections { members: Arc::new(verified.newest().clone()), links: BTreeMap::new() };
        let may_write = AtomicBool::new(identity.key() == verified.network().authority);
        Self {
            config,
            identity,
            network: verified.network(),
            bundle_lifetime: verified.proof().genesis.bundle_lifetime,
            verified: Mutex::new(verified),
            connections: watch::Sender::new(Arc::new(connections)),
            aliases: Mutex::default(),
            last_failure: Mutex::default(),
            hints: watch::Sender::default(),
            pending: PendingRequests::default(),
            latency: Latency::default(),
            counter: AtomicU64::new(0),
            fails_over: AtomicBool::new(false),
            may_write,
        }
    }

    fn connections(&self) -> Arc<Connections> {
        self.connections.borrow().clone()
    }

    pub fn members(&self) -> Arc<Membership> {
        self.connections.borrow().members.clone()
    }

    pub fn verified(&self) -> VerifiedMembership {
        lock(&self.verified).clone()
    }

    /// Whether links to a quorum of the members are up.
    pub fn is_connected(&self) -> bool {
        let connections = self.connections.borrow();
        connections.links.len() >= connections.members.quorum()
    }

    fn next_number(&self) -> u64 {
        self.counter.fetch_add(1, Ordering::Relaxed)
    }

    pub fn cluster(&self) -> ClusterId {
        self.connections.borrow().members.cluster
    }

    /// Whether a quorum of the members has been heard within `limit`.
    pub fn is_heard_within(&self, limit: Duration) -> bool {
        let members = self.members();
        self.hints.borrow().heard_within(&members, limit) >= members.quorum()
    }

    pub fn ask_for_heartbeats(&self) {
        self.connections().links.values().for_each(|link| link.ask(SyncRequest::Beacon));
    }

    /// Whether enough members can answer a question about eras.
    pub fn knows_of_eras(&self) -> bool {
        let connections = self.connections();
        let capable = connections.links.values().filter(|link| link.version >= Version::V2).count();
        capable >= connections.members.weak_quorum() || lock(&self.verified).proof().genesis.version() >= Version::V2
    }

    /// From now on, calls outlast the cluster's removal, since the client will move them.
    pub fn await_failover(&self) {
        self.fails_over.store(true, Ordering::Relaxed);
    }

    /// Whether `refusal` ends a call because the cluster is gone, and the client has no other.
    fn is_dead_end(&self, refusal: Refusal) -> bool {
        refusal == Refusal::Removed && !self.fails_over.load(Ordering::Relaxed)
    }

    pub async fn epoch_after(&self, epoch: Epoch) {
        let _open = self.connections.subscribe().wait_for(|it| it.members.epoch > epoch).await.is_ok();
    }

    /// Takes in a proof of this cluster's members that was found elsewhere.
    pub fn catch_up(&self, verified: &VerifiedMembership) {
        if verified.newest().epoch > self.members().epoch {
            let _verified_before = self.follow(verified.proof().changes.iter().cloned());
        }
    }

    /// Moves to the newest epoch that `commit_proofs` prove, and returns whether that is a new one.
    fn follow(&self, commit_proofs: impl IntoIterator<Item = CommitProof>) -> Result<bool, Invalid> {
        let mut verified = lock(&self.verified);
        let followed = verified.extend(commit_proofs);
        let newest = verified.newest();
        if newest.epoch > self.members().epoch {
            tracing::debug!(cluster = newest.name, epoch = newest.epoch.0, "the members changed");
            self.connections.send_modify(|connections| {
                let connections = Arc::make_mut(connections);
                connections.members = Arc::new(newest.clone());
                connections.links.retain(|key, _| newest.contains(*key));
            });
            lock(&self.aliases).retain(|key, _| newest.contains(*key));
        }
        followed
    }

    /// Takes in what seeds of this cluster have proven.
    pub fn absorb(&self, replies: Vec<SeedReply>) {
        for SeedReply { address, key, verified } in replies {
            if self.follow(verified.proof().changes.iter().cloned()).is_ok() && self.members().contains(key) {
                lock(&self.aliases).insert(key, address);
            }
        }
    }

    /// Why the cluster may not have answered.
    pub fn diagnosis(&self) -> String {
        let connections = self.connections();
        let (name, up, size) = (&connections.members.name, connections.links.len(), connections.members.members.len());
        if up >= connections.members.quorum() {
            let timeout = self.config.timeout;
            return format!(
                "cluster {name} gave no result within {timeout:?}; `hamava status` shows what it waits for"
            );
        }
        let cause = lock(&self.last_failure).as_ref().map(|cause| format!(" ({cause})")).unwrap_or_default();
        format!("{up} of the {size} replicas of cluster {name} can be reached{cause}")
    }
}
