//! A donor of snapshots that invents one, corrupts the true one, or is for ever about to have it.

use bytes::Bytes;
use hamava_protocol::codec::{decode, encode};
use hamava_protocol::wire::{Chunk, Message, SyncResponse};
use hamava_protocol::{Digest, PublicKey};

use super::{Behaviour, Env, Salt};

pub(super) struct FalseSnapshot(pub Salt);

pub(super) fn invented() -> Bytes {
    let chunk: Chunk = vec![(Bytes::from_static(b"\x02invented"), Bytes::from_static(b"state"))];
    encode(&chunk).into()
}

/// A well-formed chunk without its last entry.
fn shortened(bytes: &[u8]) -> Bytes {
    let mut chunk: Chunk = decode(bytes).unwrap_or_default();
    chunk.pop();
    encode(&chunk).into()
}

impl Behaviour for FalseSnapshot {
    fn send(&mut self, _: &mut Env<'_>, _: PublicKey, message: Message) -> Option<Message> {
        let Message::Answer(answer) = message else { return Some(message) };
        Some(Message::Answer(match (self.0.variant(5), answer) {
            (0, SyncResponse::Manifest(mut manifest)) => {
                manifest.chunks = vec![Digest::of_bytes(&invented())];
                SyncResponse::Manifest(manifest)
            }
            (0, SyncResponse::Chunk(round, index, _)) => SyncResponse::Chunk(round, index, invented()),
            (1, SyncResponse::Chunk(round, index, bytes)) => SyncResponse::Chunk(round, index, shortened(&bytes)),
            (2, SyncResponse::Manifest(manifest)) => SyncResponse::Preparing(manifest.round),
            (3, SyncResponse::Chunk(round, ..)) => SyncResponse::NoSnapshot(round),
            (4, SyncResponse::Chunk(..)) => return None,
            (_, answer) => answer,
        }))
    }
}
