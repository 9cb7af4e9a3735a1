//! Who belongs to a cluster, and the signed statements through which that changes.

mod change;
mod enrollment;
mod genesis;
mod proof;

use borsh::{BorshDeserialize, BorshSerialize};

pub use change::{Admission, Change, ChangeRequest, ChangeSet};
pub use enrollment::Enrollment;
pub use genesis::{ClusterGenesis, Genesis};
pub use proof::MembershipProof;

use crate::limits::{MAX_ADDRESS_BYTES, MAX_MEMBERS, MAX_NAME_BYTES, MIN_MEMBERS};
use crate::types::error::{at_most, ensure};
use crate::{ClusterId, Epoch, Invalid, PublicKey, Round, View, quorum};

/// The protocol by which a cluster orders its own batches.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Engine {
    /// Basic HotStuff: three phases, with votes sent to the leader.
    HotStuff,
    /// BFT-SMaRt: two phases, with votes sent to everyone.
    BftSmart,
}

/// One replica.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Member {
    /// Unique among the members of a cluster.
    pub name: String,
    pub key: PublicKey,
    /// The `host:port` at which replicas and clients reach the member.
    pub address: String,
}

impl Member {
    fn check(&self) -> Result<(), Invalid> {
        check_name(&self.name)?;
        at_most(self.address.len(), MAX_ADDRESS_BYTES, "an address's length")
    }
}

/// The rule for the name of a network, cluster, replica or client. It is part of execution, so it cannot change.
pub fn check_name(name: &str) -> Result<(), Invalid> {
    at_most(name.len(), MAX_NAME_BYTES, "a name's length")?;
    let plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    ensure(plain && !name.is_empty(), "a name consists of letters, digits, '-', '_' and '.'")
}

/// A key that left recently. The record is kept until every admission of that key has lapsed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Departure {
    pub key: PublicKey,
    /// The last epoch in which the key was a member.
    pub epoch: Epoch,
    /// The last round in which the key was a member.
    pub round: Round,
}

/// The members of one cluster during one epoch.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Membership {
    pub cluster: ClusterId,
    pub name: String,
    pub engine: Engine,
    pub epoch: Epoch,
    /// The members, in the order in which they lead.
    pub members: Vec<Member>,
    pub departed: Vec<Departure>,
}

impl Membership {
    /// The first epoch of a cluster.
    pub fn new(cluster: ClusterId, name: String, engine: Engine, members: Vec<Member>) -> Result<Self, Invalid> {
        let first = Self { cluster, name, engine, epoch: Epoch(0), members, departed: Vec::new() };
        first.check_first()?;
        Ok(first)
    }

    fn check_first(&self) -> Result<(), Invalid> {
        check_name(&self.name)?;
        ensure(self.epoch == Epoch(0) && self.departed.is_empty(), "a cluster starts in epoch 0")?;
        ensure(self.members.len() >= MIN_MEMBERS, "a cluster needs at least 4 replicas")?;
        at_most(self.members.len(), MAX_MEMBERS, "a cluster's size")?;
        for (index, member) in self.members.iter().enumerate() {
            member.check()?;
            let twin = self.members[..index].iter().any(|other| other.key == member.key || other.name == member.name);
            ensure(!twin, "two replicas of a cluster share a name or a key")?;
        }
        Ok(())
    }

    /// `f`: how many members may be Byzantine.
    pub fn faults(&self) -> usize {
        quorum::faults(self.members.len())
    }

    /// `q`: how many members make a certificate.
    pub fn quorum(&self) -> usize {
        quorum::quorum(self.members.len())
    }

    /// `f + 1`: the fewest members among whom at least one is correct.
    pub fn weak_quorum(&self) -> usize {
        quorum::weak_quorum(self.members.len())
    }

    /// The leader of `view`. The epoch and the view alone determine the leader, so a joiner needs to be told nothing.
    pub fn leader(&self, view: View) -> &Member {
        &self.members[(view.0 % self.members.len() as u64) as usize]
    }

    pub fn member(&self, key: PublicKey) -> Option<&Member> {
        self.members.iter().find(|member| member.key == key)
    }

    pub fn contains(&self, key: PublicKey) -> bool {
        self.member(key).is_some()
    }

    pub fn keys(&self) -> impl Iterator<Item = PublicKey> + '_ {
        self.members.iter().map(|member| member.key)
    }

    /// When `key` left, if it did recently.
    pub fn departure(&self, key: PublicKey) -> Option<&Departure> {
        self.departed.iter().find(|departure| departure.key == key)
    }

    /// `f + 1` members, of whom at least one is correct. Different values of `rotation` spread the load.
    pub(crate) fn weak_quorum_members(&self, rotation: u64) -> impl Iterator<Item = PublicKey> + '_ {
        (0..self.weak_quorum() as u64).map(move |offset| self.leader(View(rotation.wrapping_add(offset))).key)
    }
}
