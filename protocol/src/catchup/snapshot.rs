//! A frozen state, cut into chunks.
//!
//! Nothing is copied. The cuts follow from the state alone, so correct replicas arrive at the same manifest.

use bytes::Bytes;

use crate::codec::encode;
use crate::execution::keys::REPLICATED;
use crate::storage::{Frozen, StorageError};
use crate::wire::{Chunk, Manifest};
use crate::{Digest, Round};

/// The replicated state after one round.
pub struct Snapshot {
    state: Frozen,
    chunk_bytes: usize,
    /// Where each chunk starts. Until the manifest is whole, the last is that of the chunk to hash next.
    starts: Vec<Vec<u8>>,
    manifest: Manifest,
}

impl Snapshot {
    /// The snapshot of `state`, with nothing hashed yet.
    pub fn new(round: Round, state: Frozen, chunk_bytes: usize) -> Self {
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
        if let Some(start) = self.starts.get(self.manifest.chunks.len()) {
            let (bytes, next) = self.cut(start)?;
            self.manifest.chunks.push(Digest::of_bytes(&bytes));
            self.starts.extend(next);
        }
        Ok(())
    }

    /// The bytes of a chunk that has been reached.
    pub fn chunk(&self, index: u32) -> Result<Option<Bytes>, StorageError> {
        self.starts.get(index as usize).map(|start| Ok(self.cut(start)?.0)).transpose()
    }

    /// The chunk from `start`, and the start of the next one.
    fn cut(&self, start: &[u8]) -> Result<(Bytes, Option<Vec<u8>>), StorageError> {
        let (mut chunk, mut bytes, mut next) = (Chunk::new(), 0, None);
        self.state.scan(start, REPLICATED.1, &mut |key, value| {
            if bytes >= self.chunk_bytes && !chunk.is_empty() {
                next = Some(key.to_vec());
            } else {
                bytes += key.len() + value.len() + 2 * size_of::<u32>();
                chunk.push((Bytes::copy_from_slice(key), value));
            }
            next.is_none()
        })?;
        Ok((encode(&chunk).into(), next))
    }
}
