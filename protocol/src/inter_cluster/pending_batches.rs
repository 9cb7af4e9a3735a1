//! Each cluster's certified blocks, verified in order and held until their round executes.
//!
//! Verifying in order means always knowing the membership that signs the next block. A cluster's membership
//! switches here, when the change is certified, and does not wait for execution.

use std::collections::{BTreeMap, VecDeque};

use crate::eras::{Era, NoteTable, Place};
use crate::execution::{Executor, UNSEATED};
use crate::{CertifiedBatch, ClusterId, Epoch, Membership, NetworkId, PublicKey, Round, Time, Verified};

/// Two windows are always taken. A replica that is catching up takes more, up to these bounds.
const CATCH_UP_BYTES: usize = 16 << 20;
const CATCH_UP_ROUNDS: u64 = 1024;
/// Eras can pass without a round, and each leaves an ending in memory.
const MAX_ERAS_AHEAD: u64 = 4096;
/// Blocks without a batch do not count against the window, so a chain may be this much further past a gap.
const EARLY_NOTES: u64 = 16;
/// For how many past epochs of a cluster a fork can still be proven.
const FORMER_EPOCHS: usize = 16;

/// A batch that waits for its round.
pub(super) struct Pending {
    pub place: Place,
    /// It has neither bundles nor members, so that dropping it changes nothing.
    pub is_empty: bool,
    pub certified: Verified<CertifiedBatch>,
}

pub(crate) struct ClusterQueue {
    /// Who signs the block after `tip`.
    pub membership: Membership,
    /// The height up to which nothing is missing.
    pub tip: Round,
    /// The cluster's last round, if it is being removed from a network without eras.
    pub last: Option<Round>,
    pub is_seated: bool,
    pub(super) pending: VecDeque<Pending>,
    /// Blocks beyond a gap.
    early: BTreeMap<Round, Verified<CertifiedBatch>>,
    /// The height of the last block with a note that was appended.
    noted: Option<Round>,
    former: VecDeque<Membership>,
}

impl ClusterQueue {
    /// Whether this cluster may have a block at `height` that is not here.
    pub fn lacks(&self, height: Round) -> bool {
        self.tip < height && self.last.is_none_or(|last| height <= last)
    }

    /// The members of `epoch`, if that is the current one or a recent one.
    pub fn members_in(&self, epoch: Epoch) -> Option<&Membership> {
        self.former.iter().chain([&self.membership]).find(|members| members.epoch == epoch)
    }

    /// Moves on to `next`, and returns the memberships before and after.
    fn enter(&mut self, next: Membership) -> (Membership, Membership) {
        let old = std::mem::replace(&mut self.membership, next.clone());
        self.former.push_front(old.clone());
        self.former.truncate(FORMER_EPOCHS);
        (old, next)
    }

    pub(super) fn at(&self, place: Place) -> Option<&Pending> {
        self.pending.binary_search_by_key(&place, |pending| pending.place).ok().and_then(|at| self.pending.get(at))
    }
}

/// A block that extended its chain.
pub(crate) struct Appended {
    pub certified: Verified<CertifiedBatch>,
    /// The memberships before and after it, if the epoch has changed.
    pub change: Option<(Membership, Membership)>,
}

#[derive(Default)]
pub(crate) struct PendingBatches {
    pub(super) queues: BTreeMap<ClusterId, ClusterQueue>,
    pub(super) notes: NoteTable,
    pub(super) executed: Place,
    bytes: usize,
}

impl PendingBatches {
    /// Starts and ends queues to match the clusters in the state, and lets go of what has executed.
    pub fn follow(&mut self, now: Time, executor: &Executor) {
        let (directory, eras, executed) = (executor.directory(), executor.eras(), executor.place());
        self.executed = executed;
        self.queues.retain(|cluster, _| directory.seat(*cluster).is_some());
        for entry in &directory.seats {
            let (cluster, is_seated) = (entry.membership.cluster, entry.first != UNSEATED);
            let tip = match eras.filter(|_| executed.era > Era(0) || !is_seated) {
                Some(eras) => eras.anchors.get(&cluster).copied().unwrap_or_default(),
                None => executed.round.max(entry.first.back(1)).min(entry.last.unwrap_or(Round(u64::MAX))),
            };
            let (last, pending, early, noted, former) = Default::default();
            let new = || ClusterQueue {
                membership: entry.membership.clone(),
                tip,
                last,
                is_seated,
                pending,
                early,
                noted,
                former,
            };
            let queue = self.queues.entry(cluster).or_insert_with(new);
            (queue.last, queue.is_seated) = (entry.last.filter(|_| eras.is_none()), is_seated);
            while queue.pending.pop_front_if(|pending| pending.place <= executed).is_some() {}
        }
        if let Some(eras) = eras {
            self.notes.learn(now, &eras.entry);
            self.notes.forget(executed, |cluster| directory.seat(cluster).is_some());
        }
        self.count_bytes();
    }

