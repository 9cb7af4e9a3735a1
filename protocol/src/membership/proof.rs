//! How someone who trusts only the first key learns a cluster's members.

use borsh::{BorshDeserialize, BorshSerialize};

use super::genesis::{read_with_mandate, write_with_mandate};
use super::{ClusterGenesis, Genesis, Membership};
use crate::types::error::ensure;
use crate::{CommitProof, Invalid, NetworkId, PublicKey};

/// A cluster's history of membership: its cluster genesis, then the commit proof of each round that ended an epoch.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct MembershipProof {
    /// The signature in `charter` covers the digest of this genesis.
    pub genesis: Genesis,
    /// Epoch 0.
    #[borsh(serialize_with = "write_with_mandate", deserialize_with = "read_with_mandate")]
    pub charter: ClusterGenesis,
    /// `changes[e]` ended epoch `e`.
    pub changes: Vec<CommitProof>,
}

impl MembershipProof {
    /// Checks the whole history against `authority`, and returns the newest membership.
    pub fn verify(&self, authority: PublicKey) -> Result<Membership, Invalid> {
        ensure(self.genesis.authority == authority, "the network has another authority")?;
        self.genesis.check()?;
        let network = self.genesis.network();
        self.charter.verify(&network)?;
        let first = &self.charter.membership;
        let is_founded_so = self.genesis.clusters.iter().all(|it| it.cluster != first.cluster || it == first);
        ensure(is_founded_so, "the network was founded with other members in this cluster")?;
        self.changes.iter().try_fold(self.charter.membership.clone(), |known, proof| known.follow(&network, proof))
    }
}

impl Membership {
    /// The next epoch, given the commit proof that ended this epoch.
    pub fn follow(&self, network: &NetworkId, proof: &CommitProof) -> Result<Membership, Invalid> {
        proof.verify(network, self)?;
        proof.next_membership(network, self).ok_or(Invalid::Rule("a proof of an epoch change changes no member"))
    }
}
