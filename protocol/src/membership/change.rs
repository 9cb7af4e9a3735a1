//! Joins and leaves, and the paper's `reconfigure` (Algorithm 10), which applies a delivered set of them.

use borsh::{BorshDeserialize, BorshSerialize};

use super::{Departure, Member, Membership};
use crate::authority::Mandate;
use crate::limits::{ADMISSION_EPOCHS, MAX_MEMBERS, MIN_MEMBERS};
use crate::types::crypto::Purpose;
use crate::types::error::ensure;
use crate::{ClusterId, Digest, Epoch, Invalid, NetworkId, PublicKey, Round, SecretKey, Signature};

/// The permission for a replica to follow a cluster, and then to join it, by the authority or by the region's key.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Admission {
    pub cluster: ClusterId,
    /// The cluster's epoch at the time of signing. The admission lapses [`ADMISSION_EPOCHS`] later.
    pub epoch: Epoch,
    pub member: Member,
    /// A member that leaves in the same step. This lets a cluster of 4 replace a lost disk under the same name.
    pub replaces: Option<PublicKey>,
    pub signature: Signature,
    /// The proof of the region's key, if that has signed. Only an [`Enrollment`](crate::Enrollment) carries it.
    #[borsh(skip)]
    pub mandate: Option<Box<Mandate>>,
}

impl Admission {
    /// Admits `member` to the cluster whose newest membership is `to`. A region's key has to add its mandate.
    pub fn sign(
        network: &NetworkId,
        signer: &SecretKey,
        to: &Membership,
        member: Member,
        replaces: Option<PublicKey>,
    ) -> Self {
        let signature = network.sign(signer, Purpose::Admission, &(to.cluster, to.epoch, &member, replaces));
        Self { cluster: to.cluster, epoch: to.epoch, member, replaces, signature, mandate: None }
    }

    /// Checks the member's name and address, and the signature of the first key or of the key of the mandate.
    pub fn verify(&self, network: &NetworkId) -> Result<(), Invalid> {
        self.verify_by(network, Mandate::signer(self.mandate.as_deref(), network, self.cluster)?)
    }

    pub(crate) fn verify_by(&self, network: &NetworkId, signer: PublicKey) -> Result<(), Invalid> {
        self.member.check()?;
        let statement = (self.cluster, self.epoch, &self.member, self.replaces);
        network.verify(signer, Purpose::Admission, &statement, &self.signature)
    }

    /// The admission as members get it. They know the region's key from their state.
    pub(crate) fn without_mandate(&self) -> Self {
        Self { mandate: None, member: self.member.clone(), ..*self }
    }

    /// The change that the admitted replica asks for.
    pub(crate) fn change(&self) -> Change {
        let admission = Box::new(self.without_mandate());
        if self.mandate.is_some() { Change::JoinByRegion(admission) } else { Change::Join(admission) }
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
    /// From version 2. Like `Join`, with an admission by the region's key.
    JoinByRegion(Box<Admission>),
    /// From version 2. Signed by the region's key.
    LeaveByRegion(PublicKey),
}

impl Change {
    /// The admission, if this is a join.
    pub(crate) fn admission(&self) -> Option<&Admission> {
        match self {
            Self::Join(admission) | Self::JoinByRegion(admission) => Some(admission),
            Self::Leave(_) | Self::LeaveByRegion(_) => None,
        }
    }

    fn subject(&self) -> PublicKey {
        match self {
            Self::Join(admission) | Self::JoinByRegion(admission) => admission.member.key,
            Self::Leave(key) | Self::LeaveByRegion(key) => *key,
        }
    }
}

/// A signed [`Change`]. A request counts in one epoch only, so it cannot be replayed. The sender signs a new request
/// in each epoch.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct ChangeRequest {
    pub cluster: ClusterId,
    pub epoch: Epoch,
    pub change: Change,
    /// By the key that [`Change`] names.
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
        self.change.subject()
    }

    pub(crate) fn verify_by(&self, network: &NetworkId, signer: PublicKey) -> Result<(), Invalid> {
        network.verify(signer, Purpose::Change, &(self.cluster, self.epoch, &self.change), &self.signature)
    }

    /// The checks that need no state, and that all who follow the cluster's members repeat. Only the members check who
    /// may admit replicas at the time, before they echo the request.
    pub(crate) fn verify(&self, network: &NetworkId, of: &Membership) -> Result<(), Invalid> {
        ensure((self.cluster, self.epoch) == (of.cluster, of.epoch), "a request is for another epoch")?;
        let by_subject = || self.verify_by(network, self.subject());
        match &self.change {
            Change::Join(admission) => admission.verify_by(network, network.authority).and_then(|()| by_subject()),
            Change::Leave(_) => self.verify_by(network, network.authority).or_else(|_| by_subject()),
            Change::JoinByRegion(admission) => admission.member.check().and_then(|()| by_subject()),
            Change::LeaveByRegion(_) => Ok(()),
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
        let (joins, leaves): (Vec<_>, Vec<_>) = valid.partition(|request| request.change.admission().is_some());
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
            Change::Join(admission) | Change::JoinByRegion(admission) => {
                let new = &admission.member;
                let staying = || self.members.iter().filter(|member| Some(member.key) != admission.replaces);
                admission.holds_in(self)
                    && !self.contains(new.key)
                    && staying().count() < MAX_MEMBERS
                    && staying().all(|member| member.name != new.name)
            }
            Change::Leave(key) | Change::LeaveByRegion(key) => self.contains(*key) && self.members.len() > MIN_MEMBERS,
        }
    }

    fn apply(&mut self, change: &Change, round: Round) -> bool {
        if !self.allows(change) {
            return false;
        }
        let joiner = change.admission().map(|admission| &admission.member);
        let leaver = change.admission().map_or(Some(change.subject()), |admission| admission.replaces);
        if let Some(key) = leaver.filter(|key| self.contains(*key)) {
            self.members.retain(|member| member.key != key);
            self.departed.push(Departure { key, epoch: self.epoch, round });
        }
        self.members.extend(joiner.cloned());
        true
    }
}
