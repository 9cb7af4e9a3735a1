//! The administrative operations of version 1. [`authority`](crate::authority) has those that came later.

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;

use crate::{ClusterGenesis, ClusterId, Digest, PublicKey};

/// What an admitted client may do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub enum Access {
    ReadOnly,
    ReadWrite,
}

/// An admitted client.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Grant {
    pub key: PublicKey,
    /// A label for people. The key alone identifies the client.
    pub name: String,
    pub access: Access,
}

/// An ordered operation of the authority. A region's key may sign the first three, for its own region.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum Admin {
    /// Admits a client key, or changes that key's access.
    AdmitClient(Grant),
    /// Withdraws a client key.
    RevokeClient(PublicKey),
    /// Adds a cluster, from one window after the round that executes this.
    AddCluster(ClusterGenesis),
    /// Removes a cluster, from one window after the round that executes this.
    RemoveCluster(ClusterId),
    /// Starts or resumes loading the backup with this digest into a network that no client has written to.
    /// Clients are refused until the restore is finished.
    BeginRestore(Digest),
    /// Loads raw entries of the application's state.
    Restore(Vec<(Bytes, Bytes)>),
    /// Opens a restored network to clients.
    FinishRestore,
}
