//! A replica whose heartbeats claim rounds, views and epochs that do not exist.

use hamava_protocol::PublicKey;
use hamava_protocol::wire::{Message, SyncResponse};

use super::{Behaviour, Env};

pub(super) struct FalseHeartbeat;

impl Behaviour for FalseHeartbeat {
    fn send(&mut self, env: &mut Env<'_>, _: PublicKey, mut message: Message) -> Option<Message> {
        match &mut message {
            Message::Beacon(heartbeat) | Message::Answer(SyncResponse::Beacon(heartbeat)) => {
                let mut lead = || env.rng.pick(&[0, 1, 1_000_000, u64::MAX]);
                let rounds = lead();
                heartbeat.executed = Some(heartbeat.executed.unwrap_or_default() + rounds);
                heartbeat.tips.iter_mut().for_each(|(_, tip)| *tip = *tip + rounds);
                (heartbeat.floor, heartbeat.view, heartbeat.wish) =
                    (heartbeat.floor + lead(), heartbeat.view + lead(), heartbeat.wish + lead());
                heartbeat.epoch = heartbeat.epoch + lead().min(lead());
            }
            // Whoever believes it and asks gets nothing.
            Message::Answer(SyncResponse::Rounds(batches)) => batches.clear(),
            _ => {}
        }
        Some(message)
    }
}
