//! A replica that keeps telling laggards that it holds the rounds that they lack, and then answers them never, or
//! just before they would give up on it.

use hamava_protocol::wire::{Message, SyncResponse};
use hamava_protocol::{PublicKey, Round};

use super::{Behaviour, Env, Salt};
use crate::Kind;

pub(super) struct Starver {
    salt: Salt,
    claim: Option<Message>,
}

impl Starver {
    pub fn new(salt: Salt) -> Self {
        Self { salt, claim: None }
    }
}

impl Behaviour for Starver {
    /// A question uses its claim up, so it claims again at once.
    fn receive(&mut self, env: &mut Env<'_>, from: PublicKey, message: Message) -> Option<Message> {
        if matches!(message, Message::Ask(_)) && Kind::of(&message) == Kind::Fetch {
            env.messages.extend(self.claim.clone().map(|claim| (from, claim)));
        }
        Some(message)
    }

    fn send(&mut self, env: &mut Env<'_>, to: PublicKey, mut message: Message) -> Option<Message> {
        let timeout = env.plan.config.leader_timeout;
        match &mut message {
            Message::Beacon(heartbeat) => {
                heartbeat.tips.iter_mut().for_each(|(_, tip)| *tip = *tip + 1_000_000);
                heartbeat.floor = Round(0);
                self.claim = Some(message.clone());
                Some(message)
            }
            Message::Answer(SyncResponse::Rounds(_) | SyncResponse::Chunk(..)) if self.salt.variant(2) == 0 => None,
            Message::Answer(SyncResponse::Rounds(page)) => {
                page.truncate(1);
                env.hold(env.now + timeout * 45 / 100, to, message)
            }
            Message::Answer(SyncResponse::Chunk(..)) => env.hold(env.now + timeout * 180 / 100, to, message),
            _ => Some(message),
        }
    }
}
