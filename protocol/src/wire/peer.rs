//! Between replicas.

use borsh::{BorshDeserialize, BorshSerialize};

use super::{Heartbeat, SyncRequest, SyncResponse};
use crate::eras::{Claim, Era};
use crate::{
    Admission, Batch, Bundle, Certificate, CertifiedBatch, ChangeRequest, ChangeSet, ClusterGenesis, ClusterId,
};
use crate::{CommitProof, Digest, Epoch, PublicKey, Round, Signature, Slot, View, Vote};

/// From one replica to another.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Message {
    /// A step of local ordering or of BRD, in this slot.
    Consensus(Slot, Consensus),
    /// A bundle that waits to be ordered. An overdue one goes to all members, and to the front of the leader's queue.
    Forward {
        /// The bundle.
        bundle: Bundle,
        /// Whether it has waited too long.
        overdue: bool,
    },
    /// The paper's `Inter`: a certified batch for another cluster, whose receiver passes it on.
    Inter(CertifiedBatch),
    /// The paper's `Local`: a certified batch, passed on.
    Local(CertifiedBatch),
    /// The paper's `LComplaint`: a vote that this cluster's batch is late.
    LocalComplaint(ClusterId, Vote),
    /// The paper's `RComplaint`, to the accused cluster, whose receiver passes it on.
    RemoteComplaint(ComplaintCertificate),
    /// The paper's `Complaint`: a remote complaint, passed on.
    Complaint(ComplaintCertificate),
    /// The paper's `RequestJoin` and `RequestLeave`.
    Change(ChangeRequest),
    /// The paper's `Ack`: your request is on my disk for this epoch.
    Collected(Epoch),
    /// Where I stand. It also carries the sender's vote in leader election.
    Beacon(Heartbeat),
    /// I am a learner, and here is my permission. The answer is a heartbeat.
    Follow(Box<Credential>),
    /// A question.
    Ask(SyncRequest),
    /// Its answer.
    Answer(SyncResponse),
    /// From version 2. Sync your log, and send this nonce back.
    Probe(u64),
    /// From version 2. The answer to a probe.
    ProbeAnswer(u64),
    /// From version 2. My cluster has certified this round, so its leader should have sent it to you.
    Announce(Round),
    /// From version 2. For a while, send me this cluster's batches as you get them.
    Subscribe(ClusterId),
    /// From version 2. Stop that.
    Unsubscribe(ClusterId),
    /// From version 2, to the members of other clusters. Are you there, and is this era still open?
    Ping(Box<Ping>),
    /// From version 2. The answer to a ping.
    Pong(Box<Pong>),
    /// From version 2, within a cluster. These are all my reasons to end this era.
    Claims(Era, Vec<Claim>),
    /// From version 2. I lead this view, and am about to stop.
    Resign(Epoch, View),
    /// From version 2. Digests of what this cluster has decided, as I hold it, from this height on.
    Chain(ClusterId, Round, Vec<Digest>),
    /// From version 2. My commit proof for a height at which your chain differs.
    Conflict(Box<CommitProof>),
    /// From version 2. Two commit proofs for one height, with different decisions.
    Fork(Box<[CommitProof; 2]>),
}

/// A request for a read lease, which also shows whether the receiver is up.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Ping {
    /// How often the sender has started, and the number of the ping since.
    pub nonce: (u64, u64),
    /// The era that the lease is for.
    pub era: Era,
    /// Where the sender stands.
    pub heartbeat: Heartbeat,
}

/// The answer to a [`Ping`].
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Pong {
    /// The ping's nonce.
    pub nonce: (u64, u64),
    /// Whether the sender's cluster has sealed neither the ping's era nor a later one.
    pub grants: bool,
    /// How many milliseconds ago the sender last heard each other cluster.
    pub heard: Vec<(ClusterId, u32)>,
    /// Where the sender stands. A grant counts in this epoch.
    pub heartbeat: Heartbeat,
}

/// A learner's permission to copy the state.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Credential {
    /// It is to join the cluster.
    Admission(Admission),
    /// It belongs to a cluster that is to be added.
    Charter(ClusterGenesis),
}

