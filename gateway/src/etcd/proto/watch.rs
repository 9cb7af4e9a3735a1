//! The Watch service.

use bytes::Bytes;
use prost::{Message, Oneof};

use super::{Ignored, KeyValue, ResponseHeader};

#[derive(Clone, PartialEq, Message)]
pub struct WatchRequest {
    #[prost(oneof = "WatchAction", tags = "1, 2, 3")]
    pub request: Option<WatchAction>,
}

#[derive(Clone, PartialEq, Oneof)]
pub enum WatchAction {
    #[prost(message, tag = 1)]
    Create(WatchCreateRequest),
    #[prost(message, tag = 2)]
    Cancel(WatchCancelRequest),
    #[prost(message, tag = 3)]
    Progress(Ignored),
}

#[derive(Clone, PartialEq, Message)]
pub struct WatchCreateRequest {
    #[prost(bytes = "bytes", tag = 1)]
    pub key: Bytes,
    #[prost(bytes = "bytes", tag = 2)]
    pub range_end: Bytes,
    #[prost(int64, tag = 3)]
    pub start_revision: i64,
    #[prost(bool, tag = 4)]
    pub progress_notify: bool,
    #[prost(int32, repeated, tag = 5)]
    pub filters: Vec<i32>,
    #[prost(bool, tag = 6)]
    pub prev_kv: bool,
    #[prost(int64, tag = 7)]
    pub watch_id: i64,
    #[prost(bool, tag = 8)]
    pub fragment: bool,
}

#[derive(Clone, PartialEq, Message)]
pub struct WatchCancelRequest {
    #[prost(int64, tag = 1)]
    pub watch_id: i64,
}

#[derive(Clone, PartialEq, Message)]
pub struct WatchResponse {
    #[prost(message, optional, tag = 1)]
    pub header: Option<ResponseHeader>,
    #[prost(int64, tag = 2)]
    pub watch_id: i64,
    #[prost(bool, tag = 3)]
    pub created: bool,
    #[prost(bool, tag = 4)]
    pub canceled: bool,
    #[prost(int64, tag = 5)]
    pub compact_revision: i64,
    #[prost(string, tag = 6)]
    pub cancel_reason: String,
    #[prost(bool, tag = 7)]
    pub fragment: bool,
    #[prost(message, repeated, tag = 11)]
    pub events: Vec<Event>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Event {
    #[prost(int32, tag = 1)]
    pub kind: i32,
    #[prost(message, optional, tag = 2)]
    pub kv: Option<KeyValue>,
    #[prost(message, optional, tag = 3)]
    pub prev_kv: Option<KeyValue>,
}
