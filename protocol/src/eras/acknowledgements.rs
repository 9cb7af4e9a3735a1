//! Which acknowledgements name the batches that this replica holds.
//!
//! A standing has a running digest of each cluster's batches. An acknowledgement counts once its digest equals the one
//! that the acknowledged cluster's own chain has for that round here. If the two differ, one of the clusters has lied.

use std::collections::{BTreeMap, BTreeSet};

use super::{Place, Standing};
use crate::{ClusterId, Digest};

/// For how many executed rounds the digests are kept, for the notes of leaders that lag.
const PAST_ROUNDS: u64 = 256;
/// How many acknowledgements of one cluster by another wait for the batches that they name.
const MAX_AHEAD: usize = 2048;

/// What one seat has acknowledged of one cluster.
#[derive(Default)]
struct Acknowledged {
    matched: Option<Place>,
    ahead: BTreeMap<Place, Digest>,
    has_differed: bool,
}

#[derive(Default)]
pub(super) struct Acknowledgements {
    /// The digest of each cluster's batches at each place, from its own chain.
    digests: BTreeMap<ClusterId, BTreeMap<Place, Digest>>,
    /// By the acknowledged cluster, and then by the seat that acknowledges.
    seats: BTreeMap<ClusterId, BTreeMap<ClusterId, Acknowledged>>,
    disputed: BTreeSet<ClusterId>,
}

impl Acknowledgements {
    /// Takes the standing in the newest block of `seat`.
    pub fn record(&mut self, seat: ClusterId, standing: &Standing) {
        let era = standing.roster().era;
        for (cluster, round) in &standing.held {
            let (place, digest) = (Place { era, round: *round }, standing.digest_of(*cluster));
            if *round < standing.roster().start {
                continue;
            } else if *cluster == seat {
                self.digests.entry(seat).or_default().insert(place, digest);
            } else {
                let ahead = &mut self.seats.entry(*cluster).or_default().entry(seat).or_default().ahead;
                if ahead.len() >= MAX_AHEAD {
                    ahead.pop_last();
                }
                ahead.insert(place, digest);
            }
            self.compare(*cluster);
        }
    }

    fn compare(&mut self, cluster: ClusterId) {
        let Some(own) = self.digests.get(&cluster) else { return };
        let Some((last, _)) = own.last_key_value() else { return };
        for seat in self.seats.get_mut(&cluster).into_iter().flat_map(BTreeMap::values_mut) {
            for (place, theirs) in seat.ahead.extract_if(..=*last, |_, _| true) {
                match own.get(&place).map(|ours| *ours == theirs || planted!(AcknowledgementIgnoresDigest)) {
                    Some(true) => seat.matched = seat.matched.max(Some(place)),
                    Some(false) => {
                        seat.has_differed = true;
                        self.disputed.insert(cluster);
                    }
                    // That round has executed long ago.
                    None => {}
                }
            }
        }
    }

    pub fn digest(&self, cluster: ClusterId, place: Place) -> Option<Digest> {
        self.digests.get(&cluster)?.get(&place).copied()
    }

    /// The seats that have acknowledged this replica's batches of `cluster`, through `place` and in its era.
    pub fn holders(&self, cluster: ClusterId, place: Place) -> impl Iterator<Item = ClusterId> + '_ {
        let holds = move |seat: &Acknowledged| seat.matched.is_some_and(|it| it.era == place.era && it >= place);
        self.seats.get(&cluster).into_iter().flatten().filter(move |(_, it)| holds(it)).map(|(seat, _)| *seat)
    }

    /// Whether every seat has acknowledged the same batches of `cluster` as this replica holds, or fewer.
    pub fn is_unanimous(&self, cluster: ClusterId, place: Place) -> bool {
        let agrees = |seat: &Acknowledged| !seat.has_differed || seat.matched >= Some(place);
        self.seats.get(&cluster).into_iter().flat_map(BTreeMap::values).all(agrees)
    }

    /// Notes that others may hold other blocks of `cluster` than this replica.
    pub fn dispute(&mut self, cluster: ClusterId) {
        self.disputed.insert(cluster);
    }

    pub fn take_disputed(&mut self) -> BTreeSet<ClusterId> {
        std::mem::take(&mut self.disputed)
    }

    pub fn forget(&mut self, executed: Place, is_known: impl Fn(ClusterId) -> bool) {
        self.digests.retain(|cluster, own| {
            let is_old = |place: &Place| *place < executed && place.round + PAST_ROUNDS < executed.round;
            while own.len() > 1 && own.first_key_value().is_some_and(|(place, _)| is_old(place)) {
                own.pop_first();
            }
            is_known(*cluster)
        });
        self.seats.values_mut().for_each(|seats| seats.retain(|seat, _| is_known(*seat)));
        self.seats.retain(|cluster, _| is_known(*cluster));
    }
}
