//! Why a message was refused.

/// A fault in something that a peer or client sent, which no correct sender commits.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Invalid {
    /// The bytes are not an encoding of the expected type.
    #[error("malformed: {0}")]
    Malformed(String),
    /// Something is past a limit.
    #[error("{what} is over the limit of {limit}")]
    TooLarge {
        /// What was measured.
        what: &'static str,
        /// The most that is allowed.
        limit: usize,
    },
    /// A signature does not verify.
    #[error("wrong signature")]
    Signature,
    /// A certificate has repeated, unknown or too few signers, or certifies something else.
    #[error("bad certificate: {0}")]
    Certificate(&'static str),
    /// The content breaks a rule of the protocol.
    #[error("{0}")]
    Rule(&'static str),
}

impl Invalid {
    /// The kind of fault, from a fixed set that suits a metric label.
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Malformed(_) => "malformed",
            Self::TooLarge { .. } => "oversized",
            Self::Signature => "signature",
            Self::Certificate(_) => "certificate",
            Self::Rule(_) => "protocol",
        }
    }
}

pub(crate) fn ensure(holds: bool, rule: &'static str) -> Result<(), Invalid> {
    holds.then_some(()).ok_or(Invalid::Rule(rule))
}

pub(crate) fn at_most(size: usize, limit: usize, what: &'static str) -> Result<(), Invalid> {
    (size <= limit).then_some(()).ok_or(Invalid::TooLarge { what, limit })
}

/// Why an input was not handled: the sender's fault, which costs it the link, or our disk's, which stops us.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Failure {
    #[error(transparent)]
    Sender(#[from] Invalid),
    #[error(transparent)]
    Disk(#[from] crate::storage::StorageError),
}
