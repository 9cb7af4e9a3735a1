//! The certificates that quorums of votes make.

use std::collections::BTreeMap;

use borsh::{BorshDeserialize, BorshSerialize};

use super::crypto::Purpose;
use crate::{Invalid, Membership, NetworkId, Phase, PublicKey, Signature, Verified, Vote, VoteData};

/// Several members' signatures on the same data. Two certificates for the same data may differ, so a certificate
/// is never hashed.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Certificate {
    pub ballot: VoteData,
    /// Each signer's position in the membership, ascending, with that signer's signature.
    pub signatures: Vec<(u16, Signature)>,
}

impl Phase {
    /// How many of `members` make a certificate in this phase.
    pub(crate) fn threshold(self, members: &Membership) -> usize {
        if self == Self::Fast && !planted!(FastQuorumDecides) { members.members.len() } else { members.quorum() }
    }
}

impl Certificate {
    /// Checks that at least `threshold` distinct members of `signers` cast this vote.
    pub fn verify(&self, network: &NetworkId, signers: &Membership, threshold: usize) -> Result<(), Invalid> {
        let slot = self.ballot.slot;
        if (slot.cluster, slot.epoch) != (signers.cluster, signers.epoch) {
            return Err(Invalid::Certificate("another cluster or epoch"));
        }
        if self.signatures.len() < threshold {
            return Err(Invalid::Certificate("too few signers"));
        }
        if !self.signatures.is_sorted_by(|a, b| a.0 < b.0) && !planted!(RepeatedSigners) {
            return Err(Invalid::Certificate("repeated or unordered signers"));
        }
        self.signatures.iter().try_for_each(|(position, signature)| {
            let signer = signers.members.get(usize::from(*position)).ok_or(Invalid::Certificate("unknown signer"))?;
            network.verify(signer.key, Purpose::Vote, &self.ballot, signature)
        })
    }
}

/// Counts the votes of one phase of one slot, one for each member.
#[derive(Debug, Default)]
pub(crate) struct Tally {
    votes: BTreeMap<u16, Vote>,
    counts: BTreeMap<VoteData, usize>,
}

impl Tally {
    /// Counts `vote`, unless `from` is no member or has voted. Our own votes, signed by `me`, need no check.
    pub fn add(
        &mut self,
        network: &NetworkId,
        members: &Membership,
        me: PublicKey,
        from: PublicKey,
        vote: Vote,
    ) -> Result<(), Invalid> {
        let Some(position) = members.keys().position(|key| key == from).map(|position| position as u16) else {
            return Ok(());
        };
        let has_enough = self.counts.get(&vote.ballot) >= Some(&vote.ballot.phase.threshold(members));
        if self.votes.contains_key(&position) || has_enough {
            return Ok(());
        }
        if from != me {
            network.verify(from, Purpose::Vote, &vote.ballot, &vote.signature)?;
        }
        self.votes.insert(position, vote);
        *self.counts.entry(vote.ballot).or_default() += 1;
        Ok(())
    }

    /// How many members have voted.
    pub fn voters(&self) -> usize {
        self.votes.len()
    }

    /// A certificate for a vote that `threshold` members have cast.
    pub fn certificate(&self, threshold: usize) -> Option<Verified<Certificate>> {
        let (&ballot, _) = self.counts.iter().find(|(_, count)| **count >= threshold)?;
        let signers = self.votes.iter().filter(|(_, vote)| vote.ballot == ballot).take(threshold);
        let signatures = signers.map(|(position, vote)| (*position, vote.signature)).collect();
        Some(Verified::trust(Certificate { ballot, signatures }))
    }
}
