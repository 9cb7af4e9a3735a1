//! The file that says whose data directory this is, and which releases may open it.

use std::path::PathBuf;

use bytes::Bytes;
use hamava_net::status::as_text;
use hamava_protocol::storage::{Log, Position, StorageError};
use hamava_protocol::{PublicKey, Version};
use serde::{Deserialize, Serialize};

use crate::storage::data_dir::{missing, read_json, write_json};
use crate::storage::wal::DiskLog;

pub(crate) const LABEL: &str = "replica.json";

/// This file is written last, so until it exists nobody has seen the key.
#[derive(Serialize, Deserialize)]
pub(crate) struct Label {
    /// The version that a release must support to open the directory. It rises when the network switches, and not
    /// when a newer release starts, so that a replica can be rolled back until then.
    pub format: u16,
    pub name: String,
    #[serde(with = "as_text")]
    pub key: PublicKey,
    #[serde(with = "as_text")]
    pub authority: PublicKey,
}

/// The one field that every format's label has.
#[derive(Deserialize)]
pub(crate) struct Format {
    pub format: u32,
}

/// The log, with the label through which the protocol shuts out older releases.
pub(crate) struct LabelledLog {
    pub log: DiskLog,
    pub label: PathBuf,
}

impl Log for LabelledLog {
    fn append(&mut self, record: &[u8]) -> Result<Position, StorageError> {
        self.log.append(record)
    }

    fn sync(&mut self) -> Result<(), StorageError> {
        self.log.sync()
    }

    fn read(&mut self, position: Position) -> Result<Bytes, StorageError> {
        self.log.read(position)
    }

    fn next(&mut self, after: Option<Position>) -> Result<Option<Position>, StorageError> {
        self.log.next(after)
    }

    fn discard_before(&mut self, position: Position) -> Result<(), StorageError> {
        self.log.discard_before(position)
    }

    fn require_version(&mut self, version: Version) -> Result<(), StorageError> {
        let label: Label = read_json(&self.label)?.ok_or_else(|| missing(&self.label))?;
        if label.format < version.0 {
            write_json(&self.label, &Label { format: version.0, ..label })?;
            tracing::info!(version = version.0, "the data directory now refuses releases that lack this version");
        }
        Ok(())
    }
}
