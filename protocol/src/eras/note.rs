//! What a block says beside its batch.
//!
//! A note travels as the block's first bundle, under a key that nobody can sign with. So the header commits to it,
//! and batches, headers and commit proofs are encoded as clients of version 1 expect.

use std::cmp::Ordering;
use std::collections::{BTreeMap, BTreeSet};

use borsh::{BorshDeserialize, BorshSerialize};

use super::{Ending, Era, Place, Roster, RosterChange};
use crate::limits::MAX_CLUSTERS;
use crate::types::error::{at_most, ensure};
use crate::{Batch, Bundle, ClusterId, Digest, Epoch, Invalid, Membership, Round};

/// One seat's attempt to end an era.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub struct Ballot {
    /// Counts from 1 in each era.
    pub number: u64,
    /// The only seat that proposes in this ballot.
    pub owner: ClusterId,
}

/// A reason to end an era. Claims choose the next roster, and bear on nothing that safety rests on.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub enum Claim {
    /// This seat is silent or far too slow.
    Suspect(ClusterId),
    /// This suspended or new cluster keeps pace.
    Admit(ClusterId),
    /// This change can be met.
    Adopt(RosterChange),
    /// This ballot has taken too long. Members tell each other so, and no note repeats it.
    Overtake(Ballot),
}

/// Where a cluster stands. It replaces all that the cluster's earlier notes said.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Standing {
    /// The ending that opened the cluster's era. A standing is therefore proof of that ending.
    pub entry: Ending,
    /// The epoch that certified the block. A new epoch so has a reason to certify one at once.
    pub epoch: Epoch,
    /// The epoch whose members a batch of this era last carried.
    pub announced: Option<Epoch>,
    /// The round through which the cluster holds each active cluster's batches of this era. Its own entry is exactly
    /// the last round that it covered.
    pub held: BTreeMap<ClusterId, Round>,
    /// For each cluster in `held`, a digest of all those batches. A cluster that has forked has two for one round.
    pub digests: BTreeMap<ClusterId, Digest>,
    /// The reasons for the seal.
    pub claims: BTreeSet<Claim>,
    /// The highest ballot that it has promised. With any promise, the cluster has sealed the era.
    pub promise: Option<Ballot>,
    /// The last ending that it accepted.
    pub accepted: Option<(Ballot, Ending)>,
}

impl Standing {
    /// The standing of a cluster that has just entered an era.
    pub(crate) fn entering(entry: Ending, epoch: Epoch) -> Self {
        let held = entry.next.active.iter().map(|cluster| (*cluster, entry.next.start.back(1))).collect();
        let digests = entry.next.active.iter().map(|cluster| (*cluster, Digest::default())).collect();
        Self { entry, epoch, announced: None, held, digests, claims: BTreeSet::new(), promise: None, accepted: None }
    }

    /// The roster of the cluster's era.
    pub fn roster(&self) -> &Roster {
        &self.entry.next
    }

    /// Whether the cluster has stopped covering the rounds of its era.
    pub fn is_sealed(&self) -> bool {
        self.promise.is_some()
    }

    /// The round through which it holds the batches of `cluster`.
    pub fn held_of(&self, cluster: ClusterId) -> Round {
        self.held.get(&cluster).copied().unwrap_or(self.roster().start.back(1))
    }

    /// The digest of the batches that it holds of `cluster`.
    pub fn digest_of(&self, cluster: ClusterId) -> Digest {
        self.digests.get(&cluster).copied().unwrap_or_default()
    }

    pub(crate) fn accepted_in(&self) -> Option<Ballot> {
        self.accepted.as_ref().map(|(ballot, _)| *ballot)
    }

    /// Whether a cluster with this standing has done all that `wanted` asked of it, or has moved past the need.
    pub(crate) fn fulfils(&self, wanted: &Self) -> bool {
        let stage = |it: &Self| (it.roster().era, it.promise.map(|ballot| ballot.number));
        let holds = self.is_sealed() || wanted.held.iter().all(|(cluster, round)| self.held_of(*cluster) >= *round);
        let has_accepted = self.accepted_in() >= wanted.accepted_in() || self.promise > wanted.promise;
        let is_level = holds && has_accepted && self.claims.is_superset(&wanted.claims) && self.epoch >= wanted.epoch;
        stage(self) > stage(wanted) || (stage(self) == stage(wanted) && is_level)
    }
}

