//! Everything that crosses a link. Links are authenticated, so no message names its sender.

mod check_ahead;
mod client;
mod peer;
mod sync;

pub use crate::compat::wire::*;
pub use client::{Answered, AuthorityQuery, Query, Read, ReadReply, Refusal, Reply, Request, When};
pub use peer::{
    BftSmart, Brd, BrdReport, ComplaintCertificate, Consensus, Credential, FastPath, FastReport, HotStuff, Message,
    Ping, Pong, Prepared, StopData,
};
pub use sync::{Chunk, Heartbeat, Manifest, SyncRequest, SyncResponse};

/// The version of a link whose ends have agreed on no later one. Every release speaks it.
pub const VERSION: u16 = 1;
