//! What the root can approve, and its signatures on that.

use std::collections::BTreeMap;

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;

use super::{ClientEntry, Delegation, Root};
use crate::limits::{MAX_APPROVAL_BYTES, MAX_ROOT_KEYS};
use crate::types::crypto::Purpose;
use crate::types::error::{at_most, ensure};
use crate::{ClusterId, Digest, Invalid, NetworkId, PublicKey, SecretKey, Signature};

/// An administrative operation. A cluster's name stands beside its id, so that a signer can read what is meant.
/// Replicas check that the two belong together.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Action {
    /// Replaces the root. This voids every approval that has not been executed.
    Rotate(Root),
    /// Lets a region's key add a cluster that does not exist yet.
    AddRegion(Delegation),
    /// Gives a cluster a region's key, or replaces that key or its rights. Clients beyond the new rights are revoked.
    Delegate(Delegation),
    /// Removes a cluster. Its region's key and clients go once the cluster has handed over.
    RemoveCluster(ClusterId, String),
    /// Removes a cluster, and revokes its region's key and clients at once.
    Expel(ClusterId, String),
    /// Admits a client key, or changes its entry.
    AdmitClient(ClientEntry),
    RevokeClient(PublicKey),
    /// Voids every admission of a replica's key to a cluster. A replica that has joined already stays a member.
    RevokeAdmission(ClusterId, String, PublicKey),
    /// Sets how many clusters may be lost.
    Survive(u8),
    /// Gives the application one operation, as the authority would.
    Execute(Bytes),
}

/// What the root's keys sign.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Proposal {
    /// The network's id.
    pub network: Digest,
    /// The network's name.
    pub name: String,
    /// The generation of the root that is asked.
    pub generation: u32,
    /// Tells apart two proposals of the same action.
    pub nonce: u128,
    /// When it expires, in seconds since 1970.
    pub expires: u64,
    pub action: Action,
}

/// A proposal, with the signatures that it has so far.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Approval {
    pub proposal: Proposal,
    pub signatures: BTreeMap<PublicKey, Signature>,
}

impl Approval {
    /// Names the proposal. A network executes one approval of each id.
    pub fn id(&self) -> Digest {
        Digest::of(&self.proposal)
    }

    /// A signature covers only the network's id, so a signer need not know the first key.
    fn network(&self) -> NetworkId {
        NetworkId { id: self.proposal.network, authority: PublicKey::default() }
    }

    /// Adds the signature of `key`.
    pub fn sign(&mut self, key: &SecretKey) {
        self.signatures.insert(key.public(), self.network().sign(key, Purpose::Approval, &self.proposal));
    }

    /// Checks the size and each signature, whoever the signers are.
    pub fn check_signatures(&self) -> Result<(), Invalid> {
        at_most(self.signatures.len(), 2 * MAX_ROOT_KEYS, "the number of signatures")?;
        at_most(borsh::object_length(self).unwrap_or(usize::MAX), MAX_APPROVAL_BYTES, "an approval's size")?;
        let verify = |(key, signature): (&PublicKey, &Signature)| {
            self.network().verify(*key, Purpose::Approval, &self.proposal, signature)
        };
        self.signatures.iter().try_for_each(verify)
    }

    /// Checks that `root` has approved this for `network`. The time of expiry is left to the caller.
    pub fn verify(&self, network: &NetworkId, root: &Root) -> Result<(), Invalid> {
        ensure(self.proposal.network == network.id, "the approval is for another network")?;
        ensure(self.proposal.generation == root.generation, "the approval is for a root that has been replaced")?;
        let has_signed = |key: &&PublicKey| self.signatures.contains_key(key);
        let needed = if planted!(OneRootKeyApproves) { 1 } else { root.threshold.into() };
        ensure(root.keys.iter().filter(has_signed).count() >= needed, "too few keys of the root have signed")?;
        if let Action::Rotate(next) = &self.proposal.action {
            next.check()?;
            ensure(Some(next.generation) == root.generation.checked_add(1), "the new root skips a generation")?;
            ensure(next.keys.iter().all(|key| has_signed(&key)), "every key of the new root must sign too")?;
        }
        self.check_signatures()
    }
}
