//! A replica whose beacons claim rounds, views and epochs that do not exist.

use hamava_protocol::PublicKey;
use hamava_protocol::wire::{Answer, Message};

use super::{Behaviour, Means};

pub(super) struct Boaster;

impl Behaviour for Boaster {
    fn send(&mut self, means: &mut Means<'_>, _: PublicKey, mut message: Message) -> Option<Message> {
        match &mut message {
            Message::Beacon(beacon) | Message::Answer(Answer::Beacon(beacon)) => {
                let mut lead = || means.dice.pick(&[0, 1, 1_000_000, u64::MAX]);
                let rounds = lead();
                beacon.executed = Some(beacon.executed.unwrap_or_default() + rounds);
                beacon.tips.iter_mut().for_each(|(_, tip)| *tip = *tip + rounds);
                (beacon.floor, beacon.view, beacon.wish) =
                    (beacon.floor + lead(), beacon.view + lead(), beacon.wish + lead());
                beacon.epoch = beacon.epoch + lead().min(lead());
            }
            // Whoever believes it and asks gets nothing.
            Message::Answer(Answer::Rounds(batches)) => batches.clear(),
            _ => {}
        }
        Some(message)
    }
}
