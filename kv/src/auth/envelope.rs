//! How a request names its actor, and how it says that it is about users.
//!
//! ```text
//! request: [ACTOR actor] ( command or query | AUTH auth-command or auth-query )
//! ```
//!
//! No command or query starts with either byte, so version 1 refuses both as malformed.

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;
use hamava_protocol::limits::MAX_USER_BYTES;

use super::{Actor, AuthCommand, AuthQuery};
use crate::KvError;

const ACTOR: u8 = 0x80;
const AUTH: u8 = 0x81;

/// The bytes inside an envelope.
pub(crate) enum Request<'a> {
    Data(&'a [u8]),
    Auth(&'a [u8]),
}

impl Actor {
    /// The bytes of `request`, sent on this actor's behalf.
    pub fn encode(&self, request: &impl BorshSerialize) -> Bytes {
        match self {
            Self::Key => hamava_protocol::codec::encode(request),
            _ => hamava_protocol::codec::encode(&(ACTOR, self, request)),
        }
        .into()
    }

    /// The same for a change to users or roles.
    pub fn encode_command(&self, command: &AuthCommand) -> Bytes {
        self.encode(&(AUTH, command))
    }

    /// The same for a question about users or roles.
    pub fn encode_query(&self, query: &AuthQuery) -> Bytes {
        self.encode(&(AUTH, query))
    }
}

pub(crate) fn open(mut bytes: &[u8]) -> Result<(Actor, Request<'_>), KvError> {
    let mut actor = Actor::Key;
    if let Some(rest) = bytes.strip_prefix(&[ACTOR]) {
        bytes = rest;
        actor = Actor::deserialize(&mut bytes).map_err(|_| KvError::Malformed)?;
    }
    if matches!(&actor, Actor::User { name, .. } if name.len() > MAX_USER_BYTES) {
        return Err(KvError::Malformed);
    }
    Ok((actor, bytes.strip_prefix(&[AUTH]).map_or(Request::Data(bytes), Request::Auth)))
}
