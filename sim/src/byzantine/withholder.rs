//! A leader that orders batches and keeps them from other clusters, and perhaps from some of its own members.

use hamava_protocol::wire::Message;
use hamava_protocol::{Phase, PublicKey};

use super::{Behaviour, Env, Salt};
use crate::Kind;

pub(super) struct Withholder(pub Salt);

impl Behaviour for Withholder {
    fn send(&mut self, _: &mut Env<'_>, to: PublicKey, message: Message) -> Option<Message> {
        let withheld = match Kind::of(&message) {
            Kind::Inter | Kind::Local | Kind::Fetch => true,
            Kind::Quorum(Phase::Commit) | Kind::Vote(Phase::Commit) => match self.0.variant(4) {
                0 => self.0.picks(to),
                variant => variant == 1,
            },
            Kind::Proposal => self.0.variant(4) == 2 && self.0.picks(to) && self.0.picks((to, to)),
            _ => false,
        };
        (!withheld).then_some(message)
    }
}
