//! A replica that wants every leader gone. It replays the complaints that it has seen, signs groundless ones, and
//! always votes for the next view.

use hamava_protocol::wire::{Accusation, Beacon, Message};
use hamava_protocol::{Certificate, Digest, Phase, PublicKey, Slot, View};

use super::{Behaviour, Means, position};

#[derive(Default)]
pub(super) struct Complainer {
    standing: Option<Beacon>,
    seen: Vec<Accusation>,
}

impl Complainer {
    fn remember(&mut self, message: &Message) {
        if let Message::RemoteComplaint(accusation) | Message::Complaint(accusation) = message
            && self.seen.iter().all(|seen| seen.votes.ballot != accusation.votes.ballot)
        {
            self.seen.push(accusation.clone());
        }
    }

    fn replay(&self, means: &mut Means<'_>) {
        let accusation = &self.seen[means.dice.below(self.seen.len())];
        let named = means.roster.open.iter().find(|cluster| Digest::of(cluster) == accusation.votes.ballot.digest);
        let accused = named.copied().filter(|_| means.dice.chance(90)).unwrap_or(means.cluster);
        means.tell(accused, &Message::RemoteComplaint(accusation.clone()));
    }

    fn invent(&self, means: &mut Means<'_>) -> Option<()> {
        let (beacon, accused) = (self.standing.as_ref()?, means.dice.pick(&means.roster.open));
        let round = beacon.executed? + means.dice.within(0..=2);
        let slot = Slot { cluster: means.cluster, epoch: beacon.epoch, round, view: View(0) };
        let vote = means.vote(slot, Phase::Accuse, Digest::of(&accused));
        means.tell(means.cluster, &Message::LocalComplaint(accused, vote));
        let members = means.roster.membership(means.cluster, beacon.epoch)?;
        let signatures =
            vec![(position(members, means.key.public())?, vote.signature); means.dice.pick(&[1, members.quorum()])];
        let alone = Accusation { votes: Certificate { ballot: vote.ballot, signatures }, changes: Vec::new() };
        let to = means.any_member(accused);
        means.messages.push((to, Message::RemoteComplaint(alone)));
        Some(())
    }
}

impl Behaviour for Complainer {
    fn receive(&mut self, _: &mut Means<'_>, _: PublicKey, message: Message) -> Option<Message> {
        self.remember(&message);
        Some(message)
    }

    fn send(&mut self, _: &mut Means<'_>, _: PublicKey, mut message: Message) -> Option<Message> {
        self.remember(&message);
        if let Message::Beacon(beacon) = &mut message {
            beacon.wish = beacon.view.next();
            self.standing = Some(beacon.clone());
        }
        Some(message)
    }

    fn tick(&mut self, means: &mut Means<'_>) {
        if !self.seen.is_empty() && means.dice.chance(60) {
            self.replay(means);
        } else {
            self.invent(means);
        }
    }
}
