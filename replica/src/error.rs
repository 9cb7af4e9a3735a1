//! Why a replica did not start, or stopped.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;

use hamava_protocol::storage::StorageError;

/// Why a replica did not start, or stopped. Each message holds its cause.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// An option cannot be used.
    #[error("{option}: expected {expected}")]
    Option {
        /// Its name.
        option: &'static str,
        /// What would do.
        expected: &'static str,
    },
    /// An address cannot be bound.
    #[error("cannot listen for {purpose} on {address}: {cause}")]
    Listen {
        /// What it was for.
        purpose: &'static str,
        /// The address.
        address: SocketAddr,
        /// What the system said.
        cause: io::Error,
    },
    /// Another process holds the data directory.
    #[error("the data directory {} is locked: another replica is running on it", .0.display())]
    Locked(PathBuf),
    /// The data directory is not this replica's.
    #[error("the data directory {} {why}", path.display())]
    Foreign {
        /// The directory.
        path: PathBuf,
        /// Whose it is.
        why: String,
    },
    /// A read, write or sync failed.
    #[error(
        "the disk failed: {0}. Nothing that was acknowledged is lost: free space or repair the disk, and start again"
    )]
    Disk(String),
    /// Stored bytes are not what was written.
    #[error(
        "stored data is damaged: {0}. This replica may have forgotten its votes, so it must not run. Move its data \
         directory away, start it on an empty one, and admit its new key in place of the old one"
    )]
    Damaged(String),
    /// The system refused a thread, or the metrics could not be set up.
    #[error("cannot start: {0}")]
    Start(String),
    /// The protocol's thread panicked, which is a bug.
    #[error("the protocol's thread panicked")]
    Panicked,
}

impl From<StorageError> for Error {
    fn from(error: StorageError) -> Self {
        match error {
            StorageError::Io(cause) => Self::Disk(cause),
            StorageError::Damaged(cause) => Self::Damaged(cause),
        }
    }
}

impl From<prometheus::Error> for Error {
    fn from(error: prometheus::Error) -> Self {
        Self::Start(error.to_string())
    }
}
