//! The Cluster and Maintenance services, and gRPC's health service.

use prost::Message;

use super::ResponseHeader;

#[derive(Clone, PartialEq, Message)]
pub struct Member {
    #[prost(uint64, tag = 1)]
    pub id: u64,
    #[prost(string, tag = 2)]
    pub name: String,
    #[prost(string, repeated, tag = 4)]
    pub client_urls: Vec<String>,
}

#[derive(Clone, PartialEq, Message)]
pub struct MemberListResponse {
    #[prost(message, optional, tag = 1)]
    pub header: Option<ResponseHeader>,
    #[prost(message, repeated, tag = 2)]
    pub members: Vec<Member>,
}

#[derive(Clone, PartialEq, Message)]
pub struct StatusResponse {
    #[prost(message, optional, tag = 1)]
    pub header: Option<ResponseHeader>,
    #[prost(string, tag = 2)]
    pub version: String,
    #[prost(int64, tag = 3)]
    pub db_size: i64,
    #[prost(uint64, tag = 4)]
    pub leader: u64,
    #[prost(uint64, tag = 5)]
    pub raft_index: u64,
    #[prost(uint64, tag = 6)]
    pub raft_term: u64,
    #[prost(uint64, tag = 7)]
    pub raft_applied_index: u64,
    #[prost(string, repeated, tag = 8)]
    pub errors: Vec<String>,
    #[prost(int64, tag = 9)]
    pub db_size_in_use: i64,
    #[prost(string, tag = 11)]
    pub storage_version: String,
    #[prost(int64, tag = 12)]
    pub db_size_quota: i64,
}

#[derive(Clone, PartialEq, Message)]
pub struct AlarmRequest {
    #[prost(int32, tag = 1)]
    pub action: i32,
}

#[derive(Clone, PartialEq, Message)]
pub struct AlarmMember {
    #[prost(uint64, tag = 1)]
    pub member_id: u64,
    #[prost(int32, tag = 2)]
    pub alarm: i32,
}

#[derive(Clone, PartialEq, Message)]
pub struct AlarmResponse {
    #[prost(message, optional, tag = 1)]
    pub header: Option<ResponseHeader>,
    #[prost(message, repeated, tag = 2)]
    pub alarms: Vec<AlarmMember>,
}

#[derive(Clone, PartialEq, Message)]
pub struct HealthCheckResponse {
    #[prost(int32, tag = 1)]
    pub status: i32,
}
