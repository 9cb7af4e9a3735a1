//! Whether the next round can execute, and which clusters it waits for.
//!
//! Before the first era, a round needs every cluster's batch. In an era it follows rules 3, 7 and 10 of `eras/`.

use std::collections::BTreeSet;

use super::PendingBatches;
use crate::eras::{Ending, Era, LEASE_WAIT, Place};
use crate::{CertifiedBatch, ClusterId, Round, Time, Verified};

/// A round that can execute.
pub(crate) struct CompleteRound<'a> {
    /// The ending that opened its era.
    pub entry: Option<&'a Ending>,
    /// In the order of execution. In an era, empty batches are left out.
    pub batches: Vec<&'a Verified<CertifiedBatch>>,
}

/// When an ending that was learned at this time takes effect.
fn effective_at((ending, learned): &(Ending, Time)) -> Time {
    if ending.waits && !planted!(NoLeaseWait) { *learned + LEASE_WAIT } else { Time::default() }
}

impl PendingBatches {
    /// The next round with its era as far as is known, and when the endings before that era have all taken effect.
    fn next_place(&self) -> (Place, Time) {
        let (mut place, mut effective) =
            (Place { round: self.executed.round.next(), ..self.executed }, Time::default());
        while let Some(known) = self.notes.ending(place.era).filter(|(ending, _)| ending.next.start <= place.round) {
            (place.era, effective) = (place.era.next(), effective.max(effective_at(known)));
        }
        (place, effective)
    }

    pub fn next_round(&self, now: Time) -> Option<CompleteRound<'_>> {
        let (place, effective) = self.next_place();
        let batch = |cluster: &ClusterId| self.get(*cluster)?.at(place);
        if place.era == Era(0) {
            let batches: Vec<_> = self.queues.keys().filter_map(batch).map(|pending| &pending.certified).collect();
            let is_sound = batches.iter().all(|certified| !self.notes.has_forked(certified.batch.cluster));
            return (!batches.is_empty() && is_sound && self.missing().next().is_none())
                .then_some(CompleteRound { entry: None, batches });
        }
        let (entry, ending) = (self.notes.entry(place.era).filter(|_| now >= effective)?, self.notes.ending(place.era));
        let mut batches = Vec::new();
        // An ending that a captured cluster has made up could drop every batch of countless rounds.
        let has_batch = |cluster: &ClusterId| ending.is_none_or(|(ending, _)| !ending.drops(*cluster, place.round));
        entry.next.active.iter().any(has_batch).then_some(())?;
        for cluster in &entry.next.active {
            if let Some(known) = ending.filter(|(ending, _)| ending.drops(*cluster, place.round)) {
                (now >= effective_at(known)).then_some(())?;
                continue;
            }
            let pending = batch(cluster)?;
            let is_kept = ending.is_some() || self.notes.is_committed(&entry.next, *cluster, place.round);
            // Of a cluster that has forked, other replicas may have executed what was acknowledged before the proof.
            let is_kept = is_kept && (!self.notes.has_forked(*cluster) || self.notes.is_undisputed(*cluster, place));
            if !pending.is_empty || planted!(EmptyBatchInDigest) {
                (is_kept || pending.is_empty || planted!(BatchNeedsNoHolder)).then_some(())?;
                batches.push(&pending.certified);
            }
        }
        Some(CompleteRound { entry: Some(entry), batches })
    }

    /// Whether the next round has a batch of a forked cluster that this replica may not execute.
    pub fn is_disputed(&self) -> bool {
        let (place, _) = self.next_place();
        let forked = self.queues.iter().filter(|(cluster, _)| self.notes.has_forked(**cluster));
        let mut batches = forked.filter_map(|(cluster, queue)| Some((*cluster, queue.at(place)?)));
        batches.any(|(cluster, pending)| !pending.is_empty && !self.notes.is_undisputed(cluster, place))
    }

    /// Whether there is a reason to execute the next round.
    pub fn has_begun(&self) -> bool {
        let has_rounds_left =
            self.notes.newest_roster().is_some_and(|roster| self.executed.round.next() < roster.start);
        has_rounds_left || self.iter().any(|queue| !queue.pending.is_empty())
    }

    /// The clusters that lack a batch for the next round, if that comes before the first era.
    pub fn missing(&self) -> impl Iterator<Item = &crate::Membership> {
        let (Place { era, round }, _) = self.next_place();
        let seated = self.iter().filter(move |queue| era == Era(0) && queue.is_seated);
        seated.filter(move |queue| queue.lacks(round)).map(|queue| &queue.membership)
    }

    /// The clusters that the next round waits for.
    pub fn awaited(&self) -> BTreeSet<ClusterId> {
        self.missing().map(|members| members.cluster).chain(self.awaited_in(self.next_place().0.era)).collect()
    }

    /// If the next round has begun and is in `era`: the active clusters that lack a batch for it, or else those whose
    /// acknowledgement could commit one.
    pub fn awaited_in(&self, era: Era) -> BTreeSet<ClusterId> {
        let (place, _) = self.next_place();
        let is_open = place.era == era && !self.notes.has_ended(era) && self.has_begun();
        let Some(roster) = self.notes.entry(era).filter(|_| is_open).map(|entry| &entry.next) else {
            return BTreeSet::new();
        };
        let (active, round): (_, Round) = (roster.active.iter().copied(), place.round);
        let batch = |cluster: ClusterId| self.get(cluster)?.at(place);
        let lacking: BTreeSet<ClusterId> = active.clone().filter(|cluster| batch(*cluster).is_none()).collect();
        if !lacking.is_empty() {
            return lacking;
        }
        let is_uncommitted = |cluster: &ClusterId| {
            batch(*cluster).is_some_and(|it| !it.is_empty) && !self.notes.is_committed(roster, *cluster, round)
        };
        let uncommitted: Vec<ClusterId> = active.clone().filter(is_uncommitted).collect();
        active.filter(|by| uncommitted.iter().any(|cluster| !self.notes.has_noted(era, *by, *cluster, round))).collect()
    }
}