/// A quorum's complaint that another cluster's batch is late.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct ComplaintCertificate {
    /// The votes. Their round is the missing one, and their digest names the accused cluster.
    pub votes: Certificate,
    /// The accuser's latest epoch changes, which the accused may not have seen.
    pub changes: Vec<CommitProof>,
}

/// The protocols that complete a cluster's round.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Consensus {
    /// Local ordering by HotStuff.
    HotStuff(HotStuff),
    /// Local ordering by BFT-SMaRt.
    BftSmart(BftSmart),
    /// Byzantine Reliable Dissemination.
    Brd(Brd),
    /// From version 2. Local ordering in one phase, while every member answers.
    FastPath(FastPath),
}

impl Consensus {
    /// The batch that this message proposes without a certificate for it.
    pub(crate) fn fresh_proposal(&self) -> Option<&Batch> {
        match self {
            Self::HotStuff(HotStuff::Prepare(batch, None)) | Self::FastPath(FastPath::Propose(batch)) => Some(batch),
            Self::BftSmart(BftSmart::Propose(batch, sync)) if sync.iter().all(|it| it.written.is_none()) => Some(batch),
            _ => None,
        }
    }
}

/// The fast path, which runs ahead of either engine.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum FastPath {
    /// The leader's batch.
    Propose(Batch),
    /// A fast vote, to the leader.
    Vote(Vote),
    /// The fast votes of all members.
    Decide(Certificate),
    /// To a new leader: the sender's report, with the batch that the report names.
    Report(Box<FastReport>, Option<Batch>),
    /// From a new leader: the reports of a quorum.
    Release(Vec<FastReport>),
    /// From the leader: a vote is late, so go on with the engine.
    FallBack,
}

/// One member's signed account, on entering a view, of its fast vote in the open round.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct FastReport {
    /// The member.
    pub signer: PublicKey,
    /// The batch that its fast vote locks it on.
    pub locked: Option<Digest>,
    /// Its signature over the new slot and that digest.
    pub signature: Signature,
}

/// A batch that a quorum voted for in the first phase, so that it may have been decided.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Prepared {
    /// The votes.
    pub certificate: Certificate,
    /// The batch.
    pub batch: Batch,
}

/// Basic HotStuff.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum HotStuff {
    /// NEW-VIEW, to the leader: the sender's highest prepared batch of this round.
    NewView(Option<Prepared>),
    /// PREPARE: the leader's batch, with the certificate that justifies proposing it again.
    Prepare(Batch, Option<Certificate>),
    /// A vote in any phase, to the leader.
    Vote(Vote),
    /// PRE-COMMIT, COMMIT or DECIDE: the leader's certificate of the phase before.
    Quorum(Certificate),
}

/// One member's signed account, on entering a view, of the round that it is in.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct StopData {
    /// The member.
    pub signer: PublicKey,
    /// Its open round, and the new view.
    pub slot: Slot,
    /// Its highest WRITE certificate of that round.
    pub written: Option<Certificate>,
    /// Its signature over the slot and what the certificate says.
    pub signature: Signature,
}

/// BFT-SMaRt. Its STOP is the vote of leader election.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum BftSmart {
    /// PROPOSE. In the first round of a view it carries SYNC: the STOPDATA of a quorum.
    Propose(Batch, Vec<StopData>),
    /// WRITE or ACCEPT, to everyone.
    Vote(Vote),
    /// STOPDATA, to the new leader, with the batch that its certificate is for.
    StopData(Box<StopData>, Option<Batch>),
}

/// One member's signed contribution to BRD in one slot.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct BrdReport {
    /// The member.
    pub signer: PublicKey,
    /// The requests that it has collected.
    pub requests: Vec<ChangeRequest>,
    /// The votes that attest its `valid` set: a quorum's Echo, or `f + 1` Ready.
    pub valid: Option<Certificate>,
    /// Its signature over the slot, the requests and what those votes say.
    pub signature: Signature,
}

/// Byzantine Reliable Dissemination.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Brd {
    /// The paper's `<m, ts>` and `Valid`, to the leader, with the set that the report attests.
    Report(Box<BrdReport>, Option<ChangeSet>),
    /// The paper's `Agg`: the leader's set, with the quorum of reports that it follows from.
    Aggregate(ChangeSet, Vec<BrdReport>),
    /// Echo or Ready, to everyone.
    Vote(Vote),
}
