//! The statements that found a network and a cluster.

use std::io;

use borsh::{BorshDeserialize, BorshSerialize};

use super::{Membership, check_name};
use crate::authority::Mandate;
use crate::limits::{MAX_CLUSTERS, MAX_WINDOW};
use crate::types::crypto::Purpose;
use crate::types::error::{at_most, ensure};
use crate::{ClusterId, Digest, Invalid, NetworkId, PublicKey, SecretKey, Signature, Version};

/// What a network is founded with. Its digest is the network's id, so the genesis never changes.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Genesis {
    /// The first key of the network's [`Root`](crate::authority::Root).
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

/// The statement of a cluster's first members, by the authority or by the region's key.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct ClusterGenesis {
    /// The cluster in epoch 0.
    pub membership: Membership,
    pub signature: Signature,
    /// The proof of the region's key, if that has signed. Only a [`MembershipProof`](crate::MembershipProof) carries it.
    #[borsh(skip)]
    pub mandate: Option<Box<Mandate>>,
}

impl ClusterGenesis {
    /// Signs `membership`. A region's key has to add its mandate.
    pub fn sign(network: &NetworkId, signer: &SecretKey, membership: Membership) -> Self {
        Self { signature: network.sign(signer, Purpose::Charter, &membership), membership, mandate: None }
    }

    /// Checks that the first key, or the key of the mandate, signed the membership, and that such a cluster can run.
    pub fn verify(&self, network: &NetworkId) -> Result<(), Invalid> {
        self.verify_by(network, Mandate::signer(self.mandate.as_deref(), network, self.membership.cluster)?)
    }

    pub(crate) fn verify_by(&self, network: &NetworkId, signer: PublicKey) -> Result<(), Invalid> {
        self.membership.check_first()?;
        network.verify(signer, Purpose::Charter, &self.membership, &self.signature)
    }
}

/// A signature that is valid for no key. In its place, it announces a mandate and the true signature.
const MANDATE_FOLLOWS: Signature = Signature([0; 64]);

/// Writes `genesis` with its mandate. Without one, these are the bytes of version 1.
pub(super) fn write_with_mandate(genesis: &ClusterGenesis, writer: &mut impl io::Write) -> io::Result<()> {
    match &genesis.mandate {
        Some(mandate) => (&genesis.membership, MANDATE_FOLLOWS, mandate, genesis.signature).serialize(writer),
        None => genesis.serialize(writer),
    }
}

pub(super) fn read_with_mandate(reader: &mut impl io::Read) -> io::Result<ClusterGenesis> {
    let mut genesis = ClusterGenesis::deserialize_reader(reader)?;
    if genesis.signature == MANDATE_FOLLOWS {
        let (mandate, signature) = BorshDeserialize::deserialize_reader(reader)?;
        (genesis.mandate, genesis.signature) = (Some(mandate), signature);
    }
    Ok(genesis)
}
