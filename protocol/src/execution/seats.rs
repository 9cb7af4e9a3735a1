//! The part of the replicated state that eras need.
//!
//! It must come out the same whether a replica met a slot as empty or as dropped, and whenever it learned of an ending.
//! So a roster enters the state only when its era's first round executes, and members only through a batch.

use std::collections::BTreeMap;

use borsh::{BorshDeserialize, BorshSerialize};

use super::{ClusterEntry, Directory};
use crate::eras::{Ending, Era, Roster, RosterChange, Survival};
use crate::{Batch, ClusterId, Round};

/// The first round of a cluster that no era has given a seat yet.
pub(crate) const UNSEATED: Round = Round(u64::MAX);

#[derive(Clone, Debug, Default, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) struct Seats {
    asked: u8,
    pub eras: Option<EraState>,
}

#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub(crate) struct EraState {
    /// The first round of the first era.
    pub first: Round,
    /// The ending that opened the era of the last executed round, or else the first era.
    pub entry: Ending,
    pub change: RosterChange,
    /// For each cluster, a height after which the directory's members sign. A replica follows the chain from there.
    pub anchors: BTreeMap<ClusterId, Round>,
}

/// `K >= 2s + 1`.
fn in_force(asked: u8, seats: usize) -> u8 {
    u8::try_from(seats.saturating_sub(1) / 2).map_or(asked, |most| asked.min(most))
}

impl Seats {
    pub fn survival(&self) -> Survival {
        let eras = self.eras.as_ref();
        let pending = eras.filter(|eras| eras.change.number > eras.entry.next.change).map(|eras| eras.change.clone());
        Survival { asked: self.asked, roster: eras.map(|eras| eras.entry.next.clone()), pending }
    }

    pub(super) fn ask(&mut self, survive: u8) {
        self.asked = survive;
        self.request(|_| {});
    }

    /// Changes what the next ending is to adopt.
    pub(super) fn request(&mut self, edit: impl FnOnce(&mut RosterChange)) {
        if let Some(EraState { change, .. }) = &mut self.eras {
            let before = change.clone();
            edit(change);
            change.survive = in_force(self.asked, change.seats.len());
            change.number += u64::from(*change != before);
        }
    }

    /// Schedules the first era, once a cluster may be lost and no cluster is being added or removed.
    ///
    /// It starts at `round + W + 1`, so whoever votes in the last round before it knows that reads need a lease.
    pub(super) fn schedule(&mut self, directory: &mut Directory, round: Round, window: u64) {
        let survive = in_force(self.asked, directory.seats.len());
        let is_settled = |entry: &ClusterEntry| entry.first <= round && entry.last.is_none();
        if self.eras.is_some() || survive == 0 || !directory.seats.iter().all(is_settled) {
            return;
        }
        let (first, clusters) = (round + window + 1, directory.seats.iter().map(|entry| entry.membership.cluster));
        let change = RosterChange { number: 0, seats: clusters.clone().collect(), survive };
        let (seats, active) = (change.seats.clone(), change.seats.clone());
        let next = Roster { era: Era(1), start: first, seats, active, survive, change: 0 };
        let anchors = clusters.map(|cluster| (cluster, first.back(1))).collect();
        self.eras =
            Some(EraState { first, entry: Ending { cuts: BTreeMap::new(), waits: false, next }, change, anchors });
        directory.busy_until = directory.busy_until.max(first);
    }
}

impl EraState {
    /// Takes the roster of the round that is about to execute, and brings the directory in line with it.
    pub(super) fn enter(&mut self, directory: &mut Directory, entry: &Ending, window: u64) {
        if self.entry.next.era == entry.next.era {
            return;
        }
        let roster = &entry.next;
        for cluster in directory.seats.iter_mut().filter(|cluster| cluster.last.is_none()) {
            let id = cluster.membership.cluster;
            // A cluster that was removed before it had a seat could still get one from an earlier change.
            let is_final = cluster.first != UNSEATED || roster.change == self.change.number;
            if roster.seats.contains(&id) {
                cluster.first = cluster.first.min(roster.start);
            } else if is_final && !self.change.seats.contains(&id) {
                (cluster.first, cluster.last) = (cluster.first.min(roster.start), Some(roster.start.back(1)));
                directory.busy_until = directory.busy_until.max(roster.start + window);
            }
        }
        self.entry = entry.clone();
    }

    /// Takes the members that `batch` carries, if it does.
    pub(super) fn copy_members(&mut self, directory: &mut Directory, batch: &Batch) {
        let entry = directory.seats.iter_mut().find(|entry| entry.membership.cluster == batch.cluster);
        if let Some((entry, members)) = entry.zip(batch.note().and_then(|note| note.membership)) {
            entry.membership = members;
            self.anchors.insert(batch.cluster, batch.round.back(1));
        }
    }
}
