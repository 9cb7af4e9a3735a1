//! What a cluster's next block should say, as far as one member can tell.
//!
//! The leader proposes this plan. A follower makes the same plan to know whether a block is due, and holds the leader
//! to it.

use std::collections::{BTreeMap, BTreeSet};

use super::claims::ClaimVotes;
use super::note_table::Promise;
use super::{Ballot, Claim, Ending, Era, Note, NoteTable, Standing, ending};
use crate::inter_cluster::PendingBatches;
use crate::storage::ReplicaState;
use crate::{ClusterId, Membership, Round};

/// How soon a note has to be certified, even without a batch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Urgency {
    None,
    /// A batch waits to be acknowledged. Under load the next batch carries the note, so this keeps the pace of batches.
    Paced,
    Now,
}

pub(crate) struct BlockPlan {
    /// The note of a block without a batch.
    pub note: Note,
    pub urgency: Urgency,
    /// The round that a batch would cover, if the cluster may cover one now.
    pub round: Option<Round>,
    /// Whether that round needs a batch even if there are no bundles.
    pub is_needed: bool,
}

/// One member's evidence for its cluster's next block.
pub(crate) struct BlockRules<'a> {
    pub(super) window: u64,
    pub(super) own: ClusterId,
    pub(super) members: &'a Membership,
    pub(super) batches: &'a PendingBatches,
    pub(super) notes: &'a NoteTable,
    pub(super) votes: &'a ClaimVotes,
}

impl<'a> BlockRules<'a> {
    pub(super) fn new(window: u64, state: &'a ReplicaState, votes: &'a ClaimVotes) -> Option<Self> {
        let (batches, members) = (state.batches(), state.voting_membership().filter(|_| state.writes_notes())?);
        Some(Self { window, own: state.cluster(), members, batches, notes: batches.notes(), votes })
    }

