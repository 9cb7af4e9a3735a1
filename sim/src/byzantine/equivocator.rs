//! A leader that runs a rival batch through all phases with some members, while its node runs the real one with the
//! rest. The rival ignores all locks, and may repeat a bundle that was ordered long ago.

use std::collections::BTreeMap;

use hamava_protocol::wire::{BftSmart, Consensus, FastPath, HotStuff, Message};
use hamava_protocol::{Batch, Bundle, Certificate, Digest, Phase, PublicKey, Signature, Slot, Vote};

use super::{Behaviour, Env, position, proposal};

struct Rival {
    slot: Slot,
    batch: Batch,
    digest: Digest,
    deceived: Vec<PublicKey>,
    votes: BTreeMap<Phase, BTreeMap<u16, Signature>>,
}

#[derive(Default)]
pub(super) struct Equivocator {
    rival: Option<Rival>,
    old_bundle: Option<Bundle>,
}

impl Equivocator {
    fn invent(&mut self, env: &mut Env<'_>, slot: Slot, mut batch: Batch) -> Rival {
        let last = batch.bundles.last().cloned();
        match self.old_bundle.take().filter(|old| !batch.bundles.contains(old)) {
            Some(old) => batch.bundles.push(old),
            None if last.is_some() => drop(batch.bundles.pop()),
            None => batch.reconfigures = !batch.reconfigures,
        }
        self.old_bundle = last.filter(|_| env.rng.chance(50));
        // In a later view something may be locked, and it takes a whole quorum to override that.
        let share = env.rng.pick(if slot.view.0 == 0 { &[0, 50, 50] } else { &[50, 100, 100] });
        let deceived = env.members().keys().filter(|_| env.rng.chance(share)).collect();
        Rival { slot, digest: batch.digest(), batch, deceived, votes: BTreeMap::new() }
    }
}

impl Rival {
    /// Does a HotStuff leader's work for the rival.
    fn count(&mut self, env: &mut Env<'_>, from: PublicKey, vote: Vote) -> Option<()> {
        let (members, ballot) = (env.registry.membership(self.slot.cluster, self.slot.epoch)?, vote.ballot);
        let votes = self.votes.entry(ballot.phase).or_default();
        votes
            .insert(position(members, env.key.public())?, env.vote(ballot.slot, ballot.phase, ballot.digest).signature);
        votes.insert(position(members, from)?, vote.signature);
        if votes.len() == members.quorum() {
            let certificate = Certificate { ballot, signatures: votes.clone().into_iter().collect() };
            env.tell(
                self.slot.cluster,
                &Message::Consensus(self.slot, Consensus::HotStuff(HotStuff::Quorum(certificate))),
            );
        }
        Some(())
    }
}

impl Behaviour for Equivocator {
    fn receive(&mut self, env: &mut Env<'_>, from: PublicKey, message: Message) -> Option<Message> {
        if let (Some(rival), Message::Consensus(_, Consensus::HotStuff(HotStuff::Vote(vote)))) =
            (&mut self.rival, &message)
            && (vote.ballot.slot, vote.ballot.digest) == (rival.slot, rival.digest)
        {
            rival.count(env, from, *vote);
            return None;
        }
        Some(message)
    }

    fn send(&mut self, env: &mut Env<'_>, to: PublicKey, message: Message) -> Option<Message> {
        let Message::Consensus(slot, mut step) = message else { return Some(message) };
        if let Some(batch) = proposal(&mut step)
            && self.rival.as_ref().is_none_or(|rival| rival.slot != slot)
        {
            self.rival = Some(self.invent(env, slot, batch.clone()));
        }
        let Some(rival) = self.rival.as_ref().filter(|rival| rival.slot == slot && rival.deceived.contains(&to)) else {
            return Some(Message::Consensus(slot, step));
        };
        let step = match step {
            Consensus::HotStuff(HotStuff::Prepare(..)) => {
                Consensus::HotStuff(HotStuff::Prepare(rival.batch.clone(), None))
            }
            Consensus::BftSmart(BftSmart::Propose(_, sync)) => {
                for phase in [Phase::Prepare, Phase::Commit] {
                    let vote = Consensus::BftSmart(BftSmart::Vote(env.vote(slot, phase, rival.digest)));
                    env.messages.push((to, Message::Consensus(slot, vote)));
                }
                Consensus::BftSmart(BftSmart::Propose(rival.batch.clone(), sync))
            }
            Consensus::FastPath(FastPath::Propose(_)) => Consensus::FastPath(FastPath::Propose(rival.batch.clone())),
            Consensus::BftSmart(BftSmart::Vote(_)) => return None,
            other => other,
        };
        Some(Message::Consensus(slot, step))
    }
}
