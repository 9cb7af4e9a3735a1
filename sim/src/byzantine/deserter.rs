//! A replica that is correct until it has just told some of the others something, and is never heard from again.
//! Every other crash is followed by a restart, which would hide a cluster that depends on one member.

use hamava_protocol::wire::{Message, Reply};
use hamava_protocol::{Phase, PublicKey};

use super::{Behaviour, Env, Salt};
use crate::Kind;

const LAST_WORDS: [&[Kind]; 8] = [
    &[Kind::Proposal, Kind::NewView],
    &[Kind::Quorum(Phase::PreCommit), Kind::Vote(Phase::Prepare)],
    &[Kind::Quorum(Phase::Commit), Kind::Vote(Phase::Commit)],
    &[Kind::Aggregate, Kind::Vote(Phase::Echo)],
    &[Kind::Vote(Phase::Ready)],
    &[Kind::Inter, Kind::Local, Kind::Complaint],
    &[Kind::Lineage, Kind::Change],
    &[Kind::Fetch, Kind::Snapshot],
];

pub(super) struct Deserter {
    salt: Salt,
    gone: bool,
}

impl Deserter {
    pub fn new(salt: Salt) -> Self {
        Self { salt, gone: false }
    }
}

impl Behaviour for Deserter {
    fn receive(&mut self, _: &mut Env<'_>, _: PublicKey, message: Message) -> Option<Message> {
        (!self.gone).then_some(message)
    }

    fn send(&mut self, env: &mut Env<'_>, _: PublicKey, message: Message) -> Option<Message> {
        if self.gone {
            return None;
        }
        let last_words = LAST_WORDS[self.salt.variant(LAST_WORDS.len() as u64) as usize];
        self.gone = last_words.contains(&Kind::of(&message)) && env.rng.chance(20);
        Some(message)
    }

    fn reply(&mut self, _: &mut Env<'_>, reply: Reply) -> Option<Reply> {
        (!self.gone).then_some(reply)
    }
}
