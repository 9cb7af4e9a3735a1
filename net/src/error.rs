//! Why a link failed.

use std::io;

use hamava_protocol::{PublicKey, Version};

use crate::HANDSHAKE_TIMEOUT;

/// A link could not be made, or cannot be used any further.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The socket or TLS failed.
    #[error(transparent)]
    Io(#[from] io::Error),
    /// The other end was too slow.
    #[error("no handshake within {} s", HANDSHAKE_TIMEOUT.as_secs())]
    Timeout,
    /// Another key answers at the address.
    #[error("expected the key {expected}, but {found} answered")]
    WrongPeer {
        /// The key that was dialled.
        expected: PublicKey,
        /// The key that answered.
        found: PublicKey,
    },
    /// The other end completed TLS, but does not speak this protocol.
    #[error("the other end is not a Hamava process")]
    Foreign,
    /// The other end speaks this wire version.
    #[error("the other end speaks wire version {0}, and this process speaks 1 to {latest}", latest = Version::LATEST)]
    Version(u16),
    /// A frame is longer than allowed.
    #[error("a frame of {size} bytes is over the limit of {limit}")]
    Oversized {
        /// Its stated length.
        size: usize,
        /// The most that is allowed.
        limit: usize,
    },
}
