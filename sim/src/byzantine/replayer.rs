//! A replica that keeps a sample of all that it hears and says, and sends it to anybody: as it was, or relabelled
//! for a slot that is yet to come, so that receivers are tempted to keep it.

use hamava_protocol::PublicKey;
use hamava_protocol::wire::Message;

use super::{Behaviour, Means, proposal};
use crate::Kind;

const SAMPLE: usize = 48;

#[derive(Default)]
pub(super) struct Replayer {
    sample: Vec<Message>,
}

impl Replayer {
    fn keep(&mut self, means: &mut Means<'_>, message: &Message) {
        if means.dice.chance(if Kind::of(message) == Kind::Beacon { 3 } else { 30 }) {
            if self.sample.len() == SAMPLE {
                self.sample.swap_remove(means.dice.below(SAMPLE));
            }
            self.sample.push(message.clone());
        }
    }
}

impl Behaviour for Replayer {
    fn receive(&mut self, means: &mut Means<'_>, _: PublicKey, message: Message) -> Option<Message> {
        self.keep(means, &message);
        Some(message)
    }

    fn send(&mut self, means: &mut Means<'_>, _: PublicKey, message: Message) -> Option<Message> {
        self.keep(means, &message);
        Some(message)
    }

    fn tick(&mut self, means: &mut Means<'_>) {
        for _ in 0..self.sample.len().min(6) {
            let mut message = self.sample[means.dice.below(self.sample.len())].clone();
            if let Message::Consensus(slot, step) = &mut message {
                let mut ahead = || means.dice.pick(&[0, 0, 0, 1, 1, 4, u64::MAX]);
                (slot.epoch, slot.round, slot.view) = (slot.epoch + ahead(), slot.round + ahead(), slot.view + ahead());
                proposal(step).into_iter().for_each(|batch| batch.round = slot.round);
            }
            let any = means.dice.pick(&means.roster.open);
            let cluster = means.dice.pick(&[means.cluster, any]);
            let to = means.any_member(cluster);
            means.messages.push((to, message));
        }
    }
}