    fn count_bytes(&mut self) {
        let blocks =
            self.iter().flat_map(|queue| queue.pending.iter().map(|it| &it.certified).chain(queue.early.values()));
        self.bytes = blocks.map(|certified| certified.batch.size()).sum();
    }

    pub fn notes(&self) -> &NoteTable {
        &self.notes
    }

    pub fn notes_mut(&mut self) -> &mut NoteTable {
        &mut self.notes
    }

    /// The last executed round, and its era.
    pub fn place(&self) -> Place {
        self.executed
    }

    pub fn get(&self, cluster: ClusterId) -> Option<&ClusterQueue> {
        self.queues.get(&cluster)
    }

    pub fn iter(&self) -> impl Iterator<Item = &ClusterQueue> {
        self.queues.values()
    }

    /// The membership that `key` belongs to.
    pub fn cluster_of(&self, key: PublicKey) -> Option<&Membership> {
        self.iter().map(|queue| &queue.membership).find(|members| members.contains(key))
    }

    pub fn tips(&self) -> Vec<(ClusterId, Round)> {
        self.iter().map(|queue| (queue.membership.cluster, queue.tip)).collect()
    }

    /// The tips of the clusters that have more blocks to come.
    pub fn open_tips(&self) -> Vec<(ClusterId, Round)> {
        let open = self.iter().filter(|queue| queue.lacks(queue.tip.next()));
        open.map(|queue| (queue.membership.cluster, queue.tip)).collect()
    }

    pub fn lacks(&self, cluster: ClusterId, height: Round) -> bool {
        self.get(cluster).is_some_and(|queue| queue.lacks(height))
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// The block of `cluster` at `height`, if it is verified and has a batch that is yet to execute.
    pub fn held(&self, cluster: ClusterId, height: Round) -> Option<&Verified<CertifiedBatch>> {
        let queue = self.get(cluster)?;
        let mut pending = queue.pending.iter().map(|pending| &pending.certified);
        pending.find(|held| held.batch.round == height).or(queue.early.get(&height))
    }

    /// The last round that `cluster` has covered, if it is in `era`.
    pub fn covered(&self, era: Era, cluster: ClusterId) -> Option<Round> {
        self.notes.standing_in(era, cluster).map(|standing| standing.held_of(cluster))
    }

    /// The place of the last block of `cluster` that has a note.
    fn reached(&self, cluster: ClusterId) -> Option<Place> {
        self.notes.standing(cluster).map(|it| Place { era: it.roster().era, round: it.held_of(cluster) })
    }

    /// Whether the batches of `cluster` in `era` are logged or executed, through `round`.
    pub fn holds(&self, era: Era, cluster: ClusterId, round: Round) -> bool {
        let start = self.notes.entry(era).map(|entry| entry.next.start);
        Some(round) < start || self.reached(cluster).max(Some(self.executed)) >= Some(Place { era, round })
    }

    /// The rounds of `era` after `round` in which `cluster` has a batch that is not empty and has not executed.
    pub fn nonempty_after(&self, era: Era, cluster: ClusterId, round: Round) -> impl Iterator<Item = Round> + '_ {
        let pending = self.get(cluster).into_iter().flat_map(|queue| queue.pending.iter().rev());
        let later = pending.take_while(move |pending| pending.place > Place { era, round });
        later.filter(move |pending| pending.place.era == era && !pending.is_empty).map(|pending| pending.place.round)
    }

