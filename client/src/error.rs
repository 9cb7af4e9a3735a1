//! Why a call failed, and what that says about its effect.

use hamava_kv::KvError;

/// A call failed. After any variant but [`Unknown`](Self::Unknown) it has had no effect, and never will.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Too many calls are waiting. Back off and retry.
    #[error("overloaded, so not applied: {0}")]
    Overloaded(String),
    /// The cluster did not answer in time, or does not serve. Retry later.
    #[error("unavailable, so not applied: {0}")]
    Unavailable(String),
    /// The write was sent, and its outcome was not proven in time. It may have taken effect, or still do so.
    #[error("the outcome is unknown: {0}")]
    Unknown(String),
    /// The client's key is not admitted, or may only read.
    #[error("the client key is not admitted for this")]
    Denied,
    /// The store refused the request.
    #[error(transparent)]
    Store(#[from] KvError),
    /// The network or a replica refused the request. Any write can get this, for instance during a restore.
    #[error("{0}")]
    Rejected(String),
    /// The settings are wrong, or do not fit the network that was found. A retry will not help.
    #[error("{0}")]
    Config(String),
}

impl Error {
    /// Whether the cause may pass by itself. After [`Unknown`](Self::Unknown), repeat only what may happen twice.
    pub fn is_transient(&self) -> bool {
        matches!(self, Self::Overloaded(_) | Self::Unavailable(_) | Self::Unknown(_))
    }

    /// A correct member vouched for a read's result, so a result that cannot be decoded is from another version.
    pub(crate) fn unreadable_answer() -> Self {
        Self::Config("this client cannot decode the cluster's answer; upgrade it".into())
    }

    /// The same for a write, which has been executed by then.
    pub(crate) fn unreadable_outcome() -> Self {
        Self::Unknown("the write was executed, but this client cannot decode its result; upgrade it".into())
    }
}
