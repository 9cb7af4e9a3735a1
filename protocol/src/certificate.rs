//! Signed votes, and the certificates that quorums of them make.

use std::collections::BTreeMap;

use borsh::{BorshDeserialize, BorshSerialize};

use crate::crypto::Purpose;
use crate::{ClusterId, Digest, Epoch, Invalid, Membership, Network, PublicKey, Round, SecretKey, Signature};
use crate::{Verified, View};

/// The step of a protocol that a vote belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub enum Phase {
    /// HotStuff's PREPARE and BFT-SMaRt's WRITE.
    Prepare,
    /// HotStuff's PRE-COMMIT.
    PreCommit,
    /// HotStuff's COMMIT and BFT-SMaRt's ACCEPT. Sharing it lets clusters with different engines check each other.
    Commit,
    /// BRD's Echo.
    Echo,
    /// BRD's Ready.
    Ready,
    /// A complaint about another cluster.
    Accuse,
}

/// One leader's turn at one round of one cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub struct Slot {
    /// The cluster.
    pub cluster: ClusterId,
    /// The epoch of its membership.
    pub epoch: Epoch,
    /// The round.
    pub round: Round,
    /// The view.
    pub view: View,
}

/// What a vote says.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub struct Ballot {
    /// Where it is cast.
    pub slot: Slot,
    /// In which step.
    pub phase: Phase,
    /// For what.
    pub digest: Digest,
}

/// A signed ballot. The link that it arrives on names the signer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Vote {
    /// What was signed.
    pub ballot: Ballot,
    /// The signature.
    pub signature: Signature,
}

impl Vote {
    /// Casts `ballot`.
    pub fn sign(network: &Network, key: &SecretKey, ballot: Ballot) -> Self {
        Self { ballot, signature: network.sign(key, Purpose::Vote, &ballot) }
    }
}

/// Several members' signatures on one ballot. Two certificates for one ballot may differ, so none is ever hashed.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Certificate {
    /// What was signed.
    pub ballot: Ballot,
    /// Each signer's position in the membership, ascending, with its signature.
    pub signatures: Vec<(u16, Signature)>,
}

impl Certificate {
    /// Checks that at least `threshold` distinct members of `signers` cast the ballot.
    pub fn verify(&self, network: &Network, signers: &Membership, threshold: usize) -> Result<(), Invalid> {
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
    counts: BTreeMap<Ballot, usize>,
}

impl Tally {
    /// Counts `vote`, unless `from` is no member or has voted. Our own votes, signed by `me`, need no check.
    pub fn add(
        &mut self,
        network: &Network,
        members: &Membership,
        me: PublicKey,
        from: PublicKey,
        vote: Vote,
    ) -> Result<(), Invalid> {
        let Some(position) = members.keys().position(|key| key == from).map(|position| position as u16) else {
            return Ok(());
        };
        if self.votes.contains_key(&position) || self.counts.get(&vote.ballot) >= Some(&members.quorum()) {
            return Ok(());
        }
        if from != me {
            network.verify(from, Purpose::Vote, &vote.ballot, &vote.signature)?;
        }
        self.votes.insert(position, vote);
        *self.counts.entry(vote.ballot).or_default() += 1;
        Ok(())
    }

    /// A certificate for a ballot that `threshold` members have cast.
    pub fn certificate(&self, threshold: usize) -> Option<Verified<Certificate>> {
        let (&ballot, _) = self.counts.iter().find(|(_, count)| **count >= threshold)?;
        let signers = self.votes.iter().filter(|(_, vote)| vote.ballot == ballot).take(threshold);
        let signatures = signers.map(|(position, vote)| (*position, vote.signature)).collect();
        Some(Verified::trust(Certificate { ballot, signatures }))
    }
}
