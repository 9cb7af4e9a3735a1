//! One of two nodes with the same key. Each is correct by itself, and together they say two things.

use hamava_protocol::wire::{Message, Request};
use hamava_protocol::{Caller, PublicKey};

use super::{Behaviour, Env, Salt};

pub(super) struct Twin {
    pub salt: Salt,
    pub side: bool,
}

impl Twin {
    /// The sides are drawn again every two seconds. About half of the peers are on both, as are all Byzantine ones.
    fn talks_to(&self, env: &Env<'_>, peer: PublicKey) -> bool {
        let period = env.now.as_secs() / 2;
        self.salt.picks((period, peer)) == self.side
            || self.salt.picks((peer, period))
            || env.registry.is_byzantine(peer)
    }
}

impl Behaviour for Twin {
    fn receive(&mut self, env: &mut Env<'_>, from: PublicKey, message: Message) -> Option<Message> {
        self.talks_to(env, from).then_some(message)
    }

    fn send(&mut self, env: &mut Env<'_>, to: PublicKey, message: Message) -> Option<Message> {
        self.talks_to(env, to).then_some(message)
    }

    /// Each twin has its own clients, so the two propose different batches.
    fn request(&mut self, _: &mut Env<'_>, from: Caller, request: Request) -> Option<Request> {
        (self.salt.picks(from.link.0) == self.side).then_some(request)
    }
}
