//! Decoding requests, and encoding results.

use borsh::BorshDeserialize;
use bytes::Bytes;
use hamava_protocol::codec;
use hamava_protocol::storage::StorageError;

use crate::limits::MAX_COMMAND_BYTES;
use crate::store::budget::Budget;
use crate::store::{Stop, separate};
use crate::{Command, KvError, Query};

pub fn decode<T: BorshDeserialize>(bytes: &[u8]) -> Result<T, KvError> {
    if bytes.len() > MAX_COMMAND_BYTES {
        return Err(KvError::CommandTooLarge);
    }
    borsh::from_slice(bytes)
        .map_err(|error| error.get_ref().and_then(|cause| cause.downcast_ref().copied()).unwrap_or(KvError::Malformed))
}

pub fn checked_command(bytes: &[u8]) -> Result<Command, KvError> {
    decode(bytes).and_then(|command: Command| command.check().map(|()| command))
}

pub fn checked_query(bytes: &[u8]) -> Result<Query, KvError> {
    decode(bytes).and_then(|query: Query| query.check().map(|()| query))
}

pub fn encode_result<T: borsh::BorshSerialize>(
    result: Result<T, Stop>,
    budget: &mut Budget,
) -> Result<Bytes, StorageError> {
    let result = separate(result)?;
    if result.is_err() {
        budget.discard_answer();
    }
    Ok(codec::encode(&result).into())
}
