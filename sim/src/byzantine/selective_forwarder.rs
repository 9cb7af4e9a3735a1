//! A receiver that passes other clusters' batches and complaints on to some members only, so that too few are left
//! without them to complain.

use hamava_protocol::PublicKey;
use hamava_protocol::wire::Message;

use super::{Behaviour, Env, Salt};
use crate::Kind;

pub(super) struct SelectiveForwarder(pub Salt);

impl Behaviour for SelectiveForwarder {
    fn send(&mut self, _: &mut Env<'_>, to: PublicKey, message: Message) -> Option<Message> {
        let forwarded = matches!(Kind::of(&message), Kind::Local | Kind::Complaint | Kind::Fetch | Kind::Forward);
        (!(forwarded && self.0.picks(to))).then_some(message)
    }
}
