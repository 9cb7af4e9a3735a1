//! A region's key, and the proof that the root has given it a cluster.

use borsh::{BorshDeserialize, BorshSerialize};

use super::{Action, Approval, Rights, Root};
use crate::limits::MAX_ROTATIONS;
use crate::membership::check_name;
use crate::types::error::{at_most, ensure};
use crate::{ClusterId, Invalid, NetworkId, PublicKey};

/// What the root has given to a region's key.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Delegation {
    /// The cluster whose replicas the key admits and removes.
    pub cluster: ClusterId,
    /// That cluster's name.
    pub name: String,
    pub key: PublicKey,
    /// The most that the key may grant a client.
    pub rights: Rights,
}

impl Delegation {
    pub fn check(&self) -> Result<(), Invalid> {
        check_name(&self.name).and_then(|()| self.rights.check())
    }
}

/// The signed succession from the first key to a delegation. It cannot show that the delegation still holds. Members
/// check that against their state.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Mandate {
    /// The rotations that led to the root which approved `delegation`.
    pub rotations: Vec<Approval>,
    pub delegation: Approval,
}

impl Mandate {
    /// Follows the succession, and returns the delegation, which must be of `cluster`.
    pub fn verify(&self, network: &NetworkId, cluster: ClusterId) -> Result<&Delegation, Invalid> {
        at_most(self.rotations.len(), MAX_ROTATIONS as usize, "the number of rotations")?;
        let root = self.rotations.iter().try_fold(Root::first(network), |root, rotation| {
            rotation.verify(network, &root)?;
            match &rotation.proposal.action {
                Action::Rotate(next) => Ok(next.clone()),
                _ => Err(Invalid::Rule("a step of the succession is no rotation")),
            }
        })?;
        self.delegation.verify(network, &root)?;
        let (Action::AddRegion(delegation) | Action::Delegate(delegation)) = &self.delegation.proposal.action else {
            return Err(Invalid::Rule("a mandate ends in no delegation"));
        };
        ensure(delegation.cluster == cluster, "the mandate is for another cluster").map(|()| delegation)
    }

    /// The key that may sign for `cluster`: the one that `mandate` names, or else the first key.
    pub(crate) fn signer(
        mandate: Option<&Self>,
        network: &NetworkId,
        cluster: ClusterId,
    ) -> Result<PublicKey, Invalid> {
        mandate.map_or(Ok(network.authority), |mandate| Ok(mandate.verify(network, cluster)?.key))
    }
}
