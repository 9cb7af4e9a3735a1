//! A replica whose heartbeats claim rounds, views and epochs that do not exist.

use hamava_protocol::PublicKey;
use hamava_protocol::wire::{Heartbeat, Message, SyncResponse};

use super::{Behaviour, Env};

pub(super) struct FalseHeartbeat;

fn exaggerate(env: &mut Env<'_>, heartbeat: &mut Heartbeat) {
    let mut lead = || env.rng.pick(&[0, 1, 1_000_000, u64::MAX]);
    let rounds = lead();
    heartbeat.executed = Some(heartbeat.executed.unwrap_or_default() + rounds);
    heartbeat.tips.iter_mut().for_each(|(_, tip)| *tip = *tip + rounds);
    (heartbeat.floor, heartbeat.view, heartbeat.wish) =
        (heartbeat.floor + lead(), heartbeat.view + lead(), heartbeat.wish + lead());
    heartbeat.epoch = heartbeat.epoch + lead().min(lead());
}

impl Behaviour for FalseHeartbeat {
    fn send(&mut self, env: &mut Env<'_>, _: PublicKey, mut message: Message) -> Option<Message> {
        match &mut message {
            Message::Pong(pong) => exaggerate(env, &mut pong.heartbeat),
            Message::Beacon(heartbeat) | Message::Answer(SyncResponse::Beacon(heartbeat)) => exaggerate(env, heartbeat),
            // Whoever believes it and asks gets nothing.
            Message::Answer(SyncResponse::Rounds(batches) | SyncResponse::Blocks(_, batches)) => batches.clear(),
            _ => {}
        }
        Some(message)
    }
}
