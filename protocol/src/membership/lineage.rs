//! How someone who trusts only the authority learns a cluster's members.

use borsh::{BorshDeserialize, BorshSerialize};

use super::{Admission, Charter, Genesis, Membership};
use crate::error::ensure;
use crate::{Invalid, Network, PublicKey, Seal};

/// A cluster's history of membership: its charter, then the seal of each round that ended an epoch.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Lineage {
    /// The network. The charter's signature covers its digest.
    pub genesis: Genesis,
    /// Epoch 0.
    pub charter: Charter,
    /// `changes[e]` ended epoch `e`.
    pub changes: Vec<Seal>,
}

impl Lineage {
    /// Checks the whole history against `authority`, and returns its newest membership.
    pub fn verify(&self, authority: PublicKey) -> Result<Membership, Invalid> {
        ensure(self.genesis.authority == authority, "the network has another authority")?;
        self.genesis.check()?;
        let network = self.genesis.network();
        self.charter.verify(&network)?;
        self.changes.iter().try_fold(self.charter.membership.clone(), |known, seal| known.follow(&network, seal))
    }
}

impl Membership {
    /// The next epoch, given the seal that ended this one.
    pub fn follow(&self, network: &Network, seal: &Seal) -> Result<Membership, Invalid> {
        seal.verify(network, self)?;
        seal.next_membership(network, self).ok_or(Invalid::Rule("a seal in a lineage changes no member"))
    }
}

/// All that a replica with a fresh key needs to take its place. Each part proves itself, so anyone may deliver it.
///
/// | The replica | `admission` | `sponsor` |
/// | --- | --- | --- |
/// | founds the network | | |
/// | joins a cluster | yes | |
/// | is in the charter of a cluster to be added | | yes |
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Enrollment {
    /// The replica's own cluster.
    pub lineage: Lineage,
    /// The permission to join it.
    pub admission: Option<Admission>,
    /// A running cluster to learn from until the replica's own is added.
    pub sponsor: Option<Lineage>,
}

impl Enrollment {
    /// Checks that `authority` gives the replica with `key` a place, and returns its cluster's newest membership.
    pub fn verify(&self, authority: PublicKey, key: PublicKey) -> Result<Membership, Invalid> {
        let membership = self.lineage.verify(authority)?;
        if let Some(sponsor) = &self.sponsor {
            ensure(sponsor.genesis == self.lineage.genesis, "the sponsor is of another network")?;
            sponsor.verify(authority)?;
        }
        if let Some(admission) = &self.admission {
            admission.verify(&self.lineage.genesis.network())?;
            let ours = admission.member.key == key && admission.cluster == membership.cluster;
            ensure(ours, "the admission is for another replica or cluster")?;
        } else {
            ensure(self.lineage.charter.membership.contains(key), "the charter does not name this replica")?;
            ensure(self.is_founder() || self.sponsor.is_some(), "a new cluster needs a sponsor")?;
        }
        Ok(membership)
    }

    /// Whether the replica starts from the empty state, and not from a snapshot.
    pub fn is_founder(&self) -> bool {
        self.admission.is_none() && self.lineage.genesis.clusters.contains(&self.lineage.charter.membership)
    }
}
