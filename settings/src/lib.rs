//! A replica's settings, and the parsers of flags. The command line reads them, and the operator writes them.
//!
//! This crate is internal to the workspace. Programs use `hamava-client`.

pub mod parse;
pub mod wan;

mod fields;
mod replica;

pub use replica::ReplicaSettings;
