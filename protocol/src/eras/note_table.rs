//! What a replica has learned from the notes in all chains.
//!
//! The table only gains evidence, until an era is long past. So a block that a correct leader could justify stays
//! justified, however late a member gets to check it.

use std::collections::{BTreeMap, BTreeSet};

use super::acknowledgements::Acknowledgements;
use super::{Ballot, Claim, Ending, Era, Place, Roster, Standing};
use crate::limits::MAX_CLUSTERS;
use crate::{ClusterId, Digest, Round, Time};

/// Each ballot takes a timeout, so older ones than these are of no more use.
const MAX_BALLOTS: usize = 32;
/// Far more than correct clusters make in one era.
const MAX_CLAIMS: usize = 8 * MAX_CLUSTERS;

/// What a seat reported when it promised a ballot.
#[derive(Clone)]
pub(super) struct Promise {
    pub held: BTreeMap<ClusterId, Round>,
    pub accepted: Option<(Ballot, Ending)>,
}

#[derive(Default)]
pub(super) struct BallotRecord {
    pub promises: BTreeMap<ClusterId, Promise>,
    pub proposal: Option<Ending>,
    acceptors: BTreeSet<ClusterId>,
}

#[derive(Default)]
pub(crate) struct NoteTable {
    standings: BTreeMap<ClusterId, Standing>,
    /// The ending that opened each era, and when this replica learned of it.
    entries: BTreeMap<Era, (Ending, Time)>,
    ballots: BTreeMap<(Era, Ballot), BallotRecord>,
    claims: BTreeMap<Era, BTreeSet<Claim>>,
    acknowledgements: Acknowledgements,
    forked: BTreeSet<ClusterId>,
}

impl NoteTable {
    /// Takes the standing in the newest block of `cluster`.
    pub fn record(&mut self, now: Time, cluster: ClusterId, standing: Standing) {
        self.acknowledgements.record(cluster, &standing);
        if !self.has_forked(cluster) {
            self.record_votes(now, cluster, &standing);
        }
        self.standings.insert(cluster, standing);
    }

    fn record_votes(&mut self, now: Time, cluster: ClusterId, standing: &Standing) {
        let (era, survive) = (standing.roster().era, usize::from(standing.roster().survive));
        self.learn(now, &standing.entry);
        if let Some(ballot) = standing.promise {
            let claims = self.claims.entry(era).or_default();
            let is_small = |claim: &&Claim| !matches!(claim, Claim::Adopt(it) if it.seats.len() > MAX_CLUSTERS);
            claims
                .extend(standing.claims.iter().filter(is_small).take(MAX_CLAIMS.saturating_sub(claims.len())).cloned());
            let promise = || Promise { held: standing.held.clone(), accepted: standing.accepted.clone() };
            self.ballots.entry((era, ballot)).or_default().promises.entry(cluster).or_insert_with(promise);
        }
        if let Some((ballot, ending)) = &standing.accepted {
            let record = self.ballots.entry((era, *ballot)).or_default();
            record.proposal.get_or_insert_with(|| ending.clone());
            record.acceptors.insert(cluster);
            if record.acceptors.len() > survive || planted!(OneAcceptanceDecides) {
                self.learn(now, ending);
            }
        }
        while self.ballots.len() > MAX_BALLOTS {
            self.ballots.pop_first();
        }
    }

    /// Takes note that `cluster` is proven to have forked.
    pub fn on_fork(&mut self, cluster: ClusterId) {
        self.forked.extend(Some(cluster).filter(|_| !planted!(ForkIgnored)));
    }

    pub fn has_forked(&self, cluster: ClusterId) -> bool {
        self.forked.contains(&cluster)
    }

    /// Notes that a block of `cluster` does not follow the one before it here.
    pub fn dispute(&mut self, cluster: ClusterId) {
        self.acknowledgements.dispute(cluster);
    }

    /// The clusters of which others have turned out to hold other batches, since the last call.
    pub fn take_disputed(&mut self) -> BTreeSet<ClusterId> {
        self.acknowledgements.take_disputed()
    }

