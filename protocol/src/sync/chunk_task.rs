//! Reading one chunk of a snapshot, to send it or to hash it.

use super::snapshot::ChunkReader;
use crate::storage::StorageError;
use crate::wire::SyncResponse;
use crate::{Digest, Peer, Round};

pub(crate) struct ChunkTask {
    pub(super) reader: ChunkReader,
    pub(super) round: Round,
    pub(super) index: u32,
    /// Who has asked for the chunk. Otherwise it is for the manifest.
    pub(super) asker: Option<Peer>,
}

pub(crate) enum ChunkResult {
    Answer(Peer, SyncResponse),
    Hashed { round: Round, index: u32, digest: Digest, next: Option<Vec<u8>> },
}

impl ChunkTask {
    pub fn run(self) -> Result<ChunkResult, StorageError> {
        let Self { reader, round, index, asker } = self;
        let (bytes, next) = reader.read()?;
        Ok(match asker {
            Some(asker) => ChunkResult::Answer(asker, SyncResponse::Chunk(round, index, bytes)),
            None => ChunkResult::Hashed { round, index, digest: Digest::of_bytes(&bytes), next },
        })
    }
}
