//! What correct replicas have signed.
//!
//! A value counts as decided once its votes exist, whether or not they arrive: an adversary that reads the network
//! could add those of the Byzantine members and hold a certificate.

use std::collections::BTreeMap;

use hamava_protocol::wire::{Consensus, FastPath, HotStuff, Message};
use hamava_protocol::{ClusterId, CommitProof, Digest, Phase, PublicKey, Round, Slot, VoteData};

use super::{Violation, ensure};
use crate::registry::Registry;
use crate::vote_in;

#[derive(Default)]
pub(crate) struct Votes {
    cast: BTreeMap<(Slot, Phase), Vec<(PublicKey, Digest)>>,
    decided: BTreeMap<(ClusterId, Round, Phase), VoteData>,
}

impl Votes {
    /// Takes note of a message that a correct replica sent.
    pub fn observe(&mut self, registry: &Registry, from: PublicKey, message: &Message) -> Result<(), Violation> {
        match message {
            Message::Inter(it) | Message::Local(it) if registry.captured.contains(&it.batch.cluster) => Ok(()),
            Message::Inter(certified) | Message::Local(certified) => self.certified(&certified.seal),
            // Where votes go to the leader, its own vote shows only in its certificate.
            Message::Consensus(
                slot,
                Consensus::HotStuff(HotStuff::Quorum(certificate)) | Consensus::FastPath(FastPath::Decide(certificate)),
            ) => {
                let members = registry.membership(slot.cluster, slot.epoch);
                let own = members.and_then(|members| members.keys().position(|key| key == from));
                if certificate.signatures.iter().any(|(signer, _)| Some(usize::from(*signer)) == own) {
                    self.cast(registry, from, certificate.ballot)?;
                }
                Ok(())
            }
            _ => vote_in(message).map_or(Ok(()), |vote| self.cast(registry, from, vote.ballot)),
        }
    }

    fn cast(&mut self, registry: &Registry, from: PublicKey, ballot: VoteData) -> Result<(), Violation> {
        let VoteData { slot, phase, digest } = ballot;
        let cast = self.cast.entry((slot, phase)).or_default();
        if let Some((_, earlier)) = cast.iter().find(|(key, _)| *key == from) {
            ensure!(
                *earlier == digest,
                OneVote,
                "{} signed {ballot:?}, and before it {earlier:?}",
                registry.name(from)
            );
            return Ok(());
        }
        cast.push((from, digest));
        if let (Phase::Commit | Phase::Fast | Phase::Ready, Some(members)) =
            (phase, registry.membership(slot.cluster, slot.epoch))
        {
            let votes = cast.iter().filter(|(_, other)| *other == digest).count();
            let needed = if phase == Phase::Fast { members.members.len() } else { members.quorum() };
            if votes + members.keys().filter(|key| registry.is_byzantine(*key)).count() >= needed {
                return self.decide(ballot);
            }
        }
        Ok(())
    }

    fn certified(&mut self, proof: &CommitProof) -> Result<(), Violation> {
        self.decide(proof.commit.ballot)?;
        proof.changes.as_ref().map_or(Ok(()), |changes| self.decide(changes.ready.ballot))
    }

    fn decide(&mut self, ballot: VoteData) -> Result<(), Violation> {
        let subject = if ballot.phase == Phase::Fast { Phase::Commit } else { ballot.phase };
        let first = self.decided.entry((ballot.slot.cluster, ballot.slot.round, subject)).or_insert(ballot);
        ensure!(first.digest == ballot.digest, Agreement, "quorums signed both {first:?} and {ballot:?}");
        Ok(())
    }
}