    /// Rule 2: whether this replica holds the batches of `cluster` through `place`, and they have this `digest`.
    pub(super) fn may_acknowledge(&self, cluster: ClusterId, place: Place, digest: Digest) -> bool {
        let matches = |own: Digest| own == digest || planted!(AcknowledgementIgnoresDigest);
        !self.has_forked(cluster) && self.acknowledgements.digest(cluster, place).is_some_and(matches)
    }

    /// Whether another seat has acknowledged the batch of `cluster` that this replica holds for `place`, and none
    /// has acknowledged another.
    pub fn is_undisputed(&self, cluster: ClusterId, place: Place) -> bool {
        let acknowledgements = &self.acknowledgements;
        acknowledgements.holders(cluster, place).next().is_some() && acknowledgements.is_unanimous(cluster, place)
    }

    /// Takes an ending that is known to be decided.
    pub fn learn(&mut self, now: Time, ending: &Ending) {
        self.entries.entry(ending.next.era).or_insert_with(|| (ending.clone(), now));
    }

    /// Forgets the eras before the one before `executed`, and the clusters that have no seat any more.
    pub fn forget(&mut self, executed: Place, is_known: impl Fn(ClusterId) -> bool) {
        let oldest = executed.era.back(1);
        self.acknowledgements.forget(executed, &is_known);
        self.entries.retain(|era, _| *era >= oldest);
        self.ballots.retain(|(era, _), _| *era >= oldest);
        self.claims.retain(|era, _| *era >= oldest);
        self.standings.retain(|cluster, _| is_known(*cluster));
    }

    pub fn standing(&self, cluster: ClusterId) -> Option<&Standing> {
        self.standings.get(&cluster)
    }

    /// The standing of `cluster`, if it is in `era`.
    pub fn standing_in(&self, era: Era, cluster: ClusterId) -> Option<&Standing> {
        self.standing(cluster).filter(|standing| standing.roster().era == era)
    }

    /// The ending that opened `era`.
    pub fn entry(&self, era: Era) -> Option<&Ending> {
        self.entries.get(&era).map(|(entry, _)| entry)
    }

    /// The ending that closed `era`, and when this replica learned of it.
    pub fn ending(&self, era: Era) -> Option<&(Ending, Time)> {
        self.entries.get(&era.next())
    }

    pub fn newest_roster(&self) -> Option<&Roster> {
        self.entries.last_key_value().map(|(_, (entry, _))| &entry.next)
    }

    pub fn has_ended(&self, era: Era) -> bool {
        self.newest_roster().is_some_and(|newest| newest.era > era)
    }

    /// Whether the seat `by` has noted that it holds a batch of `cluster` for `round`.
    pub fn has_noted(&self, era: Era, by: ClusterId, cluster: ClusterId, round: Round) -> bool {
        self.standing_in(era, by).is_some_and(|standing| standing.held_of(cluster) >= round)
    }

    /// Rule 3: whether `s` other seats hold this replica's batch of `cluster` for `round`, so that no ending drops it.
    pub fn is_committed(&self, roster: &Roster, cluster: ClusterId, round: Round) -> bool {
        let holders = self.acknowledgements.holders(cluster, Place { era: roster.era, round });
        holders.filter(|by| roster.seats.contains(by) && !self.has_forked(*by)).count() >= roster.survive.into()
    }

    pub(super) fn ballot(&self, era: Era, ballot: Ballot) -> Option<&BallotRecord> {
        self.ballots.get(&(era, ballot))
    }

    /// The ballots of `era` that some seat has promised, in rising order.
    pub(super) fn ballots(&self, era: Era) -> impl DoubleEndedIterator<Item = Ballot> + '_ {
        self.ballots.keys().filter(move |(of, _)| *of == era).map(|(_, ballot)| *ballot)
    }

    /// Whether `K - s` seats have promised `ballot`.
    pub(super) fn has_majority(&self, roster: &Roster, ballot: Ballot) -> bool {
        self.ballot(roster.era, ballot).is_some_and(|record| record.promises.len() >= roster.majority())
    }

    /// The claims in any seat's seal of `era`.
    pub(super) fn claims(&self, era: Era) -> impl Iterator<Item = &Claim> {
        self.claims.get(&era).into_iter().flatten()
    }
}
