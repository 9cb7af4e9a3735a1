//! Joins and leaves, and the paper's `reconfigure` (Algorithm 10), which applies a delivered set of them.

use borsh::{BorshDeserialize, BorshSerialize};

use super::{Departure, Member, Membership};
use crate::limits::{ADMISSION_EPOCHS, MAX_MEMBERS, MIN_MEMBERS};
use crate::types::crypto::Purpose;
use crate::types::error::ensure;
use crate::{ClusterId, Digest, Epoch, Invalid, NetworkId, PublicKey, Round, SecretKey, Signature};

/// The authority's permission for a replica to follow a cluster, and then to join it.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Admission {
    pub cluster: ClusterId,
    /// The cluster's epoch at the time of signing. The admission lapses [`ADMISSION_EPOCHS`] later.
    pub epoch: Epoch,
    pub member: Member,
    /// A member that leaves in the same step. This lets a cluster of 4 replace a lost disk under the same name.
    pub replaces: Option<PublicKey>,
    /// The authority's signature.
    pub signature: Signature,
}

impl Admission {
    /// Admits `member` to the cluster whose newest membership is `to`.
    pub fn sign(
        network: &NetworkId,
        authority: &SecretKey,
        to: &Membership,
        member: Member,
        replaces: Option<PublicKey>,
    ) -> Self {
        let signature = network.sign(authority, Purpose::Admission, &(to.cluster, to.epoch, &member, replaces));
        Self { cluster: to.cluster, epoch: to.epoch, member, replaces, signature }
    }

    /// Checks the member's name and address, and the authority's signature.
    pub fn verify(&self, network: &NetworkId) -> Result<(), Invalid> {
        self.member.check()?;
        let statement = (self.cluster, self.epoch, &self.member, self.replaces);
        network.verify(network.authority, Purpose::Admission, &statement, &self.signature)
    }

    /// Whether the admission is still valid in `membership`. A key that has left never returns.
    pub fn holds_in(&self, membership: &Membership) -> bool {
        self.cluster == membership.cluster
            && (self.epoch..self.epoch + ADMISSION_EPOCHS).contains(&membership.epoch)
            && membership.departure(self.member.key).is_none()
    }
}

/// A change to a cluster's members.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Change {
    /// Signed by the joiner, once it has caught up.
    Join(Box<Admission>),
    /// Signed by the leaver, or by the authority.
    Leave(PublicKey),
}

/// A signed [`Change`]. A request counts in one epoch only, so it cannot be replayed. The sender signs a new request
/// in each epoch.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct ChangeRequest {
    pub cluster: ClusterId,
    pub epoch: Epoch,
    pub change: Change,
    /// By the joiner, the leaver or the authority, as [`Change`] says.
    pub signature: Signature,
}

impl ChangeRequest {
    /// Asks for `change` to the membership `of`.
    pub fn sign(network: &NetworkId, signer: &SecretKey, of: &Membership, change: Change) -> Self {
        let signature = network.sign(signer, Purpose::Change, &(of.cluster, of.epoch, &change));
        Self { cluster: of.cluster, epoch: of.epoch, change, signature }
    }

    /// The replica that joins or leaves.
    pub fn subject(&self) -> PublicKey {
        match &self.change {
            Change::Join(admission) => admission.member.key,
            Change::Leave(key) => *key,
        }
    }

    pub(crate) fn verify(&self, network: &NetworkId, of: &Membership) -> Result<(), Invalid> {
        ensure((self.cluster, self.epoch) == (of.cluster, of.epoch), "a request is for another epoch")?;
        let statement = (self.cluster, self.epoch, &self.change);
        let signed_by = |key: PublicKey| network.verify(key, Purpose::Change, &statement, &self.signature);
        match &self.change {
            Change::Join(admission) => admission.verify(network).and_then(|()| signed_by(admission.member.key)),
            Change::Leave(key) => signed_by(network.authority).or_else(|_| signed_by(*key)),
        }
    }
}

/// What BRD delivers: the union of a quorum's collected requests.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct ChangeSet {
    /// The leader that formed the set. If it stays, it leads the next epoch too, so a change costs no election.
    pub lead: PublicKey,
    pub requests: Vec<ChangeRequest>,
}

impl ChangeSet {
    /// What BRD's votes are about.
    pub fn digest(&self) -> Digest {
        Digest::of(self)
    }
}

impl Membership {
    /// Algorithm 10, `reconfigure`: the membership after `set` was delivered in `round`, unless the set changes
    /// nothing.
    pub(crate) fn reconfigure(&self, network: &NetworkId, round: Round, set: &ChangeSet) -> Option<Membership> {
        let mut next = self.clone();
        let lead = next.keys().position(|key| key == set.lead).unwrap_or(0);
        next.members.rotate_left(lead);
        let valid = set.requests.iter().filter(|request| request.verify(network, self).is_ok());
        // Joins go first, so that they make room for leaves.
        let (joins, leaves): (Vec<_>, Vec<_>) = valid.partition(|request| matches!(request.change, Change::Join(_)));
        let mut changed = false;
        for request in joins.into_iter().chain(leaves) {
            changed |= next.apply(&request.change, round);
        }
        next.epoch = self.epoch.next();
        next.departed.retain(|departure| departure.epoch + ADMISSION_EPOCHS > next.epoch);
        changed.then_some(next)
    }

    /// Whether `change`, taken alone, would have an effect.
    pub fn allows(&self, change: &Change) -> bool {
        match change {
            Change::Join(admission) => {
                let new = &admission.member;
                let staying = || self.members.iter().filter(|member| Some(member.key) != admission.replaces);
                admission.holds_in(self)
                    && !self.contains(new.key)
                    && staying().count() < MAX_MEMBERS
                    && staying().all(|member| member.name != new.name)
            }
            Change::Leave(key) => self.contains(*key) && self.members.len() > MIN_MEMBERS,
        }
    }

    fn apply(&mut self, change: &Change, round: Round) -> bool {
        if !self.allows(change) {
            return false;
        }
        let leaver = match change {
            Change::Join(admission) => {
                self.members.push(admission.member.clone());
                admission.replaces
            }
            Change::Leave(key) => Some(*key),
        };
        if let Some(key) = leaver.filter(|key| self.contains(*key) && Some(*key) != joiner(change)) {
            self.members.retain(|member| member.key != key);
            self.departed.push(Departure { key, epoch: self.epoch, round });
        }
        true
    }
}

fn joiner(change: &Change) -> Option<PublicKey> {
    match change {
        Change::Join(admission) => Some(admission.member.key),
        Change::Leave(_) => None,
    }
}
