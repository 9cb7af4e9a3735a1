//! What is signed, sent or stored. Nothing here holds protocol state.

pub mod codec;
pub mod limits;
pub mod quorum;

pub(crate) mod admin;
pub(crate) mod batch;
pub(crate) mod bundle;
pub(crate) mod certificate;
pub(crate) mod crypto;
pub(crate) mod error;
pub(crate) mod ids;
mod verifier;
pub(crate) mod version;
pub(crate) mod vote;
