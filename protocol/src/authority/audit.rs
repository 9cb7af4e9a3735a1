//! The record of administrative operations.

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;

use super::Action;
use crate::{ClusterId, Digest, Member, PublicKey, Round};

/// Each log keeps only its newest entries. They are apart, so that no key can push out the entries of a higher one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub enum AuditLog {
    /// What the root or the authority did.
    Root,
    /// What a region's key did.
    Region(ClusterId),
    /// A cluster's joins and leaves.
    Members(ClusterId),
    /// What the application reported.
    Application,
}

/// An operation that took effect.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum AuditEvent {
    Action(Action),
    /// The cluster of this name was added, with these members.
    AddCluster(String, Vec<Member>),
    /// The backup with this digest was restored.
    Restore(Digest),
    /// A cluster's quorum certified a change of its members. The entry has no signers.
    Members {
        cluster: String,
        joined: Vec<Member>,
        left: Vec<Member>,
    },
    /// The application's own record. It is empty for an [`Action::Execute`] of which the application made none.
    Application(Bytes),
}

/// One entry of a log.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct AuditEntry {
    pub log: AuditLog,
    /// How many entries the log has had before this one.
    pub number: u64,
    /// The round that executed the operation.
    pub round: Round,
    /// How many entries that round made before this one.
    pub index: u32,
    pub signers: Vec<PublicKey>,
    pub event: AuditEvent,
}
