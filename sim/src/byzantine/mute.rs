//! A replica that says nothing to half of the others, or to anybody.

use hamava_protocol::PublicKey;
use hamava_protocol::wire::{Message, Reply};

use super::{Behaviour, Means, Whim};

pub(super) struct Mute(pub Whim);

impl Behaviour for Mute {
    fn send(&mut self, _: &mut Means<'_>, to: PublicKey, message: Message) -> Option<Message> {
        (self.0.variant(2) == 0 && self.0.picks(to)).then_some(message)
    }

    fn reply(&mut self, _: &mut Means<'_>, _: Reply) -> Option<Reply> {
        None
    }
}
