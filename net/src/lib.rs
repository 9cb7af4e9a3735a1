//! Authenticated links between Hamava's processes, and the small things that all its binaries share.
//!
//! A link is TLS 1.3 in which both ends present a raw Ed25519 key (RFC 7250), so there are no certificates to issue
//! or renew. The handshake also agrees on the highest version that both ends support, by ALPN. Each end then states
//! that version and its kind, and length-prefixed frames follow. A link proves which key is at
//! the other end. What that key may do is for the protocol to decide.
//!
//! This crate is internal to the workspace. Programs use `hamava-client`.

pub mod address;
pub mod cuts;
pub mod descriptors;
pub mod files;
pub mod keys;
pub mod logging;
pub mod status;
pub mod text;
pub mod yaml;

mod connection;
mod error;
mod frame;
mod identity;

pub use connection::{Connection, HANDSHAKE_TIMEOUT, Kind, Stream, accept, connect};
pub use error::Error;
pub use frame::{FrameReader, FrameWriter};
pub use identity::Identity;
