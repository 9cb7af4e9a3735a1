//! Asking a replica for what it holds. Laggards, learners and clients all use these.

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;

use crate::eras::Place;
use crate::{
    CertifiedBatch, ClusterId, CommitProof, Consent, Digest, Epoch, MembershipProof, Round, Schedule, Version, View,
};

/// Where a replica stands, in its own words. One heartbeat only says whom to ask for what is missing. Those of `f + 1`
/// members also count as votes in a view change, withdraw a complaint, and let a leaver stop.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Heartbeat {
    /// Its cluster.
    pub cluster: ClusterId,
    /// The epoch that it votes in, or else the newest of that cluster that it knows.
    pub epoch: Epoch,
    /// Its view in that epoch.
    pub view: View,
    /// The view that it votes to move to, if that is higher.
    pub wish: View,
    /// Its last executed round, or `None` while it has no state.
    pub executed: Option<Round>,
    /// The state digest at that round.
    pub digest: Digest,
    /// Its log holds the rounds after this one.
    pub floor: Round,
    /// For each cluster, the height of the last certified block that it holds.
    pub tips: Vec<(ClusterId, Round)>,
}

/// The table of contents of a snapshot: all replicated state after one round.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Manifest {
    /// The round.
    pub round: Round,
    /// The digest of each chunk's bytes.
    pub chunks: Vec<Digest>,
}

/// What the bytes of a snapshot chunk encode: keys with their values, ascending.
pub type Chunk = Vec<(Bytes, Bytes)>;

/// A question. The first three are open to any key; the others to replicas, learners and keys that take backups.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum SyncRequest {
    /// Where do you stand?
    Beacon,
    /// Which network and cluster are you of?
    Charter,
    /// Which commit proofs ended this epoch of your cluster, and the epochs after it?
    Changes(Epoch),
    /// Which batches of these clusters follow these rounds?
    Rounds(Vec<(ClusterId, Round)>),
    /// What is the snapshot of this round? It must be your last executed one, or have been so a moment ago.
    Manifest(Round),
    /// What is this chunk of the snapshot of this round?
    Chunk(Round, u32),
    /// From version 2, and open to any key. Which versions do you support and run?
    Versions,
    /// From version 2, and for the authority alone. Give up older releases, and consent to this version.
    Consent(Version),
    /// From version 2, in place of `Rounds` once eras are scheduled. Which blocks do I need?
    Blocks {
        /// How far I have executed. Of a cluster's blocks up to there, I need only the last.
        executed: Place,
        /// For each cluster, the newest epoch that I know and the height that I hold.
        tips: Vec<(ClusterId, Epoch, Round)>,
    },
}

/// An answer.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum SyncResponse {
    /// Where I stand.
    Beacon(Heartbeat),
    /// My cluster's membership proof, without its changes.
    Charter(Box<MembershipProof>),
    /// A page of commit proofs, in order. It is empty when I know no later epoch.
    Changes(Vec<CommitProof>),
    /// A page of batches, round by round.
    Rounds(Vec<CertifiedBatch>),
    /// I am still hashing the snapshot of this round. Ask again.
    Preparing(Round),
    /// The snapshot. Believe it when `f + 1` members give the same.
    Manifest(Manifest),
    /// The bytes of a [`Chunk`].
    Chunk(Round, u32, Bytes),
    /// I have no snapshot of this round, and will make none.
    NoSnapshot(Round),
    /// Your key may not ask this.
    Denied,
    /// The answer to [`SyncRequest::Versions`], and to a request for consent to a version that I do not support.
    Versions {
        /// The highest version that my release supports.
        supported: Version,
        /// What my state says, if I have one, and the last round that I executed.
        running: Option<(Schedule, Round)>,
    },
    /// My consent.
    Consent(Consent),
    /// A page of blocks, with the epoch changes that come before them and that the asker lacks.
    Blocks(Vec<CommitProof>, Vec<CertifiedBatch>),
}
