//! A leader that never hears of some bundles, or of any, and otherwise keeps the rounds going.

use hamava_protocol::wire::{Message, Request};
use hamava_protocol::{Bundle, Caller, PublicKey};

use super::{Behaviour, Env, Salt};

pub(super) struct Censor(pub Salt);

impl Censor {
    fn bans(&self, bundle: &Bundle) -> bool {
        self.0.variant(4) == 0 || self.0.picks(bundle.id())
    }
}

impl Behaviour for Censor {
    fn receive(&mut self, _: &mut Env<'_>, _: PublicKey, message: Message) -> Option<Message> {
        (!matches!(&message, Message::Forward { bundle, .. } if self.bans(bundle))).then_some(message)
    }

    fn request(&mut self, _: &mut Env<'_>, _: Caller, request: Request) -> Option<Request> {
        (!matches!(&request, Request::Submit(bundle) if self.bans(bundle))).then_some(request)
    }
}
