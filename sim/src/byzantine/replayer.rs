//! A replica that keeps a sample of all that it hears and says, and sends it to anybody: as it was, or relabelled
//! for a slot that is yet to come, so that receivers are tempted to keep it.

use hamava_protocol::PublicKey;
use hamava_protocol::wire::Message;

use super::{Behaviour, Env, proposal};
use crate::Kind;

const SAMPLE: usize = 48;

#[derive(Default)]
pub(super) struct Replayer {
    sample: Vec<Message>,
}

impl Replayer {
    fn keep(&mut self, env: &mut Env<'_>, message: &Message) {
        if env.rng.chance(if Kind::of(message) == Kind::Beacon { 3 } else { 30 }) {
            if self.sample.len() == SAMPLE {
                self.sample.swap_remove(env.rng.below(SAMPLE));
            }
            self.sample.push(message.clone());
        }
    }
}

impl Behaviour for Replayer {
    fn receive(&mut self, env: &mut Env<'_>, _: PublicKey, message: Message) -> Option<Message> {
        self.keep(env, &message);
        Some(message)
    }

    fn send(&mut self, env: &mut Env<'_>, _: PublicKey, message: Message) -> Option<Message> {
        self.keep(env, &message);
        Some(message)
    }

    fn tick(&mut self, env: &mut Env<'_>) {
        for _ in 0..self.sample.len().min(6) {
            let mut message = self.sample[env.rng.below(self.sample.len())].clone();
            if let Message::Consensus(slot, step) = &mut message {
                let mut ahead = || env.rng.pick(&[0, 0, 0, 1, 1, 4, u64::MAX]);
                (slot.epoch, slot.round, slot.view) = (slot.epoch + ahead(), slot.round + ahead(), slot.view + ahead());
                proposal(step).into_iter().for_each(|batch| batch.round = slot.round);
            }
            let any = env.rng.pick(&env.registry.open);
            let cluster = env.rng.pick(&[env.cluster, any]);
            let to = env.any_member(cluster);
            env.messages.push((to, message));
        }
    }
}
