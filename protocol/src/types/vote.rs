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
    /// HotStuff's COMMIT and BFT-SMaRt's ACCEPT. They share a phase so that any cluster can check any other.
    Commit,
    /// BRD's Echo.
    Echo,
    /// BRD's Ready.
    Ready,
    /// A complaint about another cluster.
    Accuse,
    /// From version 2. A vote on the fast path, where the votes of all members decide a batch.
    Fast,
}

/// One leader's attempt at one round of one cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub struct Slot {
    pub cluster: ClusterId,
    /// The epoch of the cluster's membership.
    pub epoch: Epoch,
    pub round: Round,
    pub view: View,
}

/// What a vote says.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub struct VoteData {
    pub slot: Slot,
    pub phase: Phase,
    /// The digest of the batch, of BRD's set or of the accused cluster's id, depending on the phase.
    pub digest: Digest,
}

/// Signed [`VoteData`]. The link that a vote arrives on names the signer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Vote {
    pub ballot: VoteData,
    pub signature: Signature,
}

impl Vote {
    pub fn sign(network: &NetworkId, key: &SecretKey, ballot: VoteData) -> Self {
        Self { ballot, signature: network.sign(key, Purpose::Vote, &ballot) }
    }
}
