//! What a client may believe. The client library and the simulator's clients share these rules.

mod read;
mod write;

pub use crate::compat::client::*;
pub use read::{ProvenRead, ReadStep, ReadTally};
pub use write::WriteTally;
