//! A client's standing with its home cluster: who the members are, links to them, and what they have said.

mod carriers;
mod hearsay;
mod keeper;
mod latency;
mod link;
mod mailbox;
mod read;
mod write;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use hamava_net::Identity;
use hamava_protocol::{CommitProof, Invalid, Membership, NetworkId, PublicKey, Round};
use tokio::sync::watch;

pub(crate) use carriers::{Reads, Writes};
use hearsay::Hearsay;
use latency::Latency;
use link::Link;
use mailbox::Mailboxes;
pub(crate) use read::Freshness;

use crate::Config;
use crate::discovery::{Ancestry, Sighting};

/// Locks state that every critical section leaves whole, so that another thread's panic does not matter.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The members of the newest proven epoch, and the links to them that are up.
#[derive(Clone)]
struct Roster {
    members: Arc<Membership>,
    links: BTreeMap<PublicKey, Link>,
}

/// What a client's tasks share.
pub(crate) struct Session {
    pub config: Config,
    pub identity: Identity,
    pub network: NetworkId,
    bundle_lifetime: u64,
    ancestry: Mutex<Ancestry>,
    roster: watch::Sender<Arc<Roster>>,
    /// The seeds that turned out to be members. Behind a tunnel, they are the only addresses that work.
    aliases: Mutex<BTreeMap<PublicKey, String>>,
    /// Why the last link failed, for error messages.
    last_failure: Mutex<Option<String>>,
    hearsay: watch::Sender<Hearsay>,
    mailboxes: Mailboxes,
    latency: Latency,
    /// Numbers reads and links.
    counter: AtomicU64,
    /// The highest round that a result was proven for.
    pub proven: watch::Sender<Round>,
    /// Whether the key could write when that was last checked.
    may_write: AtomicBool,
}

impl Session {
    pub fn new(config: Config, identity: Identity, ancestry: Ancestry) -> Self {
        let roster = Roster { members: Arc::new(ancestry.newest().clone()), links: BTreeMap::new() };
        Self {
            config,
            identity,
            network: ancestry.network(),
            bundle_lifetime: ancestry.lineage().genesis.bundle_lifetime,
            ancestry: Mutex::new(ancestry),
            roster: watch::Sender::new(Arc::new(roster)),
            aliases: Mutex::default(),
            last_failure: Mutex::default(),
            hearsay: watch::Sender::default(),
            mailboxes: Mailboxes::default(),
            latency: Latency::default(),
            counter: AtomicU64::new(0),
            proven: watch::Sender::default(),
            may_write: AtomicBool::new(false),
        }
    }

    fn roster(&self) -> Arc<Roster> {
        self.roster.borrow().clone()
    }

    pub fn members(&self) -> Arc<Membership> {
        self.roster.borrow().members.clone()
    }

    pub fn ancestry(&self) -> Ancestry {
        lock(&self.ancestry).clone()
    }

    /// Whether links to a quorum of the members are up.
    pub fn is_connected(&self) -> bool {
        let roster = self.roster.borrow();
        roster.links.len() >= roster.members.quorum()
    }

    fn next_number(&self) -> u64 {
        self.counter.fetch_add(1, Ordering::Relaxed)
    }

    fn note_proven(&self, round: Round) {
        self.proven.send_if_modified(|highest| round > std::mem::replace(highest, round.max(*highest)));
    }

    /// Moves to the newest epoch that `seals` prove, and returns whether that is a new one.
    fn follow(&self, seals: impl IntoIterator<Item = CommitProof>) -> Result<bool, Invalid> {
        let mut ancestry = lock(&self.ancestry);
        let followed = ancestry.extend(seals);
        let newest = ancestry.newest();
        if newest.epoch > self.members().epoch {
            tracing::debug!(cluster = newest.name, epoch = newest.epoch.0, "the members changed");
            self.roster.send_modify(|roster| {
                let roster = Arc::make_mut(roster);
                roster.members = Arc::new(newest.clone());
                roster.links.retain(|key, _| newest.contains(*key));
            });
            lock(&self.aliases).retain(|key, _| newest.contains(*key));
        }
        followed
    }

    /// Takes in what seeds of the home cluster have proven.
    pub fn absorb(&self, sightings: Vec<Sighting>) {
        for Sighting { address, key, ancestry } in sightings {
            if self.follow(ancestry.lineage().changes.iter().cloned()).is_ok() && self.members().contains(key) {
                lock(&self.aliases).insert(key, address);
            }
        }
    }

    /// Why the cluster may not have answered.
    pub fn diagnosis(&self) -> String {
        let roster = self.roster();
        let (name, up, size) = (&roster.members.name, roster.links.len(), roster.members.members.len());
        if up >= roster.members.quorum() {
            let timeout = self.config.timeout;
            return format!(
                "cluster {name} gave no result within {timeout:?}; `hamava status` shows what it waits for"
            );
        }
        let cause = lock(&self.last_failure).as_ref().map(|cause| format!(" ({cause})")).unwrap_or_default();
        format!("{up} of the {size} replicas of cluster {name} can be reached{cause}")
    }
}
