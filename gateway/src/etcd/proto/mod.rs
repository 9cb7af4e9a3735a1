//! The messages of etcd's `rpc.proto`, `kv.proto` and `auth.proto` that the gateway uses, with their field numbers.
//! Declaring them here keeps `protoc` out of the build. Enumerations are plain numbers, which the conversions check.

mod auth;
mod cluster;
mod kv;
mod lease;
mod watch;

use prost::Message;

pub use self::auth::*;
pub use self::cluster::*;
pub use self::kv::*;
pub use self::lease::*;
pub use self::watch::*;

#[derive(Clone, Copy, PartialEq, Message)]
pub struct ResponseHeader {
    #[prost(uint64, tag = 1)]
    pub cluster_id: u64,
    #[prost(uint64, tag = 2)]
    pub member_id: u64,
    #[prost(int64, tag = 3)]
    pub revision: i64,
    #[prost(uint64, tag = 4)]
    pub raft_term: u64,
}

/// Each response that has no other field.
#[derive(Clone, PartialEq, Message)]
pub struct HeaderOnly {
    #[prost(message, optional, tag = 1)]
    pub header: Option<ResponseHeader>,
}

/// Each request whose fields make no difference.
#[derive(Clone, PartialEq, Message)]
pub struct Ignored {}
