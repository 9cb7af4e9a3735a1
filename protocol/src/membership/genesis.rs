//! The statements that found a network and a cluster.

use borsh::{BorshDeserialize, BorshSerialize};

use super::{Membership, check_name};
use crate::limits::{MAX_CLUSTERS, MAX_WINDOW};
use crate::types::crypto::Purpose;
use crate::types::error::{at_most, ensure};
use crate::{ClusterId, Digest, Invalid, NetworkId, PublicKey, SecretKey, Signature, Version};

/// What a network is founded with. Its digest is the network's id, so the genesis never changes.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Genesis {
    /// The key that admits replicas, clusters and clients.
    pub authority: PublicKey,
    /// The network's name, for people.
    pub name: String,
    /// `W`: how many rounds a cluster may certify past its last executed round. 1 is the paper's lock step.
    pub window: u64,
    /// How many rounds ahead a bundle's expiry may lie, which bounds the table of results kept for retries.
    pub bundle_lifetime: u64,
    /// The founding clusters. Their random ids and fresh keys make the network's id unique.
    pub clusters: Vec<Membership>,
}

impl Genesis {
    /// The window of a network whose founder sets no window.
    pub const DEFAULT_WINDOW: u64 = 8;
    /// Over half a minute at the fastest pace of rounds that a cluster reaches.
    pub const DEFAULT_BUNDLE_LIFETIME: u64 = 1 << 16;

    pub fn network(&self) -> NetworkId {
        NetworkId { id: Digest::of(self), authority: self.authority }
    }

    /// The version that the network starts at.
    ///
    /// Clients of version 1 check this type byte for byte, so the type cannot gain a field. The id of the first cluster
    /// carries the version instead, as a hash that an id drawn in any other way does not match.
    pub fn version(&self) -> Version {
        let later = (Version::V2.0..=Version::LATEST.0).map(Version);
        let is_marked = |version: &Version| self.clusters.first().is_some_and(|it| it.cluster == self.mark(*version));
        later.into_iter().find(is_marked).unwrap_or(Version::V1)
    }

    /// Makes the network start at `version`. From version 2 on, this sets the id of the first cluster.
    #[must_use]
    pub fn starting_at(mut self, version: Version) -> Self {
        let id = self.mark(version);
        self.clusters.iter_mut().take(1).filter(|_| version > Version::V1).for_each(|first| first.cluster = id);
        self
    }

    fn mark(&self, version: Version) -> ClusterId {
        let first = self.clusters.first().map(|first| (&first.name, &first.members));
        let [a, b, c, d, e, f, g, h, ..] = Digest::of(&("hamava/founded-at", version, self.authority, first)).0;
        ClusterId(u64::from_le_bytes([a, b, c, d, e, f, g, h]))
    }

    /// Whether a network can run with these settings.
    pub fn check(&self) -> Result<(), Invalid> {
        check_name(&self.name)?;
        ensure((1..=MAX_WINDOW).contains(&self.window), "the window is between 1 and 64 rounds")?;
        ensure(self.bundle_lifetime >= 4 * self.window, "bundles live for at least four windows")?;
        ensure(!self.clusters.is_empty(), "a network needs a cluster")?;
        at_most(self.clusters.len(), MAX_CLUSTERS, "the number of clusters")?;
        for (index, cluster) in self.clusters.iter().enumerate() {
            cluster.check_first()?;
            let twin = self.clusters[..index].iter().any(|other| {
                other.cluster == cluster.cluster
                    || other.name == cluster.name
                    || other.keys().any(|key| cluster.contains(key))
            });
            ensure(!twin, "two clusters share a name, an id or a replica")?;
        }
        Ok(())
    }
}

/// The authority's statement of a cluster's first members.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct ClusterGenesis {
    /// The cluster in epoch 0.
    pub membership: Membership,
    /// The authority's signature.
    pub signature: Signature,
}

impl ClusterGenesis {
    /// Signs `membership` as the authority.
    pub fn sign(network: &NetworkId, authority: &SecretKey, membership: Membership) -> Self {
        Self { signature: network.sign(authority, Purpose::Charter, &membership), membership }
    }

    /// Checks that the authority signed the membership, and that such a cluster can run.
    pub fn verify(&self, network: &NetworkId) -> Result<(), Invalid> {
        self.membership.check_first()?;
        network.verify(network.authority, Purpose::Charter, &self.membership, &self.signature)
    }
}
