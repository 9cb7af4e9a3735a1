//! A cluster's contribution to a round, and the proof that the cluster agreed on it.

use borsh::{BorshDeserialize, BorshSerialize};

use super::error::at_most;
use crate::limits::{MAX_BATCH_BYTES, MAX_BUNDLE_BYTES};
use crate::{
    Bundle, Certificate, ChangeSet, ClusterId, Digest, Invalid, Membership, NetworkId, Phase, Round, Verified,
};

/// The part of a batch that votes are about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct BatchHeader {
    /// The cluster.
    pub cluster: ClusterId,
    /// The round.
    pub round: Round,
    /// Whether the round also runs BRD, and is complete only with its set.
    pub reconfigures: bool,
    /// The digest of the bundles' ids.
    pub contents: Digest,
}

impl BatchHeader {
    /// The batch's digest.
    pub fn digest(&self) -> Digest {
        Digest::of(self)
    }
}

/// The bundles that one cluster orders in one round.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Batch {
    /// The cluster.
    pub cluster: ClusterId,
    /// The round.
    pub round: Round,
    /// See [`BatchHeader::reconfigures`].
    pub reconfigures: bool,
    /// The bundles, in the order of execution.
    pub bundles: Vec<Bundle>,
}

impl Batch {
    /// The header that stands for this batch.
    pub fn header(&self) -> BatchHeader {
        let ids: Vec<Digest> = self.bundles.iter().map(|bundle| bundle.id().id).collect();
        BatchHeader {
            cluster: self.cluster,
            round: self.round,
            reconfigures: self.reconfigures,
            contents: Digest::of(&ids),
        }
    }

    /// The digest of its header.
    pub fn digest(&self) -> Digest {
        self.header().digest()
    }

    /// Checks the size, and the signature of each bundle that is not `is_checked`. A header leaves the signatures out,
    /// so a certificate vouches for no copy of them.
    pub(crate) fn verify(&self, network: &NetworkId, is_checked: impl Fn(&Bundle) -> bool) -> Result<(), Invalid> {
        let bytes: usize = self.signed_bundles().iter().map(Bundle::size).sum();
        at_most(bytes, MAX_BATCH_BYTES, "a batch's size")?;
        at_most(self.size() - bytes, MAX_BUNDLE_BYTES, "a note's size")?;
        self.signed_bundles().iter().filter(|bundle| !is_checked(bundle)).try_for_each(|bundle| bundle.verify(network))
    }

    /// The sum of its bundles' sizes.
    pub fn size(&self) -> usize {
        self.bundles.iter().map(Bundle::size).sum()
    }
}

/// A set of joins and leaves with the Ready votes that delivered it.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct DeliveredChanges {
    /// The set.
    pub set: ChangeSet,
    /// A quorum's Ready votes for it.
    pub ready: Certificate,
}

/// The proof that a cluster has completed a round.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct CommitProof {
    /// The batch.
    pub header: BatchHeader,
    /// A quorum's final votes for it, or the fast votes of all members.
    pub commit: Certificate,
    /// BRD's result, exactly if the header asks for one.
    pub changes: Option<Box<DeliveredChanges>>,
}

impl CommitProof {
    pub(crate) fn verify(&self, network: &NetworkId, signers: &Membership) -> Result<(), Invalid> {
        let check = |certificate: &Certificate, phase: Phase, digest: Digest| {
            let ballot = certificate.ballot;
            let place = (ballot.slot.cluster, ballot.slot.round) == (self.header.cluster, self.header.round);
            if !place || (ballot.phase, ballot.digest) != (phase, digest) {
                return Err(Invalid::Certificate("for something else"));
            }
            certificate.verify(network, signers, phase.threshold(signers))
        };
        let is_fast = self.commit.ballot.phase == Phase::Fast;
        check(&self.commit, if is_fast { Phase::Fast } else { Phase::Commit }, self.header.digest())?;
        match (&self.changes, self.header.reconfigures) {
            (Some(changes), true) => check(&changes.ready, Phase::Ready, changes.set.digest()),
            (None, false) => Ok(()),
            _ => Err(Invalid::Certificate("the reconfiguration flag and set disagree")),
        }
    }

    /// Names what was decided. Two valid proofs for one height differ in this only if the cluster has forked.
    pub(crate) fn decision(&self) -> Digest {
        let batch = self.header.digest();
        self.changes.as_ref().map_or(batch, |changes| Digest::of(&(batch, changes.set.digest())))
    }

    /// The membership from the next round on, if this round changed it.
    pub(crate) fn next_membership(&self, network: &NetworkId, signers: &Membership) -> Option<Membership> {
        signers.reconfigure(network, self.header.round, &self.changes.as_ref()?.set)
    }
}

/// A batch with its commit proof: what clusters send each other, and what replicas execute.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct CertifiedBatch {
    /// The batch.
    pub batch: Batch,
    /// Its proof.
    pub seal: CommitProof,
}

impl CertifiedBatch {
    /// Checks the commit proof against the membership of that round, and then the batch itself, since the whole
    /// cluster may be faulty.
    pub fn verify(self, network: &NetworkId, signers: &Membership) -> Result<Verified<Self>, Invalid> {
        self.seal.verify(network, signers)?;
        if self.batch.header() != self.seal.header {
            return Err(Invalid::Certificate("for another batch"));
        }
        self.batch.verify(network, |_| planted!(ForeignBundlesUnchecked))?;
        self.batch.note().map_or(Ok(()), |note| note.check(signers))?;
        Ok(Verified::trust(self))
    }
}
