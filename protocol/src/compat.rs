//! The names of the first release. Programs that use them keep compiling.

pub(crate) mod root {
    // An alias cannot construct a tuple struct.
    pub use crate::ConnectionId as Link;

    /// The former name of [`VoteData`](crate::VoteData).
    #[deprecated(note = "use `VoteData`")]
    pub type Ballot = crate::VoteData;
    /// The former name of [`CertifiedBatch`](crate::CertifiedBatch).
    #[deprecated(note = "use `CertifiedBatch`")]
    pub type Certified = crate::CertifiedBatch;
    /// The former name of [`ClusterGenesis`](crate::ClusterGenesis).
    #[deprecated(note = "use `ClusterGenesis`")]
    pub type Charter = crate::ClusterGenesis;
    /// The former name of [`DeliveredChanges`](crate::DeliveredChanges).
    #[deprecated(note = "use `DeliveredChanges`")]
    pub type Delivered = crate::DeliveredChanges;
    /// The former name of [`BatchHeader`](crate::BatchHeader).
    #[deprecated(note = "use `BatchHeader`")]
    pub type Header = crate::BatchHeader;
    /// The former name of [`MembershipProof`](crate::MembershipProof).
    #[deprecated(note = "use `MembershipProof`")]
    pub type Lineage = crate::MembershipProof;
    /// The former name of [`NetworkId`](crate::NetworkId).
    #[deprecated(note = "use `NetworkId`")]
    pub type Network = crate::NetworkId;
    /// The former name of [`NodeParts`](crate::NodeParts).
    #[deprecated(note = "use `NodeParts`")]
    pub type Parts = crate::NodeParts;
    /// The former name of [`CommitProof`](crate::CommitProof).
    #[deprecated(note = "use `CommitProof`")]
    pub type Seal = crate::CommitProof;
    /// The former name of [`ClusterEntry`](crate::ClusterEntry).
    #[deprecated(note = "use `ClusterEntry`")]
    pub type Seat = crate::ClusterEntry;
    /// The former name of [`RestoreState`](crate::RestoreState).
    #[deprecated(note = "use `RestoreState`")]
    pub type Service = crate::RestoreState;
    /// The former name of [`BundleId`](crate::BundleId).
    #[deprecated(note = "use `BundleId`")]
    pub type Ticket = crate::BundleId;
    /// The former name of [`NoticeSender`](crate::NoticeSender).
    #[deprecated(note = "use `NoticeSender`")]
    pub type Witness = crate::NoticeSender;
}

pub(crate) mod client {
    /// The former name of [`ProvenRead`](crate::client::ProvenRead).
    #[deprecated(note = "use `ProvenRead`")]
    pub type Believed = crate::client::ProvenRead;
}

pub(crate) mod execution {
    /// The former name of [`Executor`](crate::execution::Executor).
    #[deprecated(note = "use `Executor`")]
    pub type Ledger = crate::execution::Executor;
    #[allow(deprecated)]
    pub use super::root::{Seat, Service};
}

pub(crate) mod storage {
    /// The former name of [`StateView`](crate::storage::StateView).
    #[deprecated(note = "use `StateView`")]
    pub type Frozen = crate::storage::StateView;
}

pub(crate) mod wire {
    /// The former name of [`ComplaintCertificate`](crate::wire::ComplaintCertificate).
    #[deprecated(note = "use `ComplaintCertificate`")]
    pub type Accusation = crate::wire::ComplaintCertificate;
    /// The former name of [`SyncResponse`](crate::wire::SyncResponse).
    #[deprecated(note = "use `SyncResponse`")]
    pub type Answer = crate::wire::SyncResponse;
    /// The former name of [`SyncRequest`](crate::wire::SyncRequest).
    #[deprecated(note = "use `SyncRequest`")]
    pub type Ask = crate::wire::SyncRequest;
    /// The former name of [`Heartbeat`](crate::wire::Heartbeat).
    #[deprecated(note = "use `Heartbeat`")]
    pub type Beacon = crate::wire::Heartbeat;
}

impl crate::Bundle {
    /// The former name of [`Bundle::id`](crate::Bundle::id).
    #[deprecated(note = "use `id`")]
    pub fn ticket(&self) -> crate::BundleId {
        self.id()
    }
}
