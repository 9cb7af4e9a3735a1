//! A leader that never hears of some bundles, or of any, and otherwise keeps the rounds going.

use hamava_protocol::wire::{Message, Request};
use hamava_protocol::{Bundle, Caller, PublicKey};

use super::{Behaviour, Means, Whim};

pub(super) struct Censor(pub Whim);

impl Censor {
    fn bans(&self, bundle: &Bundle) -> bool {
        self.0.variant(4) == 0 || self.0.picks(bundle.ticket())
    }
}

impl Behaviour for Censor {
    fn receive(&mut self, _: &mut Means<'_>, _: PublicKey, message: Message) -> Option<Message> {
        (!matches!(&message, Message::Forward { bundle, .. } if self.bans(bundle))).then_some(message)
    }

    fn request(&mut self, _: &mut Means<'_>, _: Caller, request: Request) -> Option<Request> {
        (!matches!(&request, Request::Submit(bundle) if self.bans(bundle))).then_some(request)
    }
}
