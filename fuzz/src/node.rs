//! A new replica, and a sequence of frames from its peers, the authority and a stranger.

use hamava_protocol::codec::{decode, encode};
use hamava_protocol::{Caller, ConnectionId, Time};

use crate::recording::{Input, RECORDING, STEP};
use crate::world::{self, AUTHORITY, KEYS, MemoryLog, REPLICAS};
use crate::{join, split, tagged};

/// Set in the byte that names a frame's sender, if that is a client.
const CLIENT: u8 = 0x80;

/// No frames make a replica panic or stop. An empty one stands for time that passes.
pub fn check(input: &[u8]) {
    let Some((replica, input)) = input.split_first() else { return };
    let mut node = world::start(usize::from(*replica) % REPLICAS, MemoryLog::default()).expect("it starts");
    let mut now = Time::default();
    for part in split(input) {
        let handled = match part.split_first() {
            None => {
                now = now + STEP;
                Some(Ok(()))
            }
            Some((sender, frame)) => {
                let key = KEYS[usize::from(sender & !CLIENT) % KEYS.len()].public();
                let caller = Caller { link: ConnectionId((*sender).into()), key };
                match sender & CLIENT {
                    0 => decode(frame).ok().map(|message| node.handle_message(now, key, message)),
                    _ => decode(frame).ok().map(|request| node.handle_request(now, caller, request)),
                }
            }
        };
        if let Some(handled) = handled {
            handled.and_then(|()| node.flush(now, &mut drop)).expect("no input stops a replica");
        }
    }
    node.status(now);
}

/// What a leader and a follower of each engine received, up to several points.
pub fn samples() -> Vec<Vec<u8>> {
    let frame = |input: &Input| match input {
        Input::Message(from, message) => tagged(*from as u8, &encode(message)),
        Input::Request(request) => tagged(AUTHORITY as u8 | CLIENT, &encode(request)),
        Input::Step => Vec::new(),
    };
    let received = |replica: u8, count| {
        tagged(replica, &join(RECORDING.inputs[usize::from(replica)].iter().take(count).map(frame)))
    };
    [0, 1, 5, 6].into_iter().flat_map(|replica| [8, 24, 72, 216].map(|count| received(replica, count))).collect()
}
