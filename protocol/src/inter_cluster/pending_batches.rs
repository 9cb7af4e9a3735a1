//! Each cluster's certified batches, verified in order and held until their round executes.
//!
//! Verifying in order means always knowing the membership that signs the next one. A cluster's membership
//! switches here, when the change is certified, and does not wait for execution.

use std::collections::{BTreeMap, VecDeque};

use crate::{CertifiedBatch, ClusterId, Directory, Invalid, Membership, NetworkId, PublicKey, Round, Verified};

/// Two windows are always taken. A replica that is catching up takes more, up to these bounds.
const CATCH_UP_BYTES: usize = 16 << 20;
const CATCH_UP_ROUNDS: u64 = 1024;

pub(crate) struct ClusterQueue {
    /// Who signs the round after `tip`.
    pub membership: Membership,
    /// The last round of the unbroken sequence.
    pub tip: Round,
    /// The cluster's last round, if it is being removed.
    pub last: Option<Round>,
    /// The rounds up to `tip` that wait for execution.
    pending: VecDeque<Verified<CertifiedBatch>>,
    /// Rounds beyond a gap.
    early: BTreeMap<Round, Verified<CertifiedBatch>>,
}

impl ClusterQueue {
    /// Whether this cluster owes a batch for `round` that is not here.
    pub fn lacks(&self, round: Round) -> bool {
        self.tip < round && self.last.is_none_or(|last| round <= last)
    }
}

/// A batch that extended its chain.
pub(crate) struct Appended {
    pub certified: Verified<CertifiedBatch>,
    /// The memberships before and after it, if it ended an epoch.
    pub change: Option<(Membership, Membership)>,
}

#[derive(Default)]
pub(crate) struct PendingBatches {
    queues: BTreeMap<ClusterId, ClusterQueue>,
    executed: Round,
    bytes: usize,
}

impl PendingBatches {
    /// Starts and ends queues to match the clusters after the round `executed`.
    pub fn follow(&mut self, directory: &Directory, executed: Round) {
        self.executed = executed;
        self.queues.retain(|cluster, _| directory.seat(*cluster).is_some());
        for seat in &directory.seats {
            let start = || ClusterQueue {
                membership: seat.membership.clone(),
                tip: executed.max(seat.first.back(1)).min(seat.last.unwrap_or(Round(u64::MAX))),
                last: None,
                pending: VecDeque::new(),
                early: BTreeMap::new(),
            };
            self.queues.entry(seat.membership.cluster).or_insert_with(start).last = seat.last;
        }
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

    /// The tips of the clusters that have more rounds to come.
    pub fn open_tips(&self) -> Vec<(ClusterId, Round)> {
        let open = self.iter().filter(|queue| queue.lacks(queue.tip.next()));
        open.map(|queue| (queue.membership.cluster, queue.tip)).collect()
    }

    pub fn lacks(&self, cluster: ClusterId, round: Round) -> bool {
        self.get(cluster).is_some_and(|queue| queue.lacks(round))
    }

    /// The clusters that the next round waits for.
    pub fn missing(&self) -> impl Iterator<Item = &Membership> {
        self.iter().filter(|queue| queue.lacks(self.executed.next())).map(|queue| &queue.membership)
    }

    /// Whether some cluster has certified the next round.
    pub fn has_begun(&self) -> bool {
        self.iter().any(|queue| !queue.pending.is_empty())
    }

    pub fn is_complete(&self) -> bool {
        self.has_begun() && self.missing().next().is_none()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// The batch of `cluster` for `round`, if it is verified and not yet executed.
    pub fn held(&self, cluster: ClusterId, round: Round) -> Option<&Verified<CertifiedBatch>> {
        let queue = self.get(cluster)?;
        queue.pending.iter().find(|held| held.batch.round == round).or(queue.early.get(&round))
    }

    /// Verifies a batch that is new, within bounds, and signed by a membership that we know.
    pub fn verify(
        &self,
        network: &NetworkId,
        window: u64,
        certified: CertifiedBatch,
    ) -> Result<Option<Verified<CertifiedBatch>>, Invalid> {
        let (round, epoch) = (certified.batch.round, certified.seal.commit.ballot.slot.epoch);
        let Some(queue) = self.get(certified.batch.cluster) else {
            return Ok(None);
        };
        let catching_up =
            round == queue.tip.next() && round <= self.executed + CATCH_UP_ROUNDS && self.bytes < CATCH_UP_BYTES;
        let has_room = round <= self.executed + 2 * window || catching_up;
        if !has_room || !queue.lacks(round) || queue.early.contains_key(&round) || epoch > queue.membership.epoch {
            return Ok(None);
        }
        certified.verify(network, &queue.membership).map(Some)
    }

    /// Adds a batch, and returns it and those after it that now continue the chain.
    pub fn insert(&mut self, network: &NetworkId, certified: Verified<CertifiedBatch>) -> Vec<Appended> {
        let round = certified.batch.round;
        let queue = self.queues.get_mut(&certified.batch.cluster);
        let Some(queue) = queue.filter(|queue| queue.lacks(round) && !queue.early.contains_key(&round)) else {
            return Vec::new();
        };
        self.bytes += certified.batch.size();
        queue.early.insert(round, certified);
        let mut appended = Vec::new();
        while let Some(certified) = queue.early.remove(&queue.tip.next()) {
            let next = certified.seal.next_membership(network, &queue.membership);
            let change = next.map(|next| (std::mem::replace(&mut queue.membership, next.clone()), next));
            queue.tip = queue.tip.next();
            queue.pending.push_back(certified.clone());
            appended.push(Appended { certified, change });
        }
        appended
    }

    /// Takes out the batches of the next round. Call it only when that is complete.
    pub fn take_round(&mut self) -> Vec<Verified<CertifiedBatch>> {
        let round = self.executed.next();
        let fronts = self.queues.values_mut().map(|queue| queue.pending.pop_front_if(|held| held.batch.round == round));
        let batches: Vec<Verified<CertifiedBatch>> = fronts.flatten().collect();
        self.bytes -= batches.iter().map(|certified| certified.batch.size()).sum::<usize>();
        batches
    }
}
