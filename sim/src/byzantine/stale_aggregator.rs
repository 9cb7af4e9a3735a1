//! A replica that hides the set that it saw attested in BRD, and brings it out when it leads, after a newer one may
//! have been delivered. With no such set, it leaves a request out for some members.

use hamava_protocol::wire::{Brd, BrdReport, Consensus, Message};
use hamava_protocol::{Certificate, ChangeSet, PublicKey};

use super::{Behaviour, Env};

#[derive(Default)]
pub(super) struct StaleAggregator {
    /// The first attested set of a round.
    hidden: Option<(Certificate, ChangeSet)>,
}

impl Behaviour for StaleAggregator {
    fn send(&mut self, env: &mut Env<'_>, _: PublicKey, message: Message) -> Option<Message> {
        let Message::Consensus(slot, Consensus::Brd(step)) = message else { return Some(message) };
        self.hidden.take_if(|(votes, _)| votes.ballot.slot.round != slot.round);
        let report = |valid| BrdReport::sign(env.network, env.key, slot, Vec::new(), valid);
        let step = match (step, self.hidden.clone()) {
            (Brd::Report(own, set), hidden) => {
                self.hidden = hidden.or(own.valid.zip(set));
                Brd::Report(Box::new(report(None)), None)
            }
            (Brd::Aggregate(_, mut reports), Some((votes, set))) => {
                reports.retain(|other| other.signer != env.key.public());
                reports.push(report(Some(votes)));
                Brd::Aggregate(set, reports)
            }
            (Brd::Aggregate(mut set, reports), None) => {
                if env.rng.chance(30) {
                    set.requests.pop();
                }
                Brd::Aggregate(set, reports)
            }
            (vote, _) => vote,
        };
        Some(Message::Consensus(slot, Consensus::Brd(step)))
    }
}
