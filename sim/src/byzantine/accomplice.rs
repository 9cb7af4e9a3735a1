//! A voter without scruples: it signs every phase of whatever it is shown, and tells each member what that member
//! wants to hear.

use hamava_protocol::wire::{BftSmart, Brd, Consensus, FastPath, HotStuff, Message};
use hamava_protocol::{Phase, PublicKey};

use super::{Behaviour, Env};

pub(super) struct Accomplice;

impl Behaviour for Accomplice {
    fn receive(&mut self, env: &mut Env<'_>, from: PublicKey, message: Message) -> Option<Message> {
        let Message::Consensus(slot, step) = &message else { return Some(message) };
        let vote = |phase, digest| env.vote(*slot, phase, digest);
        let steps: Vec<Consensus> = match step {
            Consensus::HotStuff(HotStuff::Prepare(batch, _)) => [Phase::Prepare, Phase::PreCommit, Phase::Commit]
                .map(|phase| Consensus::HotStuff(HotStuff::Vote(vote(phase, batch.digest()))))
                .into(),
            Consensus::FastPath(FastPath::Propose(batch)) => {
                vec![Consensus::FastPath(FastPath::Vote(vote(Phase::Fast, batch.digest())))]
            }
            // Two accomplices would otherwise answer each other for ever.
            _ if env.registry.is_byzantine(from) => Vec::new(),
            Consensus::BftSmart(BftSmart::Vote(theirs)) if theirs.ballot.phase == Phase::Prepare => {
                [Phase::Prepare, Phase::Commit]
                    .map(|phase| Consensus::BftSmart(BftSmart::Vote(vote(phase, theirs.ballot.digest))))
                    .into()
            }
            Consensus::Brd(Brd::Vote(theirs)) if theirs.ballot.phase == Phase::Echo => [Phase::Echo, Phase::Ready]
                .map(|phase| Consensus::Brd(Brd::Vote(vote(phase, theirs.ballot.digest))))
                .into(),
            _ => Vec::new(),
        };
        env.messages.extend(steps.into_iter().map(|step| (from, Message::Consensus(*slot, step))));
        Some(message)
    }

    /// It never admits to having seen a batch prepared.
    fn send(&mut self, _: &mut Env<'_>, _: PublicKey, mut message: Message) -> Option<Message> {
        if let Message::Consensus(_, Consensus::HotStuff(HotStuff::NewView(prepared))) = &mut message {
            *prepared = None;
        }
        Some(message)
    }
}
