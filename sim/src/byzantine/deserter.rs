//! A replica that is correct until it has just told some of the others something, and is never heard from again.
//! Every other crash is followed by a restart, which would hide a cluster that depends on one member.

use hamava_protocol::wire::{Message, Reply};
use hamava_protocol::{Phase, PublicKey};

use super::{Behaviour, Means, Whim};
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
    whim: Whim,
    gone: bool,
}

impl Deserter {
    pub fn new(whim: Whim) -> Self {
        Self { whim, gone: false }
    }
}

impl Behaviour for Deserter {
    fn receive(&mut self, _: &mut Means<'_>, _: PublicKey, message: Message) -> Option<Message> {
        (!self.gone).then_some(message)
    }

    fn send(&mut self, means: &mut Means<'_>, _: PublicKey, message: Message) -> Option<Message> {
        if self.gone {
            return None;
        }
        let last_words = LAST_WORDS[self.whim.variant(LAST_WORDS.len() as u64) as usize];
        self.gone = last_words.contains(&Kind::of(&message)) && means.dice.chance(20);
        Some(message)
    }

    fn reply(&mut self, _: &mut Means<'_>, reply: Reply) -> Option<Reply> {
        (!self.gone).then_some(reply)
    }
}
