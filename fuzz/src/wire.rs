//! Frames, and all that travels in them or enrolls a replica.

use std::collections::BTreeMap;

use futures::executor::block_on;
use hamava_net::FrameReader;
use hamava_protocol::codec::encode;
use hamava_protocol::wire::{Message, Reply, Request};
use hamava_protocol::{Enrollment, Payload};

use crate::recording::{Input, RECORDING};
use crate::world::{self, GENESIS, KEYS};
use crate::{canonical, tagged};

const FRAME_BYTES: usize = 1 << 10;

/// Bytes are refused, or are the one encoding of a value. No enrollment but the signed one is accepted.
pub fn check(input: &[u8]) {
    let Some((kind, bytes)) = input.split_first() else { return };
    match kind % 6 {
        0 => drop(canonical::<Message>(bytes)),
        1 => drop(canonical::<Request>(bytes)),
        2 => drop(canonical::<Reply>(bytes)),
        3 => drop(canonical::<Payload>(bytes)),
        4 => {
            let enrollment = canonical::<Enrollment>(bytes);
            let accepted = enrollment.filter(|it| it.verify(GENESIS.authority, KEYS[0].public()).is_ok());
            assert!(accepted.is_none_or(|it| it.lineage.charter == world::enrollment(0).lineage.charter));
        }
        _ => {
            let (mut reader, mut framed) = (FrameReader::new(bytes), Vec::new());
            while let Ok(Some(frame)) = block_on(reader.next(FRAME_BYTES)) {
                assert!(frame.len() <= FRAME_BYTES);
                framed.extend(encode(&frame));
            }
            assert!(bytes.starts_with(&framed), "frames are not the bytes that came");
        }
    }
}

/// One of each kind of message that the recording has.
pub fn samples() -> Vec<Vec<u8>> {
    let mut kinds = BTreeMap::new();
    for input in RECORDING.inputs.iter().flatten() {
        let sample = match input {
            Input::Message(_, message) => tagged(0, &encode(message)),
            Input::Request(request) => tagged(1, &encode(request)),
            Input::Step => continue,
        };
        kinds.insert((sample[..2].to_vec(), sample.len()), sample);
    }
    let replies = RECORDING.replies.iter().map(|reply| tagged(2, &encode(reply)));
    let others = [
        tagged(3, &encode(&Payload::Operations(vec!["operation".into()]))),
        tagged(4, &encode(world::enrollment(0))),
        tagged(5, &encode(&("one frame", "", "and another"))),
    ];
    kinds.into_values().chain(replies).chain(others).collect()
}
