//! Signed votes.

use borsh::{BorshDeserialize, BorshSerialize};

use super::crypto::Purpose;
use crate::{ClusterId, Digest, Epoch, NetworkId, Round, SecretKey, Signature, View};

/// The step of a protocol that a vote belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub enum Phase {
    /// HotStuff's PREPARE and BFT-SMaRt's WRITE.
    Prepare,
    /// HotStuff's PRE-COMMIT.
    PreCommit,
    /// HotStuff's COMMIT and BFT-SMaRt's ACCEPT. Sharing it lets clusters with different engines check each other.
    Commit,
    /// BRD's Echo.
    Echo,
    /// BRD's Ready.
    Ready,
    /// A complaint about another cluster.
    Accuse,
}

/// One leader's attempt at one round of one cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub struct Slot {
    /// The cluster.
    pub cluster: ClusterId,
    /// The epoch of its membership.
    pub epoch: Epoch,
    /// The round.
    pub round: Round,
    /// The view.
    pub view: View,
}

/// What a vote says.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub struct VoteData {
    /// Where it is cast.
    pub slot: Slot,
    /// In which step.
    pub phase: Phase,
    /// For what.
    pub digest: Digest,
}

/// Signed [`VoteData`]. The link that it arrives on names the signer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Vote {
    /// What was signed.
    pub ballot: VoteData,
    /// The signature.
    pub signature: Signature,
}

impl Vote {
    /// Casts `ballot`.
    pub fn sign(network: &NetworkId, key: &SecretKey, ballot: VoteData) -> Self {
        Self { ballot, signature: network.sign(key, Purpose::Vote, &ballot) }
    }
}
