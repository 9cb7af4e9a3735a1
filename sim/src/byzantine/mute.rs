//! A replica that says nothing to half of the others, or to anybody.

use hamava_protocol::PublicKey;
use hamava_protocol::wire::{Message, Reply};

use super::{Behaviour, Env, Salt};

pub(super) struct Mute(pub Salt);

impl Behaviour for Mute {
    fn send(&mut self, _: &mut Env<'_>, to: PublicKey, message: Message) -> Option<Message> {
        (self.0.variant(2) == 0 && self.0.picks(to)).then_some(message)
    }

    fn reply(&mut self, _: &mut Env<'_>, _: Reply) -> Option<Reply> {
        None
    }
}