/// The first item of every block in an era.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Note {
    /// The cluster's standing after this block.
    pub standing: Standing,
    /// Whether the block covers a round. Only such a block has bundles.
    pub covers: bool,
    /// The cluster's members, in its first batch of an era and in its first after a change. Execution takes them from
    /// here, because the block that changed them may be dropped.
    pub membership: Option<Membership>,
    /// The seats whose promises it rests on, if the block proposes an ending.
    pub promisers: BTreeSet<ClusterId>,
}

impl Note {
    /// The same note, in a block with which the cluster of `members` covers its next round with `bundles`.
    #[must_use]
    pub fn covering(mut self, members: &Membership, bundles: &[Bundle]) -> Self {
        let is_announced = self.standing.announced.replace(members.epoch) == Some(members.epoch);
        (self.covers, self.membership) = (true, (!is_announced).then(|| members.clone()));
        let digest = self.extend(self.standing.digest_of(members.cluster), bundles);
        self.standing.digests.entry(members.cluster).and_modify(|own| *own = digest);
        self.standing.held.entry(members.cluster).and_modify(|round| *round = round.next());
        self
    }

    /// The digest of a cluster's batches after a block with this note and `bundles`, given the digest before.
    fn extend(&self, before: Digest, bundles: &[Bundle]) -> Digest {
        let ids = || bundles.iter().map(|bundle| bundle.id().id).collect::<Vec<Digest>>();
        if self.covers { Digest::of(&(before, ids(), &self.membership)) } else { before }
    }

    /// Whether `block`, whose note this is, follows the block that had the standing `last`.
    pub(crate) fn follows(&self, last: &Standing, block: &Batch) -> bool {
        let (cluster, standing) = (block.cluster, &self.standing);
        let (round, digest) = match standing.roster().era.cmp(&last.roster().era) {
            Ordering::Less => return false,
            Ordering::Equal => (last.held_of(cluster), last.digest_of(cluster)),
            Ordering::Greater => (standing.roster().start.back(1), Digest::default()),
        };
        let is_next = standing.held_of(cluster) == round + u64::from(self.covers) || planted!(OwnRoundUnderstated);
        is_next && standing.digest_of(cluster) == self.extend(digest, block.signed_bundles())
    }

    /// What holds for every note that a correct cluster certifies, as far as that needs no other block.
    pub(crate) fn check(&self, signers: &Membership) -> Result<(), Invalid> {
        let (era, accepted) = (self.standing.roster().era, self.standing.accepted.as_ref());
        ensure(era > Era(0) && accepted.is_none_or(|(_, it)| it.next.era == era.next()), "a note names a wrong era")?;
        at_most(self.standing.held.len(), MAX_CLUSTERS, "the number of clusters in a note")?;
        ensure(self.membership.as_ref().is_none_or(|it| it == signers), "a note has other members than its signers")
    }
}

impl Batch {
    /// The block's note. Blocks from before the first era have none.
    pub fn note(&self) -> Option<Note> {
        self.bundles.first()?.note()
    }

    /// The bundles that clients and members have signed, which is all but the note.
    pub fn signed_bundles(&self) -> &[Bundle] {
        self.bundles.split_first().filter(|(first, _)| first.is_note()).map_or(&self.bundles, |(_, rest)| rest)
    }

    /// How far the cluster had come with this block, and whether the block covers that round.
    pub(crate) fn place(&self) -> (Place, bool) {
        match self.note() {
            Some(Note { standing, covers, .. }) => {
                (Place { era: standing.roster().era, round: standing.held_of(self.cluster) }, covers)
            }
            None => (Place { round: self.round, ..Place::default() }, true),
        }
    }
}
