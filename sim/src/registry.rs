//! The truth about who is who, which no single replica has.

use std::collections::{BTreeMap, BTreeSet};

use hamava_protocol::eras::{Era, Roster};
use hamava_protocol::{ClusterId, Epoch, Membership, PublicKey, Round};

use crate::HostId;

struct Identity {
    name: String,
    cluster: ClusterId,
    /// Twins are two hosts with one key.
    hosts: Vec<HostId>,
    byzantine: bool,
}

#[derive(Default)]
pub(crate) struct Registry {
    identities: BTreeMap<PublicKey, Identity>,
    memberships: BTreeMap<(ClusterId, Epoch), Membership>,
    /// The clusters that were founded or chartered, and are not being removed.
    pub open: Vec<ClusterId>,
    /// The clusters whose keys are all the adversary's.
    pub captured: BTreeSet<ClusterId>,
    /// The eras that a correct replica knows.
    pub rosters: BTreeMap<Era, Roster>,
    /// The highest round that a correct replica has executed.
    pub executed: Round,
}

impl Registry {
    pub fn add_host(&mut self, host: HostId, key: PublicKey, name: &str, cluster: ClusterId, byzantine: bool) {
        let identity = Identity { name: name.into(), cluster, hosts: Vec::new(), byzantine };
        self.identities.entry(key).or_insert(identity).hosts.push(host);
    }

    pub fn mark_byzantine(&mut self, key: PublicKey) {
        self.identities.entry(key).and_modify(|identity| identity.byzantine = true);
    }

    pub fn add_membership(&mut self, membership: Membership) {
        self.memberships.insert((membership.cluster, membership.epoch), membership);
    }

    pub fn name(&self, key: PublicKey) -> &str {
        self.identities.get(&key).map_or("a stranger", |identity| &identity.name)
    }

    pub fn hosts(&self, key: PublicKey) -> &[HostId] {
        self.identities.get(&key).map_or(&[], |identity| &identity.hosts)
    }

    pub fn cluster_of(&self, key: PublicKey) -> Option<ClusterId> {
        self.identities.get(&key).map(|identity| identity.cluster)
    }

    pub fn is_byzantine(&self, key: PublicKey) -> bool {
        self.identities.get(&key).is_some_and(|identity| identity.byzantine)
    }

    pub fn membership(&self, cluster: ClusterId, epoch: Epoch) -> Option<&Membership> {
        self.memberships.get(&(cluster, epoch))
    }

    /// The newest membership that a correct replica knows.
    pub fn newest(&self, cluster: ClusterId) -> &Membership {
        let newest = self.memberships.range((cluster, Epoch(0))..=(cluster, Epoch(u64::MAX))).next_back();
        newest.expect("every cluster has a charter").1
    }

    pub fn cluster_named(&self, name: &str) -> Option<ClusterId> {
        self.memberships.values().find(|membership| membership.name == name).map(|membership| membership.cluster)
    }
}
