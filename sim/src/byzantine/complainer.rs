//! A replica that wants every leader gone. It replays the complaints that it has seen, signs groundless ones, and
//! always votes for the next view.

use hamava_protocol::wire::{ComplaintCertificate, Heartbeat, Message};
use hamava_protocol::{Certificate, Digest, Phase, PublicKey, Slot, View};

use super::{Behaviour, Env, position};

#[derive(Default)]
pub(super) struct Complainer {
    summary: Option<Heartbeat>,
    seen: Vec<ComplaintCertificate>,
}

impl Complainer {
    fn remember(&mut self, message: &Message) {
        if let Message::RemoteComplaint(accusation) | Message::Complaint(accusation) = message
            && self.seen.iter().all(|seen| seen.votes.ballot != accusation.votes.ballot)
        {
            self.seen.push(accusation.clone());
        }
    }

    fn replay(&self, env: &mut Env<'_>) {
        let accusation = &self.seen[env.rng.below(self.seen.len())];
        let named = env.registry.open.iter().find(|cluster| Digest::of(cluster) == accusation.votes.ballot.digest);
        let accused = named.copied().filter(|_| env.rng.chance(90)).unwrap_or(env.cluster);
        env.tell(accused, &Message::RemoteComplaint(accusation.clone()));
    }

    fn invent(&self, env: &mut Env<'_>) -> Option<()> {
        let (heartbeat, accused) = (self.summary.as_ref()?, env.rng.pick(&env.registry.open));
        let round = heartbeat.executed? + env.rng.within(0..=2);
        let slot = Slot { cluster: env.cluster, epoch: heartbeat.epoch, round, view: View(0) };
        let vote = env.vote(slot, Phase::Accuse, Digest::of(&accused));
        env.tell(env.cluster, &Message::LocalComplaint(accused, vote));
        let members = env.registry.membership(env.cluster, heartbeat.epoch)?;
        let signatures =
            vec![(position(members, env.key.public())?, vote.signature); env.rng.pick(&[1, members.quorum()])];
        let alone =
            ComplaintCertificate { votes: Certificate { ballot: vote.ballot, signatures }, changes: Vec::new() };
        let to = env.any_member(accused);
        env.messages.push((to, Message::RemoteComplaint(alone)));
        Some(())
    }
}

impl Behaviour for Complainer {
    fn receive(&mut self, _: &mut Env<'_>, _: PublicKey, message: Message) -> Option<Message> {
        self.remember(&message);
        Some(message)
    }

    fn send(&mut self, _: &mut Env<'_>, _: PublicKey, mut message: Message) -> Option<Message> {
        self.remember(&message);
        if let Message::Beacon(heartbeat) = &mut message {
            heartbeat.wish = heartbeat.view.next();
            self.summary = Some(heartbeat.clone());
        }
        Some(message)
    }

    fn tick(&mut self, env: &mut Env<'_>) {
        if !self.seen.is_empty() && env.rng.chance(60) {
            self.replay(env);
        } else {
            self.invent(env);
        }
    }
}
