//! Each cluster's certified batches, verified in order and held until their round executes.
//!
//! Verifying in order means always knowing the membership that signs the next one. A cluster's membership
//! switches here, when the change is certified, and does not wait for execution.

use std::collections::{BTreeMap, VecDeque};

use crate::{Certified, ClusterId, Directory, Invalid, Membership, Network, Round, Verified};

/// Two windows are always taken. A replica that is catching up takes more, up to these bounds.
const CATCH_UP_BYTES: usize = 16 << 20;
const CATCH_UP_ROUNDS: u64 = 1024;

pub(crate) struct Chain {
    /// Who signs the round after `tip`.
    pub membership: Membership,
    /// The last round of the unbroken sequence.
    pub tip: Round,
    /// The cluster's last round, if it is being removed.
    pub last: Option<Round>,
    /// The rounds up to `tip` that wait for execution.
    pending: VecDeque<Verified<Certified>>,
    /// Rounds beyond a gap.
    early: BTreeMap<Round, Verified<Certified>>,
}

impl Chain {
    /// Whether this cluster owes a batch for `round` that is not here.
    pub fn lacks(&self, round: Round) -> bool {
        self.tip < round && self.last.is_none_or(|last| round <= last)
    }
}

/// A batch that extended its chain.
pub(crate) struct Extension {
    pub certified: Verified<Certified>,
    /// The memberships before and after it, if it ended an epoch.
    pub change: Option<(Membership, Membership)>,
}

#[derive(Default)]
pub(crate) struct Chains {
    chains: BTreeMap<ClusterId, Chain>,
    executed: Round,
    bytes: usize,
}

impl Chains {
    /// Starts and ends chains to match the clusters after the round `executed`.
    pub fn follow(&mut self, directory: &Directory, executed: Round) {
        self.executed = executed;
        self.chains.retain(|cluster, _| directory.seat(*cluster).is_some());
        for seat in &directory.seats {
            let start = || Chain {
                membership: seat.membership.clone(),
                tip: executed.max(seat.first.back(1)).min(seat.last.unwrap_or(Round(u64::MAX))),
                last: None,
                pending: VecDeque::new(),
                early: BTreeMap::new(),
            };
            self.chains.entry(seat.membership.cluster).or_insert_with(start).last = seat.last;
        }
    }

    pub fn get(&self, cluster: ClusterId) -> Option<&Chain> {
        self.chains.get(&cluster)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Chain> {
        self.chains.values()
    }

    /// The tips of the clusters that have more rounds to come.
    pub fn open_tips(&self) -> Vec<(ClusterId, Round)> {
        let open = self.iter().filter(|chain| chain.lacks(chain.tip.next()));
        open.map(|chain| (chain.membership.cluster, chain.tip)).collect()
    }

    pub fn lacks(&self, cluster: ClusterId, round: Round) -> bool {
        self.get(cluster).is_some_and(|chain| chain.lacks(round))
    }

    /// The clusters that the next round waits for.
    pub fn missing(&self) -> impl Iterator<Item = &Membership> {
        self.iter().filter(|chain| chain.lacks(self.executed.next())).map(|chain| &chain.membership)
    }

    /// Whether some cluster has certified the next round.
    pub fn has_begun(&self) -> bool {
        self.iter().any(|chain| !chain.pending.is_empty())
    }

    pub fn is_complete(&self) -> bool {
        self.has_begun() && self.missing().next().is_none()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// The batch of `cluster` for `round`, if it is verified and not yet executed.
    pub fn held(&self, cluster: ClusterId, round: Round) -> Option<&Verified<Certified>> {
        let chain = self.get(cluster)?;
        chain.pending.iter().find(|held| held.batch.round == round).or(chain.early.get(&round))
    }

    /// Verifies a batch that is new, within bounds, and signed by a membership that we know.
    pub fn verify(
        &self,
        network: &Network,
        window: u64,
        certified: Certified,
    ) -> Result<Option<Verified<Certified>>, Invalid> {
        let (round, epoch) = (certified.batch.round, certified.seal.commit.ballot.slot.epoch);
        let Some(chain) = self.get(certified.batch.cluster) else {
            return Ok(None);
        };
        let catching_up =
            round == chain.tip.next() && round <= self.executed + CATCH_UP_ROUNDS && self.bytes < CATCH_UP_BYTES;
        let has_room = round <= self.executed + 2 * window || catching_up;
        if !has_room || !chain.lacks(round) || chain.early.contains_key(&round) || epoch > chain.membership.epoch {
            return Ok(None);
        }
        certified.verify(network, &chain.membership).map(Some)
    }

    /// Adds a batch, and returns it and those after it that now continue the chain.
    pub fn insert(&mut self, network: &Network, certified: Verified<Certified>) -> Vec<Extension> {
        let round = certified.batch.round;
        let chain = self.chains.get_mut(&certified.batch.cluster);
        let Some(chain) = chain.filter(|chain| chain.lacks(round) && !chain.early.contains_key(&round)) else {
            return Vec::new();
        };
        self.bytes += certified.batch.size();
        chain.early.insert(round, certified);
        let mut extensions = Vec::new();
        while let Some(certified) = chain.early.remove(&chain.tip.next()) {
            let next = certified.seal.next_membership(network, &chain.membership);
            let change = next.map(|next| (std::mem::replace(&mut chain.membership, next.clone()), next));
            chain.tip = chain.tip.next();
            chain.pending.push_back(certified.clone());
            extensions.push(Extension { certified, change });
        }
        extensions
    }

    /// Takes out the batches of the next round. Call it only when that is complete.
    pub fn take_round(&mut self) -> Vec<Verified<Certified>> {
        let round = self.executed.next();
        let fronts = self.chains.values_mut().map(|chain| chain.pending.pop_front_if(|held| held.batch.round == round));
        let batches: Vec<Verified<Certified>> = fronts.flatten().collect();
        self.bytes -= batches.iter().map(|certified| certified.batch.size()).sum::<usize>();
        batches
    }
}