    /// The standing in the cluster's last block.
    pub fn last(&self) -> Option<&'a Standing> {
        self.notes.standing(self.own)
    }

    /// The plan, unless the cluster has no seat, or this member has yet to take over from the last epoch.
    pub fn plan(&self) -> Option<BlockPlan> {
        let (last, epoch) = (self.last(), self.members.epoch);
        // Leavers stop once they see the new epoch's first block, and they may be the only ones that hold a batch.
        if last.is_some_and(|last| last.epoch < epoch && !self.holds_claimed(last)) && !planted!(NewEpochHoldsNothing) {
            return None;
        }
        let mut standing = match self.notes.entry(self.reachable_era()) {
            Some(entry) if last.is_none_or(|last| last.roster().era < entry.next.era) => {
                entry.next.seats.contains(&self.own).then(|| Standing::entering(entry.clone(), epoch))?
            }
            _ => Standing { epoch, ..last?.clone() },
        };
        let (era, mut promisers) = (standing.roster().era, BTreeSet::new());
        let is_open = !self.notes.has_ended(era);
        if is_open {
            self.seal(&mut standing);
            promisers = self.accept(&mut standing);
        }
        let has_moved = |last: &Standing| {
            let ours = (era, epoch, standing.promise, standing.accepted_in(), &standing.claims);
            ours != (last.roster().era, last.epoch, last.promise, last.accepted_in(), &last.claims)
        };
        let urgency = match last {
            Some(last) if !has_moved(last) && is_open && self.owes_acknowledgement(last) => Urgency::Paced,
            Some(last) if !has_moved(last) => Urgency::None,
            _ => Urgency::Now,
        };
        let round = standing.held_of(self.own).next();
        let may_cover = is_open && self.may_cover(&standing, round);
        let ahead = standing.roster().active.iter().map(|cluster| self.batches.covered(era, *cluster)).max().flatten();
        let is_needed = Some(round) <= ahead || standing.announced != Some(epoch);
        let note = Note { standing, covers: false, membership: None, promisers };
        Some(BlockPlan { note, urgency, round: may_cover.then_some(round), is_needed })
    }

    pub(super) fn may_cover(&self, standing: &Standing, round: Round) -> bool {
        let is_sealed = standing.is_sealed() && !planted!(CoverAfterSeal);
        standing.roster().is_active(self.own) && !is_sealed && round <= self.batches.place().round + self.window
    }

    /// Rule 8: the last era up to which this member knows every ending, and holds the batches that each keeps.
    pub(super) fn reachable_era(&self) -> Era {
        let mut era = self.batches.place().era;
        while self.notes.ending(era).is_some_and(|(ending, _)| self.holds_all(era, &ending.cuts)) {
            era = era.next();
        }
        era
    }

    pub(super) fn holds_all(&self, era: Era, rounds: &BTreeMap<ClusterId, Round>) -> bool {
        rounds.iter().all(|(cluster, round)| self.batches.holds(era, *cluster, *round))
    }

    /// Whether this member holds every batch that `standing` vouches for: those that it acknowledges, those of the
    /// ending that it has accepted, and those of the eras before.
    fn holds_claimed(&self, standing: &Standing) -> bool {
        let era = standing.roster().era;
        era <= self.reachable_era()
            && self.holds_all(era, &standing.held)
            && standing.accepted.as_ref().is_none_or(|(_, ending)| self.may_accept(era, ending))
    }

    /// Whether another cluster's batch is not committed yet, and our last note does not acknowledge it.
    fn owes_acknowledgement(&self, last: &Standing) -> bool {
        let roster = last.roster();
        let is_owed = |cluster: ClusterId| {
            let mut rounds = self.batches.nonempty_after(roster.era, cluster, last.held_of(cluster));
            let is_other = cluster != self.own && !self.notes.has_forked(cluster);
            is_other && rounds.any(|round| !self.notes.is_committed(roster, cluster, round))
        };
        roster.is_active(self.own) && !last.is_sealed() && roster.active.iter().copied().any(is_owed)
    }

    /// Rules 2 and 4: notes what the cluster holds, and promises a ballot if there is a reason to.
    fn seal(&self, standing: &mut Standing) {
        let roster = standing.entry.next.clone();
        let (era, is_active, was_sealed) = (roster.era, roster.is_active(self.own), standing.is_sealed());
        let agreed = || self.votes.agreed(era).filter(|_| is_active);
        let reasons = agreed().filter(|claim| !matches!(claim, Claim::Overtake(_)));
        standing.claims.extend(reasons.chain(self.notes.claims(era)).cloned());
        standing.promise = match self.notes.ballots(era).next_back().max(standing.promise) {
            Some(ballot)
                if agreed().any(|it| *it == Claim::Overtake(ballot)) && self.notes.has_majority(&roster, ballot) =>
            {
                Some(Ballot { number: ballot.number.saturating_add(1), owner: self.own })
            }
            Some(ballot) => Some(ballot),
            None => ending::has_cause(standing).then_some(Ballot { number: 1, owner: self.own }),
        };
        if !standing.is_sealed() {
            standing.claims.clear();
        }
        if (!was_sealed || planted!(HeldMovesAfterSeal)) && (is_active || standing.is_sealed()) {
            for cluster in roster.active.iter().filter(|it| **it != self.own && !self.notes.has_forked(**it)) {
                let theirs = self.notes.standing_in(era, *cluster);
                if let Some(theirs) = theirs.filter(|theirs| theirs.held_of(*cluster) > standing.held_of(*cluster)) {
                    standing.held.insert(*cluster, theirs.held_of(*cluster));
                    standing.digests.insert(*cluster, theirs.digest_of(*cluster));
                }
            }
        }
    }

    /// Rules 5 and 6: proposes or accepts an ending. Returns the promisers if it proposes.
    fn accept(&self, standing: &mut Standing) -> BTreeSet<ClusterId> {
        let era = standing.roster().era;
        let promised = standing.promise.filter(|ballot| standing.accepted_in() < Some(*ballot));
        let proposed = |ballot: Ballot| Some((ballot, self.notes.ballot(era, ballot)?.proposal.clone()?));
        let (accepted, promisers) = match promised {
            Some(ballot) if ballot.owner == self.own => {
                let promisers = self.usable_promisers(era, ballot);
                (self.proposal(standing, ballot, &promisers).map(|ending| (ballot, ending)), promisers)
            }
            Some(ballot) => (proposed(ballot), BTreeSet::new()),
            None => (None, BTreeSet::new()),
        };
        let outdated = || self.notes.ballots(era).filter(|it| Some(*it) > standing.accepted_in()).find_map(proposed);
        let accepted = if planted!(OldBallotAccepted) { accepted.or_else(outdated) } else { accepted };
        match accepted.filter(|(_, ending)| self.may_accept(era, ending)) {
            Some(accepted) => {
                standing.accepted = Some(accepted);
                promisers
            }
            None => BTreeSet::new(),
        }
    }

    pub(super) fn may_accept(&self, era: Era, ending: &Ending) -> bool {
        self.holds_all(era, &ending.cuts) || planted!(AcceptWithoutBatches)
    }

    /// Our cluster, and the seats whose promise names only batches that this member holds. The sole holder of any other
    /// batch may be gone.
    pub(super) fn usable_promisers(&self, era: Era, ballot: Ballot) -> BTreeSet<ClusterId> {
        let is_usable = |promise: &Promise| {
            let accepted = promise.accepted.as_ref();
            self.holds_all(era, &promise.held) && accepted.is_none_or(|(_, ending)| self.may_accept(era, ending))
        };
        let promises = self.notes.ballot(era, ballot).into_iter().flat_map(|record| &record.promises);
        let promises = promises.filter(|(seat, _)| !self.notes.has_forked(**seat));
        let usable = promises.filter(|(_, promise)| is_usable(promise) || planted!(AcceptWithoutBatches));
        usable.map(|(seat, _)| *seat).chain([self.own]).collect()
    }

    /// The ending that follows from the promises of `promisers`. `standing` is ours, before it accepts.
    pub(super) fn proposal(
        &self,
        standing: &Standing,
        ballot: Ballot,
        promisers: &BTreeSet<ClusterId>,
    ) -> Option<Ending> {
        let own = Promise { held: standing.held.clone(), accepted: standing.accepted.clone() };
        let record = self.notes.ballot(standing.roster().era, ballot);
        let promise =
            |seat: &ClusterId| Some((*seat, if *seat == self.own { &own } else { record?.promises.get(seat)? }));
        let promises: BTreeMap<ClusterId, &Promise> = promisers.iter().map(promise).collect::<Option<_>>()?;
        ending::choose(standing, &promises).filter(|_| promisers.contains(&self.own))
    }
}
