//! The Auth service.

use bytes::Bytes;
use prost::Message;

use super::ResponseHeader;

#[derive(Clone, PartialEq, Message)]
pub struct AuthenticateRequest {
    #[prost(string, tag = 1)]
    pub name: String,
    #[prost(string, tag = 2)]
    pub password: String,
}

#[derive(Clone, PartialEq, Message)]
pub struct AuthenticateResponse {
    #[prost(message, optional, tag = 1)]
    pub header: Option<ResponseHeader>,
    #[prost(string, tag = 2)]
    pub token: String,
}

#[derive(Clone, PartialEq, Message)]
pub struct AuthStatusResponse {
    #[prost(message, optional, tag = 1)]
    pub header: Option<ResponseHeader>,
    #[prost(bool, tag = 2)]
    pub enabled: bool,
    #[prost(uint64, tag = 3)]
    pub auth_revision: u64,
}

/// Each request that has only the name of a user or of a role.
#[derive(Clone, PartialEq, Message)]
pub struct Name {
    #[prost(string, tag = 1)]
    pub name: String,
}

/// `AuthUserGetResponse`, `AuthUserListResponse` and `AuthRoleListResponse`.
#[derive(Clone, PartialEq, Message)]
pub struct Names {
    #[prost(message, optional, tag = 1)]
    pub header: Option<ResponseHeader>,
    #[prost(string, repeated, tag = 2)]
    pub names: Vec<String>,
}

#[derive(Clone, PartialEq, Message)]
pub struct UserAddRequest {
    #[prost(string, tag = 1)]
    pub name: String,
    #[prost(string, tag = 2)]
    pub password: String,
    #[prost(message, optional, tag = 3)]
    pub options: Option<UserAddOptions>,
    #[prost(string, tag = 4)]
    pub hashed_password: String,
}

#[derive(Clone, PartialEq, Message)]
pub struct UserAddOptions {
    #[prost(bool, tag = 1)]
    pub no_password: bool,
}

#[derive(Clone, PartialEq, Message)]
pub struct UserChangePasswordRequest {
    #[prost(string, tag = 1)]
    pub name: String,
    #[prost(string, tag = 2)]
    pub password: String,
    #[prost(string, tag = 3)]
    pub hashed_password: String,
}

/// `AuthUserGrantRoleRequest` and `AuthUserRevokeRoleRequest`.
#[derive(Clone, PartialEq, Message)]
pub struct UserAndRole {
    #[prost(string, tag = 1)]
    pub user: String,
    #[prost(string, tag = 2)]
    pub role: String,
}

#[derive(Clone, PartialEq, Message)]
pub struct Permission {
    #[prost(int32, tag = 1)]
    pub kind: i32,
    #[prost(bytes = "bytes", tag = 2)]
    pub key: Bytes,
    #[prost(bytes = "bytes", tag = 3)]
    pub range_end: Bytes,
}

#[derive(Clone, PartialEq, Message)]
pub struct RoleGetResponse {
    #[prost(message, optional, tag = 1)]
    pub header: Option<ResponseHeader>,
    #[prost(message, repeated, tag = 2)]
    pub permissions: Vec<Permission>,
}

#[derive(Clone, PartialEq, Message)]
pub struct RoleGrantPermissionRequest {
    #[prost(string, tag = 1)]
    pub role: String,
    #[prost(message, optional, tag = 2)]
    pub permission: Option<Permission>,
}

#[derive(Clone, PartialEq, Message)]
pub struct RoleRevokePermissionRequest {
    #[prost(string, tag = 1)]
    pub role: String,
    #[prost(bytes = "bytes", tag = 2)]
    pub key: Bytes,
    #[prost(bytes = "bytes", tag = 3)]
    pub range_end: Bytes,
}
