//! A replica that keeps telling laggards that it holds the rounds that they lack, and then answers them never, or
//! just before they would give up on it.

use hamava_protocol::wire::{Answer, Message};
use hamava_protocol::{PublicKey, Round};

use super::{Behaviour, Means, Whim};
use crate::Kind;

pub(super) struct Starver {
    whim: Whim,
    claim: Option<Message>,
}

impl Starver {
    pub fn new(whim: Whim) -> Self {
        Self { whim, claim: None }
    }
}

impl Behaviour for Starver {
    /// A question uses its claim up, so it claims again at once.
    fn receive(&mut self, means: &mut Means<'_>, from: PublicKey, message: Message) -> Option<Message> {
        if matches!(message, Message::Ask(_)) && Kind::of(&message) == Kind::Fetch {
            means.messages.extend(self.claim.clone().map(|claim| (from, claim)));
        }
        Some(message)
    }

    fn send(&mut self, means: &mut Means<'_>, to: PublicKey, mut message: Message) -> Option<Message> {
        let timeout = means.plan.config.leader_timeout;
        match &mut message {
            Message::Beacon(beacon) => {
                beacon.tips.iter_mut().for_each(|(_, tip)| *tip = *tip + 1_000_000);
                beacon.floor = Round(0);
                self.claim = Some(message.clone());
                Some(message)
            }
            Message::Answer(Answer::Rounds(_) | Answer::Chunk(..)) if self.whim.variant(2) == 0 => None,
            Message::Answer(Answer::Rounds(page)) => {
                page.truncate(1);
                means.hold(means.now + timeout * 45 / 100, to, message)
            }
            Message::Answer(Answer::Chunk(..)) => means.hold(means.now + timeout * 180 / 100, to, message),
            _ => Some(message),
        }
    }
}
