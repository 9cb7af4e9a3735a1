//! Why the store refuses a command or a query.

use borsh::{BorshDeserialize, BorshSerialize};

use crate::Revision;
use crate::auth::{AuthError, Right};
use crate::limits::*;

/// A refusal. A command that is refused changes nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize, thiserror::Error)]
#[non_exhaustive]
pub enum KvError {
    /// The bytes are no command or query.
    #[error("the request cannot be decoded")]
    Malformed,
    /// Others in the same bundle or read used up the work or the result bytes that they share. Send it again;
    /// the first of a bundle or read never gets this.
    #[error("other requests in the same bundle used up its limits; send this one again")]
    Crowded,
    #[error("the key is empty")]
    EmptyKey,
    #[error("the key is longer than the limit of {MAX_KEY_BYTES} bytes")]
    KeyTooLarge,
    #[error("the value is larger than the limit of {MAX_VALUE_BYTES} bytes")]
    ValueTooLarge,
    /// The whole command is too large.
    #[error("the request is larger than the limit of {MAX_COMMAND_BYTES} bytes")]
    CommandTooLarge,
    /// A transaction is too long.
    #[error("the transaction is over the limit of {MAX_TXN_OPERATIONS} operations a list, or {MAX_TXN_TOTAL} in all")]
    TooManyOperations,
    /// Transactions nest too deeply.
    #[error("transactions nest deeper than the limit of {MAX_TXN_DEPTH}")]
    TooDeep,
    /// A transaction would put one key twice, or put and delete it.
    #[error("the transaction writes one key twice")]
    DuplicateKey,
    /// The answer is too large and cannot come in pages.
    #[error("the answer is larger than the limit of {MAX_ANSWER_BYTES} bytes; ask for fewer keys")]
    AnswerTooLarge,
    /// The request touches too much and cannot come in pages.
    #[error(
        "the request is over the limit of {MAX_WORK} units of work or {MAX_DELETED_KEYS} deleted keys; use a narrower range"
    )]
    TooMuchWork,
    /// A put wants to keep the value or lease of a key that does not exist.
    #[error("the key does not exist")]
    KeyNotFound,
    /// The revision is no longer kept.
    #[error("the revision was compacted; the oldest that is kept is {oldest}")]
    Compacted {
        /// The oldest revision that can be read or watched.
        oldest: Revision,
    },
    /// The revision does not exist yet.
    #[error("the revision is in the future")]
    FutureRevision,
    /// The store is full.
    #[error("the store has reached its quota of {quota} bytes; delete keys or raise the quota")]
    NoSpace {
        /// The quota in bytes.
        quota: u64,
    },
    /// The lease has ended or never began.
    #[error("the lease does not exist")]
    LeaseNotFound,
    /// The lease's id is taken.
    #[error("the lease already exists")]
    LeaseExists,
    /// The lease would live too long.
    #[error("the lease's time to live is over the limit of {MAX_LEASE_TTL} seconds")]
    LeaseTtlTooLarge,
    #[error("the store holds the limit of {MAX_LEASES} leases")]
    TooManyLeases,
    /// The lease has too many keys.
    #[error("the lease holds the limit of {MAX_LEASE_KEYS} keys")]
    LeaseFull,
    /// Only the authority may do this.
    #[error("only the authority's key may change the store's limits")]
    NotAuthority,
    /// A read holds too many queries. It gets this one result, and none of them is answered.
    #[error("the read holds more than the limit of {MAX_READ_QUERIES} queries")]
    TooManyQueries,
    /// The client key's rights do not allow the request.
    #[error("permission denied: the client key lacks {0}")]
    KeyLacks(Right),
    /// The user's roles do not allow the request.
    #[error("permission denied: the user lacks {0}")]
    UserLacks(Right),
    #[error(transparent)]
    Auth(AuthError),
}
