//! Why execution refuses a bundle, and how an outcome is stored.
//!
//! The stored outcome is part of the state digest. From version 2 it holds a code, so the text can be improved without
//! a new version. Version 1 stores the text, and its texts are therefore fixed.

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;

use crate::limits::{
    MAX_BUNDLE_OPERATIONS, MAX_CLIENTS, MAX_CLUSTERS, MAX_NAME_BYTES, MAX_REGION_CLIENTS, MAX_REVOKED_ADMISSIONS,
    MAX_ROTATIONS,
};
use crate::{Invalid, Outcome, Version};

/// The codes are stored, so this only grows at its end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize, thiserror::Error)]
pub(super) enum Rejection {
    #[error("the bundle's payload cannot be decoded")]
    Malformed,
    #[error("the network is being restored from a backup")]
    Restoring,
    #[error("a bundle holds at most {MAX_BUNDLE_OPERATIONS} operations")]
    TooManyOperations,
    #[error("a name consists of 1 to {MAX_NAME_BYTES} letters, digits, '-', '_' and '.'")]
    BadName,
    #[error("a network admits at most {MAX_CLIENTS} client keys")]
    TooManyClients,
    #[error("the cluster's charter is not signed by the key that adds it, or describes a cluster that cannot run")]
    BadCharter,
    #[error("the cluster was removed, and its id is never used again")]
    ClusterRetired,
    #[error("the network has a cluster of that name")]
    ClusterNameTaken,
    #[error("a replica belongs to another cluster")]
    ReplicaTaken,
    #[error("a network has at most {MAX_CLUSTERS} clusters")]
    TooManyClusters,
    #[error("the last cluster of a network cannot be removed")]
    LastCluster,
    #[error("no restore is under way")]
    NotRestoring,
    #[error("the network already holds data; restore into a new one")]
    NotEmpty,
    #[error("another backup is being restored")]
    OtherRestore,
    #[error("a switch of versions needs the consent of every member, and the last switch to be complete")]
    UpgradeNotAgreed,
    #[error("this needs an approval by the root")]
    NeedsRoot,
    #[error("the approval gives the network another name than it has")]
    OtherNetwork,
    #[error("the network has no such cluster or region")]
    UnknownCluster,
    #[error("the name or the rights are not valid")]
    BadRights,
    #[error("the client key belongs to another region, or to the root")]
    ForeignClient,
    #[error("the client would have a right or a key range that its region lacks")]
    BeyondRegion,
    #[error("a region admits at most {MAX_REGION_CLIENTS} client keys")]
    TooManyRegionClients,
    #[error("the key is another region's, or the network's first key")]
    RegionKeyTaken,
    #[error("a cluster remembers at most {MAX_REVOKED_ADMISSIONS} revoked admissions; replace its region's key")]
    TooManyRevocations,
    #[error("the root can be rotated at most {MAX_ROTATIONS} times")]
    TooManyRotations,
}

/// Done, or the cause of refusal.
pub(super) type Verdict = Result<(), Refused>;

pub(super) fn require(holds: bool, otherwise: Rejection) -> Verdict {
    holds.then_some(()).ok_or(otherwise.into())
}

/// A rejection, with the fault behind it if there is one. Version 1 stores the text of that fault.
pub(super) struct Refused(pub Rejection, pub Option<Invalid>);

impl From<Rejection> for Refused {
    fn from(rejection: Rejection) -> Self {
        Self(rejection, None)
    }
}

/// An [`Outcome`] in the store. The first three variants are encoded as that type's are.
#[derive(BorshSerialize, BorshDeserialize)]
pub(super) enum StoredOutcome {
    Applied(Vec<Bytes>),
    Denied,
    Text(String),
    Rejected(Rejection),
}

impl StoredOutcome {
    pub fn rejected(version: Version, refused: impl Into<Refused>) -> Self {
        match refused.into() {
            Refused(rejection, _) if version > Version::V1 => Self::Rejected(rejection),
            Refused(rejection, fault) => Self::Text(fault.map_or_else(|| rejection.to_string(), |it| it.to_string())),
        }
    }
}

impl From<StoredOutcome> for Outcome {
    fn from(stored: StoredOutcome) -> Self {
        match stored {
            StoredOutcome::Applied(results) => Self::Applied(results),
            StoredOutcome::Denied => Self::Denied,
            StoredOutcome::Text(cause) => Self::Rejected(cause),
            StoredOutcome::Rejected(rejection) => Self::Rejected(rejection.to_string()),
        }
    }
}