    /// Whether a block at `place` may take the place of those before it: every batch up to it has executed or was
    /// dropped, and its standing replaces their notes.
    pub fn may_skip_to(&self, cluster: ClusterId, place: Place) -> bool {
        // A captured cluster could otherwise go back, and cover a round twice.
        place.era > Era(0) && place <= self.executed && self.reached(cluster) <= Some(place)
    }

    /// Whether a block is new, and within the bounds of what is held.
    pub fn wants(&self, window: u64, cluster: ClusterId, height: Round, place: Place) -> bool {
        let Some(queue) = self.get(cluster).filter(|queue| queue.lacks(height)) else {
            return false;
        };
        let executed = self.executed.round;
        let is_catching_up =
            height == queue.tip.next() && place.round <= executed + CATCH_UP_ROUNDS && self.bytes < CATCH_UP_BYTES;
        let is_near = place.round <= executed + 2 * window && height <= queue.tip + 2 * window + EARLY_NOTES;
        let is_in_reach = self.notes.newest_roster().is_some() && place.era <= self.executed.era + MAX_ERAS_AHEAD;
        // Only a captured cluster has more batches than that for two windows of rounds.
        let is_near = is_near && queue.pending.len() as u64 <= 8 * window;
        let has_room = (is_near || is_catching_up) && (place.era == Era(0) || is_in_reach);
        self.may_skip_to(cluster, place) || (has_room && !queue.early.contains_key(&height))
    }

    /// Goes on at `height` with `members`, and returns the memberships before and after if they differ.
    pub fn skip_to(&mut self, members: Membership, height: Round) -> Option<(Membership, Membership)> {
        let queue = self.queues.get_mut(&members.cluster).filter(|queue| queue.lacks(height))?;
        queue.tip = height.back(1);
        queue.early.retain(|early, _| *early > height);
        (queue.membership.epoch < members.epoch).then(|| queue.enter(members))
    }

    /// Adds a block, and returns it and those after it that now continue the chain.
    pub fn insert(&mut self, now: Time, network: &NetworkId, certified: Verified<CertifiedBatch>) -> Vec<Appended> {
        let (cluster, height) = (certified.batch.cluster, certified.batch.round);
        let queue = self.queues.get_mut(&cluster);
        let Some(queue) = queue.filter(|queue| queue.lacks(height) && !queue.early.contains_key(&height)) else {
            return Vec::new();
        };
        self.bytes += certified.batch.size();
        queue.early.insert(height, certified);
        let mut appended = Vec::new();
        while let Some(certified) = queue.early.remove(&queue.tip.next()) {
            let ((place, covers), note) = (certified.batch.place(), certified.batch.note());
            let last = self.notes.standing(cluster).filter(|_| queue.noted == Some(queue.tip));
            if last.is_some_and(|last| note.as_ref().is_none_or(|note| !note.follows(last, &certified.batch))) {
                self.bytes -= certified.batch.size();
                self.notes.dispute(cluster);
                break;
            }
            let change = certified.seal.next_membership(network, &queue.membership).map(|next| queue.enter(next));
            queue.tip = queue.tip.next();
            queue.noted = note.as_ref().map(|_| queue.tip);
            let has_members = note.as_ref().is_some_and(|note| note.membership.is_some());
            if covers && place > self.executed {
                let is_empty = certified.batch.signed_bundles().is_empty() && !has_members;
                queue.pending.push_back(Pending { place, is_empty, certified: certified.clone() });
            } else {
                self.bytes -= certified.batch.size();
            }
            note.into_iter().for_each(|note| self.notes.record(now, cluster, note.standing));
            appended.push(Appended { certified, change });
        }
        appended
    }

    /// Rule 7 of eras: takes out the batches that an ending has dropped, and returns those of `own`.
    pub fn take_dropped(&mut self, own: ClusterId) -> Vec<Verified<CertifiedBatch>> {
        let mut dropped = Vec::new();
        if self.notes.has_ended(self.executed.era) {
            for (cluster, queue) in &mut self.queues {
                queue.pending.retain(|Pending { place, certified, .. }| {
                    let ending = self.notes.ending(place.era).filter(|_| place.era > Era(0));
                    let is_dropped = ending.is_some_and(|(ending, _)| ending.drops(*cluster, place.round));
                    dropped.extend((is_dropped && *cluster == own).then(|| certified.clone()));
                    !is_dropped
                });
            }
            self.count_bytes();
        }
        dropped
    }
}
