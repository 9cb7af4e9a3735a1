//! A donor of snapshots that invents one, corrupts the true one, or is for ever about to have it.

use bytes::Bytes;
use hamava_protocol::codec::{decode, encode};
use hamava_protocol::wire::{Answer, Chunk, Message};
use hamava_protocol::{Digest, PublicKey};

use super::{Behaviour, Means, Whim};

pub(super) struct FalseDonor(pub Whim);

fn invented() -> Bytes {
    let chunk: Chunk = vec![(Bytes::from_static(b"invented"), Bytes::from_static(b"state"))];
    encode(&chunk).into()
}

/// A well-formed chunk without its last entry.
fn shortened(bytes: &[u8]) -> Bytes {
    let mut chunk: Chunk = decode(bytes).unwrap_or_default();
    chunk.pop();
    encode(&chunk).into()
}

impl Behaviour for FalseDonor {
    fn send(&mut self, _: &mut Means<'_>, _: PublicKey, message: Message) -> Option<Message> {
        let Message::Answer(answer) = message else { return Some(message) };
        Some(Message::Answer(match (self.0.variant(5), answer) {
            (0, Answer::Manifest(mut manifest)) => {
                manifest.chunks = vec![Digest::of_bytes(&invented())];
                Answer::Manifest(manifest)
            }
            (0, Answer::Chunk(round, index, _)) => Answer::Chunk(round, index, invented()),
            (1, Answer::Chunk(round, index, bytes)) => Answer::Chunk(round, index, shortened(&bytes)),
            (2, Answer::Manifest(manifest)) => Answer::Preparing(manifest.round),
            (3, Answer::Chunk(round, ..)) => Answer::NoSnapshot(round),
            (4, Answer::Chunk(..)) => return None,
            (_, answer) => answer,
        }))
    }
}
