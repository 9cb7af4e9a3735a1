//! One of two nodes with the same key. Each is correct by itself, and together they say two things.

use hamava_protocol::wire::{Message, Request};
use hamava_protocol::{Caller, PublicKey};

use super::{Behaviour, Means, Whim};

pub(super) struct Twin {
    pub whim: Whim,
    pub side: bool,
}

impl Twin {
    /// The sides are drawn again every two seconds. About half of the peers are on both, as are all Byzantine ones.
    fn talks_to(&self, means: &Means<'_>, peer: PublicKey) -> bool {
        let period = means.now.as_secs() / 2;
        self.whim.picks((period, peer)) == self.side
            || self.whim.picks((peer, period))
            || means.roster.is_byzantine(peer)
    }
}

impl Behaviour for Twin {
    fn receive(&mut self, means: &mut Means<'_>, from: PublicKey, message: Message) -> Option<Message> {
        self.talks_to(means, from).then_some(message)
    }

    fn send(&mut self, means: &mut Means<'_>, to: PublicKey, message: Message) -> Option<Message> {
        self.talks_to(means, to).then_some(message)
    }

    /// Each twin has its own clients, so the two propose different batches.
    fn request(&mut self, _: &mut Means<'_>, from: Caller, request: Request) -> Option<Request> {
        (self.whim.picks(from.link.0) == self.side).then_some(request)
    }
}
