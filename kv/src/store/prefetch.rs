//! Reads ahead what a command will read of single keys. Ranges are left out, since no budget applies here.

use hamava_protocol::storage::{State, StorageError};

use super::layout::{self, Record, Version};
use crate::{Command, KeyRange, Operation, Target, Txn};

/// A larger value is left to execution, whose budget counts it.
const MAX_VALUE_BYTES: usize = 64 << 10;

pub fn command(state: &dyn State, command: &Command) -> Result<(), StorageError> {
    match command {
        Command::Put(put) => key(state, &put.key, put.previous || put.value.is_none()),
        Command::Delete(delete) => range(state, &delete.keys, delete.previous),
        Command::Txn(txn) => transaction(state, txn),
        _ => Ok(()),
    }
}

fn transaction(state: &dyn State, txn: &Txn) -> Result<(), StorageError> {
    txn.compare.iter().try_for_each(|it| range(state, &it.keys, matches!(it.target, Target::Value(_))))?;
    txn.success.iter().try_for_each(|operation| match operation {
        Operation::Range(read) => range(state, &read.keys, true),
        Operation::Put(put) => key(state, &put.key, put.previous || put.value.is_none()),
        Operation::Delete(delete) => range(state, &delete.keys, delete.previous),
        Operation::Txn(nested) => transaction(state, nested),
    })
}

fn range(state: &dyn State, keys: &KeyRange, with_value: bool) -> Result<(), StorageError> {
    if keys.end.is_empty() { key(state, &keys.start, with_value) } else { Ok(()) }
}

fn key(state: &dyn State, key: &[u8], with_value: bool) -> Result<(), StorageError> {
    let version: Option<Version> = layout::get(state, &layout::index_key(key))?;
    let wanted = version.filter(|it| with_value && it.is_live() && it.size as usize <= MAX_VALUE_BYTES);
    wanted.map_or(Ok(()), |version| Record::read(state, version.at).map(drop))
}
