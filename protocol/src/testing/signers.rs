//! Builds the votes, certificates and batches of a cluster whose keys the test holds. A member goes by its key's seed.

use super::fixtures::key;
use crate::{Batch, Bundle, Certificate, CertifiedBatch, Change, ChangeRequest, ChangeSet, ClusterId, CommitProof};
use crate::{DeliveredChanges, Digest, Engine, Member, Membership, NetworkId, Payload, Phase, PublicKey, Round};
use crate::{Slot, View, Vote, VoteData};

const CLIENT: u8 = 100;

pub fn public(seed: u8) -> PublicKey {
    key(seed).public()
}

/// Epoch 0 of a cluster whose members lead in the order of `seeds`.
pub fn membership(cluster: ClusterId, seeds: impl IntoIterator<Item = u8>) -> Membership {
    let member = |seed: u8| Member { name: seed.to_string(), key: public(seed), address: String::new() };
    Membership::new(cluster, cluster.to_string(), Engine::HotStuff, seeds.into_iter().map(member).collect()).unwrap()
}

pub struct Signers {
    pub network: NetworkId,
    pub members: Membership,
}

impl Signers {
    pub fn slot(&self, round: Round, view: u64) -> Slot {
        Slot { cluster: self.members.cluster, epoch: self.members.epoch, round, view: View(view) }
    }

    pub fn vote(&self, signer: u8, data: VoteData) -> Vote {
        Vote::sign(&self.network, &key(signer), data)
    }

    /// The votes of the first `count` members.
    pub fn certificate(&self, count: usize, data: VoteData) -> Certificate {
        let sign = |member: &Member| self.vote(member.name.parse().unwrap(), data).signature;
        Certificate { ballot: data, signatures: (0..).zip(self.members.members[..count].iter().map(sign)).collect() }
    }

    /// A batch of one signed bundle. Batches with different nonces conflict.
    pub fn batch(&self, round: Round, nonce: u128) -> Batch {
        let bundle = Bundle::sign(&self.network, &key(CLIENT), nonce, round + 8, &Payload::Operations(Vec::new()));
        Batch { cluster: self.members.cluster, round, reconfigures: false, bundles: vec![bundle] }
    }

    /// A batch that view 0 decided. With a `leaver`, the batch ends the epoch.
    pub fn certified(&self, round: Round, leaver: Option<u8>) -> CertifiedBatch {
        self.certify(Batch { reconfigures: leaver.is_some(), ..self.batch(round, 0) }, leaver)
    }

    pub fn certify(&self, batch: Batch, leaver: Option<u8>) -> CertifiedBatch {
        let certify = |phase: Phase, digest: Digest| {
            self.certificate(self.members.quorum(), VoteData { slot: self.slot(batch.round, 0), phase, digest })
        };
        let changes = leaver.map(|seed| {
            let request = ChangeRequest::sign(&self.network, &key(seed), &self.members, Change::Leave(public(seed)));
            let set = ChangeSet { lead: self.members.leader(View(0)).key, requests: vec![request] };
            Box::new(DeliveredChanges { ready: certify(Phase::Ready, set.digest()), set })
        });
        let proof = CommitProof { header: batch.header(), commit: certify(Phase::Commit, batch.digest()), changes };
        CertifiedBatch { batch, seal: proof }
    }
}
