//! Between a client and a replica.

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;

use super::{SyncRequest, SyncResponse};
use crate::authority::AuditLog;
use crate::{Bundle, BundleId, ChangeRequest, ClusterId, Digest, Epoch, Outcome, PublicKey, Round, Version};

/// From a client.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Request {
    /// Order this bundle, and tell me its outcome. A client sends it to the leader first, and to every member when
    /// the outcome is late; members then hold the leader to it.
    Submit(Bundle),
    /// Tell me the outcome of a bundle that I signed, and gave to another member.
    Await(BundleId),
    /// Read the state.
    Read(Read),
    /// Collect this leave (Algorithm 3).
    Change(ChangeRequest),
    /// Tell me what you hold.
    Ask(SyncRequest),
}

/// What to read.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Query {
    /// The application's answers to these queries, as a `Vec<Bytes>`.
    Application(Vec<Bytes>),
    /// The application's [estimate](crate::Application::estimate). The result is empty.
    Estimate(Bytes),
    /// The clusters and their members, as a [`Directory`](crate::Directory).
    Directory,
    /// The caller's own permission, as an `Option<Access>`. Open to any key.
    Access,
    /// The clients that have plain access to all keys, as a `Vec<Grant>`.
    Clients,
    /// From version 2. How many clusters may be lost, as a [`Survival`](crate::eras::Survival).
    Survival,
    /// From version 2. Answered like [`ReadTally::HIGH_ONLY`](crate::client::ReadTally::HIGH_ONLY). It gives the number
    /// of queries that other members evaluate, so that all members count the same reads.
    High(u32),
    /// From version 2. Who may do what.
    Authority(AuthorityQuery),
}

/// A question about the root, the regions or the clients.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum AuthorityQuery {
    /// The caller's own [`Powers`](crate::authority::Powers). Open to any key.
    Powers,
    /// Whether the approval with this id has been executed under the current root, as a `bool`. Open to any key.
    IsUsed(Digest),
    /// The regions' keys, as a `Vec` of [`Delegation`](crate::authority::Delegation).
    Regions,
    /// The proof of a cluster's region's key, as an `Option` of [`Mandate`](crate::authority::Mandate).
    Mandate(ClusterId),
    /// One client, as an `Option` of [`ClientEntry`](crate::authority::ClientEntry).
    Client(PublicKey),
    /// A page of the clients after this key, as a `Vec` of the same. The last page is empty.
    Clients(Option<PublicKey>),
    /// A page of the entries after this one, as an `Option` of a `Vec` of
    /// [`AuditEntry`](crate::authority::AuditEntry). It is `None` for a client that may read only some keys.
    Audit(Option<(AuditLog, u64)>),
}

impl Query {
    /// The first version that has this query.
    pub fn since(&self) -> Version {
        if matches!(self, Self::Survival | Self::High(_) | Self::Authority(_)) { Version::V2 } else { Version::V1 }
    }

    /// Whether it needs access to the application's data.
    pub fn is_for_data(&self) -> bool {
        matches!(self, Self::Application(_) | Self::High(_) | Self::Estimate(_))
    }

    /// Whether any key may ask it.
    pub(crate) fn is_open(&self) -> bool {
        matches!(self, Self::Access | Self::Authority(AuthorityQuery::Powers | AuthorityQuery::IsUsed(_)))
    }
}

/// At which round to read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum When {
    /// At the highest round that the replica has commit-voted for or knows to be certified.
    Linearizable,
    /// At the last executed round, once that is at least this one. A replica waits for five seconds at most,
    /// and then answers at the round that it has.
    AtLeast(Round),
    /// At this round, to line up with other members. A replica that no longer has it answers at its last.
    Exactly(Round),
    /// From version 2. Like `Linearizable`, but it trusts no clock, and so waits for a round trip to other clusters.
    Strict,
}

/// A read.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Read {
    /// Comes back in the reply. It must be new on this link, or an old reply could pass for a fresh one.
    pub nonce: u64,
    /// When.
    pub when: When,
    /// What.
    pub query: Query,
    /// Whether to send the result, or only its digest.
    pub full: bool,
}

/// One member's result.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Answered {
    /// The round that it was read at.
    pub round: Round,
    /// The highest round that the member had commit-voted for or knew to be certified when the read arrived, or
    /// when it replied if it has entered another epoch since. It is the highest number if the member vouches for none.
    pub high: Round,
    /// The digest of the result's bytes.
    pub digest: Digest,
    /// The result, if it was asked for.
    pub result: Option<Bytes>,
    /// The answer to [`Query::Estimate`].
    pub estimate: u64,
}

/// The reply to a read.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct ReadReply {
    /// The read's nonce.
    pub nonce: u64,
    /// The newest epoch of its cluster that the replica knows. A higher one than the client's is a reason to ask
    /// for the membership proof.
    pub epoch: Epoch,
    /// The result.
    pub answer: Result<Answered, Refusal>,
}

/// Why one replica does not serve a request. It proves nothing about what other replicas do with it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize, thiserror::Error)]
pub enum Refusal {
    /// A queue is full; back off and retry.
    #[error("the replica's queue is full")]
    Busy,
    /// The key is not admitted for this.
    #[error("the client key is not admitted for this")]
    Denied,
    /// The bundle's expiry round has passed, and its outcome is forgotten.
    #[error("the request has expired")]
    Expired,
    /// The bundle's expiry is further ahead than the network allows, or this replica is behind.
    #[error("the request's expiry is too far ahead")]
    Premature,
    /// The replica is not a member: it is still learning, or it has left.
    #[error("the replica is not a member")]
    NotMember,
    /// The replica's cluster was removed from the network.
    #[error("the cluster was removed from the network")]
    Removed,
    /// A backup is being loaded.
    #[error("the network is being restored from a backup")]
    Restoring,
    /// From version 2. The other clusters go on without this one, so ask one of them.
    #[error("the cluster is suspended")]
    Suspended,
    /// From version 2. More clusters are unreachable than the network can lose.
    #[error("the cluster cannot reach a majority of the network's clusters")]
    NoMajority,
}

/// To a client.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Reply {
    /// A bundle was executed.
    Executed {
        /// The bundle.
        ticket: BundleId,
        /// The round that executed it.
        round: Round,
        /// What came of it.
        outcome: Outcome,
        /// A hint: the newest epoch that the replica knows.
        epoch: Epoch,
        /// A hint: where to send the next bundle.
        leader: PublicKey,
    },
    /// A bundle was not taken.
    Refused {
        /// The bundle.
        ticket: BundleId,
        /// Why.
        refusal: Refusal,
        /// A hint: the newest epoch that the replica knows.
        epoch: Epoch,
    },
    /// A read was answered.
    Read(ReadReply),
    /// A join or leave is on this member's disk.
    Collected {
        /// The replica that joins or leaves.
        subject: PublicKey,
        /// The epoch in which the request counts.
        epoch: Epoch,
    },
    /// An [`SyncRequest`] was answered.
    Answer(SyncResponse),
}

impl Reply {
    /// The reply as a client of `version` can decode it.
    #[must_use]
    pub fn for_version(mut self, version: Version) -> Self {
        if let Self::Refused { refusal, .. } | Self::Read(ReadReply { answer: Err(refusal), .. }) = &mut self
            && version < Version::V2
            && matches!(refusal, Refusal::Suspended | Refusal::NoMajority)
        {
            *refusal = Refusal::Busy;
        }
        self
    }
}
