//! A frozen state, cut into chunks.
//!
//! Nothing is copied. The cuts follow from the state alone, so correct replicas arrive at the same manifest.

use bytes::Bytes;

use crate::codec::encode_onto;
use crate::limits::MAX_FRAME_BYTES;
use crate::storage::keys::REPLICATED;
use crate::storage::{StateView, StorageError};
use crate::wire::Manifest;
use crate::{Digest, Round};

/// The replicated state after one round.
pub struct Snapshot {
    state: StateView,
    chunk_bytes: usize,
    /// Where each chunk starts. Until the manifest is whole, the last is that of the chunk to hash next.
    starts: Vec<Vec<u8>>,
    manifest: Manifest,
}

impl Snapshot {
    /// The snapshot of `state`, with nothing hashed yet.
    pub fn new(round: Round, state: StateView, chunk_bytes: usize) -> Self {
        let manifest = Manifest { round, chunks: Vec::new() };
        Self { state, chunk_bytes, starts: vec![REPLICATED.0.to_vec()], manifest }
    }

    /// The manifest, once every chunk is hashed.
    pub fn manifest(&self) -> Option<&Manifest> {
        (self.manifest.chunks.len() == self.starts.len()).then_some(&self.manifest)
    }

    /// How many chunks are hashed so far.
    pub(crate) fn hashed(&self) -> usize {
        self.manifest.chunks.len()
    }

    /// Hashes one more chunk. Going a chunk at a time leaves room for the rounds that run meanwhile.
    pub fn hash_next(&mut self) -> Result<(), StorageError> {
        if let Some((bytes, next)) = self.reader(self.hashed()).map(ChunkReader::read).transpose()? {
            self.push(Digest::of_bytes(&bytes), next);
        }
        Ok(())
    }

    /// Adds the digest of the next chunk, and the start of the chunk after it.
    pub(super) fn push(&mut self, digest: Digest, next: Option<Vec<u8>>) {
        self.manifest.chunks.push(digest);
        self.starts.extend(next);
    }

    /// The bytes of a chunk that has been reached.
    pub fn chunk(&self, index: u32) -> Result<Option<Bytes>, StorageError> {
        self.reader(index as usize).map(|reader| Ok(reader.read()?.0)).transpose()
    }

    pub(super) fn reader(&self, index: usize) -> Option<ChunkReader> {
        let start = self.starts.get(index)?.clone();
        Some(ChunkReader { state: self.state.clone(), chunk_bytes: self.chunk_bytes, start })
    }
}

/// Reads one chunk, on any thread.
pub(super) struct ChunkReader {
    state: StateView,
    chunk_bytes: usize,
    start: Vec<u8>,
}

impl ChunkReader {
    /// The [`Chunk`](crate::wire::Chunk), and the start of the next one. Each entry is encoded as it is
    /// read, while the processor still has it at hand.
    pub fn read(self) -> Result<(Bytes, Option<Vec<u8>>), StorageError> {
        const COUNT: usize = size_of::<u32>();
        let room = self.chunk_bytes.min(MAX_FRAME_BYTES) * 9 / 8;
        let (mut chunk, mut entries, mut next) = (Vec::with_capacity(room), 0_u32, None);
        encode_onto(&mut chunk, &entries);
        self.state.scan(&self.start, REPLICATED.1, &mut |key, value| {
            if chunk.len() - COUNT >= self.chunk_bytes && entries > 0 {
                next = Some(key.to_vec());
            } else {
                entries += 1;
                encode_onto(&mut chunk, &(key, value));
            }
            next.is_none()
        })?;
        chunk.splice(..COUNT, entries.to_le_bytes());
        Ok((chunk.into(), next))
    }
}
