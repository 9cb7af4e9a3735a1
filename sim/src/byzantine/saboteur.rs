//! A leader that orders batches and withholds reconfigurations: it hears of no request, or it flags the round and
//! then shows its set to few members or to none.

use hamava_protocol::wire::{Message, Request};
use hamava_protocol::{Caller, Phase, PublicKey};

use super::{Behaviour, Env, Salt};
use crate::Kind;

pub(super) struct Saboteur(pub Salt);

impl Saboteur {
    fn is_deaf(&self) -> bool {
        self.0.variant(3) == 0
    }
}

impl Behaviour for Saboteur {
    fn receive(&mut self, _: &mut Env<'_>, _: PublicKey, message: Message) -> Option<Message> {
        (!(self.is_deaf() && matches!(message, Message::Change(_)))).then_some(message)
    }

    fn request(&mut self, _: &mut Env<'_>, _: Caller, request: Request) -> Option<Request> {
        (!(self.is_deaf() && matches!(request, Request::Change(_)))).then_some(request)
    }

    fn send(&mut self, _: &mut Env<'_>, to: PublicKey, message: Message) -> Option<Message> {
        let withheld = match Kind::of(&message) {
            Kind::Aggregate => self.0.variant(3) == 1 || self.0.picks(to) && self.0.picks((to, to)),
            Kind::Vote(Phase::Echo | Phase::Ready) => self.0.picks((to, 0u8)),
            _ => false,
        };
        (!withheld).then_some(message)
    }
}
