//! What a client may believe. The client library and the simulator's clients share these rules.

mod read;
mod write;

pub use read::{Believed, ReadStep, ReadTally};
pub use write::WriteTally;
