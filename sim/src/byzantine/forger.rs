//! A replica that certifies batches by itself. It aims at the round that is open, so that a forgery arrives before
//! the true batch, and must not keep that one out.

use hamava_protocol::wire::{Answer, Beacon, Message};
use hamava_protocol::{Batch, Certificate, Certified, Phase, PublicKey, Seal, Slot};

use super::counterfeiter::counterfeit;
use super::{Behaviour, Means, position};

#[derive(Default)]
pub(super) struct Forger {
    standing: Option<Beacon>,
    genuine: Option<Seal>,
}

impl Forger {
    fn forge(&self, means: &mut Means<'_>) -> Option<Certified> {
        let Beacon { cluster, epoch, view, tips, .. } = self.standing.as_ref()?;
        let (cluster, members) = (*cluster, means.roster.membership(*cluster, *epoch)?);
        let round = tips.iter().find(|(of, _)| *of == cluster)?.1.next();
        let batch = Batch { cluster, round, reconfigures: false, bundles: vec![counterfeit(means)] };
        let vote = means.vote(Slot { cluster, epoch: *epoch, round, view: *view }, Phase::Commit, batch.digest());
        let (own, quorum) = (position(members, means.key.public())?, members.quorum() as u16);
        let signers: Vec<u16> = match (means.dice.below(6), &self.genuine) {
            (0, _) => vec![own; quorum.into()],
            (1, _) => vec![own],
            (2, _) => [own].into_iter().chain(200..199 + quorum).collect(),
            (3, Some(seal)) => return Some(Certified { seal: Seal { header: batch.header(), ..seal.clone() }, batch }),
            (4, Some(seal)) => return Some(Certified { seal: seal.clone(), batch }),
            _ => (0..quorum).collect(),
        };
        let signatures = signers.into_iter().map(|signer| (signer, vote.signature)).collect();
        let commit = Certificate { ballot: vote.ballot, signatures };
        Some(Certified { seal: Seal { header: batch.header(), commit, changes: None }, batch })
    }
}

impl Behaviour for Forger {
    fn send(&mut self, means: &mut Means<'_>, _: PublicKey, mut message: Message) -> Option<Message> {
        match &mut message {
            Message::Beacon(beacon) => self.standing = Some(beacon.clone()),
            Message::Inter(certified) | Message::Local(certified) => {
                self.genuine = Some(certified.seal.clone());
                if means.dice.chance(30) {
                    certified.batch.bundles.push(counterfeit(means));
                }
            }
            Message::Answer(Answer::Rounds(page)) => page.extend(self.forge(means)),
            Message::Answer(Answer::Changes(seals)) => seals.extend(self.forge(means).map(|forged| forged.seal)),
            _ => {}
        }
        Some(message)
    }

    fn tick(&mut self, means: &mut Means<'_>) {
        let Some(forged) = self.forge(means) else { return };
        let cluster = means.dice.pick(&means.roster.open);
        let message = match means.dice.below(3) {
            0 => Message::Inter(forged),
            1 => Message::Local(forged),
            _ => Message::Answer(Answer::Rounds(vec![forged])),
        };
        means.tell(cluster, &message);
    }
}
