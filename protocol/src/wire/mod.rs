//! Everything that crosses a link. Links are authenticated, so no message names its sender.

mod client;
mod peer;
mod transfer;

pub use client::{Answered, Query, Read, ReadReply, Refusal, Reply, Request, When};
pub use peer::{Accusation, BftSmart, Brd, BrdReport, Consensus, Credential, HotStuff, Message, Prepared, StopData};
pub use transfer::{Answer, Ask, Beacon, Chunk, Manifest};

/// The version of a link whose ends have agreed on no later one. Every release speaks it.
pub const VERSION: u16 = 1;
