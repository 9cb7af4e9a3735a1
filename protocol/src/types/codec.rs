//! Borsh, which gives each value exactly one encoding, as signed and hashed bytes need.
//!
//! Variants are numbered by position, so an enum that is stored or sent only ever grows at its end.

use borsh::{BorshDeserialize, BorshSerialize};

use crate::Invalid;

/// The bytes of `value`.
pub fn encode<T: BorshSerialize + ?Sized>(value: &T) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(borsh::object_length(value).unwrap_or_default());
    encode_onto(&mut bytes, value);
    bytes
}

/// Appends the bytes of `value`.
pub(crate) fn encode_onto<T: BorshSerialize + ?Sized>(bytes: &mut Vec<u8>, value: &T) {
    value
        .serialize(bytes)
        .expect("writing to memory fails only past 2^32 items, and every collection is bounded far below");
}

/// The value that `bytes` encode, with nothing left over.
pub fn decode<T: BorshDeserialize>(bytes: &[u8]) -> Result<T, Invalid> {
    borsh::from_slice(bytes).map_err(|error| Invalid::Malformed(error.to_string()))
}
