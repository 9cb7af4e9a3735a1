//! A replica that certifies batches by itself. It aims at the round that is open, so that a forgery arrives before
//! the true batch, and must not keep that one out.

use hamava_protocol::wire::{Heartbeat, Message, SyncResponse};
use hamava_protocol::{Batch, Bundle, Certificate, CertifiedBatch, CommitProof, Payload, Phase, PublicKey, Slot};

use super::counterfeiter::counterfeit;
use super::{Behaviour, Env, position};

#[derive(Default)]
pub(super) struct Forger {
    summary: Option<Heartbeat>,
    genuine: Option<CommitProof>,
}

impl Forger {
    fn forge(&self, env: &mut Env<'_>) -> Option<CertifiedBatch> {
        let Heartbeat { cluster, epoch, view, tips, .. } = self.summary.as_ref()?;
        let (cluster, members) = (*cluster, env.registry.membership(*cluster, *epoch)?);
        let round = tips.iter().find(|(of, _)| *of == cluster)?.1.next();
        // The bundle is valid, so that only the certificate is wrong.
        let bundle = Bundle::sign(env.network, env.key, 0, round, &Payload::Operations(Vec::new()));
        let batch = Batch { cluster, round, reconfigures: false, bundles: vec![bundle] };
        let vote = env.vote(Slot { cluster, epoch: *epoch, round, view: *view }, Phase::Commit, batch.digest());
        let (own, quorum) = (position(members, env.key.public())?, members.quorum() as u16);
        let signers: Vec<u16> = match (env.rng.below(6), &self.genuine) {
            (0, _) => vec![own; quorum.into()],
            (1, _) => vec![own],
            (2, _) => [own].into_iter().chain(200..199 + quorum).collect(),
            (3, Some(proof)) => {
                return Some(CertifiedBatch { seal: CommitProof { header: batch.header(), ..proof.clone() }, batch });
            }
            (4, Some(proof)) => return Some(CertifiedBatch { seal: proof.clone(), batch }),
            _ => (0..quorum).collect(),
        };
        let signatures = signers.into_iter().map(|signer| (signer, vote.signature)).collect();
        let commit = Certificate { ballot: vote.ballot, signatures };
        Some(CertifiedBatch { seal: CommitProof { header: batch.header(), commit, changes: None }, batch })
    }
}

impl Behaviour for Forger {
    fn send(&mut self, env: &mut Env<'_>, _: PublicKey, mut message: Message) -> Option<Message> {
        match &mut message {
            Message::Beacon(heartbeat) => self.summary = Some(heartbeat.clone()),
            Message::Inter(certified) | Message::Local(certified) => {
                self.genuine = Some(certified.seal.clone());
                if env.rng.chance(30) {
                    certified.batch.bundles.push(counterfeit(env));
                }
            }
            Message::Answer(SyncResponse::Rounds(page)) => page.extend(self.forge(env)),
            Message::Answer(SyncResponse::Changes(proofs)) => proofs.extend(self.forge(env).map(|forged| forged.seal)),
            _ => {}
        }
        Some(message)
    }

    fn tick(&mut self, env: &mut Env<'_>) {
        let Some(forged) = self.forge(env) else { return };
        let cluster = env.rng.pick(&env.registry.open);
        let message = match env.rng.below(3) {
            0 => Message::Inter(forged),
            1 => Message::Local(forged),
            _ => Message::Answer(SyncResponse::Rounds(vec![forged])),
        };
        env.tell(cluster, &message);
    }
}
