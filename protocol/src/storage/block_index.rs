//! Where each cluster's certified blocks lie in the log, and which of them must stay there.

use std::collections::BTreeMap;

use super::Position;
use crate::eras::{Era, Place};
use crate::{ClusterId, Digest, Epoch, Round};

#[derive(Clone, Copy)]
pub(crate) struct LoggedBlock {
    pub height: Round,
    pub place: Place,
    pub epoch: Epoch,
    /// See [`CommitProof::decision`](crate::CommitProof::decision).
    pub decision: Digest,
    pub(super) batch: Position,
    pub(super) proof: Position,
}

#[derive(Default)]
pub(crate) struct BlockIndex(BTreeMap<ClusterId, BTreeMap<Round, LoggedBlock>>);

impl BlockIndex {
    pub(super) fn insert(&mut self, cluster: ClusterId, block: LoggedBlock) {
        self.0.entry(cluster).or_default().insert(block.height, block);
    }

    pub fn get(&self, cluster: ClusterId, height: Round) -> Option<LoggedBlock> {
        self.0.get(&cluster)?.get(&height).copied()
    }

    /// The decisions of up to `most` consecutive blocks at the end of the chain, and the height of the first.
    pub fn last_decisions(&self, cluster: ClusterId, most: usize) -> (Round, Vec<Digest>) {
        let chain = || self.0.get(&cluster).into_iter().flat_map(|chain| chain.values().rev());
        let tip = chain().next().map_or(Round(0), |block| block.height);
        let unbroken = chain().zip(0..).take_while(|(block, back)| block.height == tip.back(*back));
        let mut decisions: Vec<Digest> = unbroken.take(most).map(|(block, _)| block.decision).collect();
        decisions.reverse();
        (tip.next().back(decisions.len() as u64), decisions)
    }

    /// The blocks of `cluster` above the height `tip`.
    pub fn after(&self, cluster: ClusterId, tip: Round) -> impl Iterator<Item = &LoggedBlock> + Clone {
        self.0.get(&cluster).into_iter().flat_map(move |chain| chain.range(tip.next()..).map(|(_, block)| block))
    }

    /// The blocks that a replica needs which holds `tip`, has executed `executed` and can verify up to `epoch`. Of
    /// those that its state has passed, it needs only the last.
    pub fn needed(
        &self,
        cluster: ClusterId,
        tip: Round,
        executed: Place,
        epoch: Epoch,
    ) -> impl Iterator<Item = &LoggedBlock> {
        let passed = self.after(cluster, tip).take_while(|block| block.place <= executed && block.epoch <= epoch);
        self.after(cluster, passed.last().map_or(tip, |last| last.height.back(1)))
    }

    /// The last round that has a block before `position`.
    pub(super) fn round_before(&self, position: Position) -> Option<Round> {
        let last = |chain: &BTreeMap<Round, LoggedBlock>| {
            chain.values().take_while(|block| block.batch < position).last().map(|block| block.place.round)
        };
        self.0.values().filter_map(last).max()
    }

    /// Forgets the blocks that a state of round `floor` has passed. In an era, each cluster that `is_known` keeps the
    /// last of them, for its standing. Returns the clusters that have no other block.
    pub(super) fn cut(&mut self, floor: Round, is_known: impl Fn(ClusterId) -> bool) -> Vec<(ClusterId, LoggedBlock)> {
        let mut idle = Vec::new();
        self.0.retain(|cluster, chain| {
            chain.retain(|height, block| block.place.era > Era(0) || *height > floor);
            // A block that reaches the floor may open an era that starts just after it, and so prove a needed ending.
            let passed = chain.values().rev().find(|block| block.place.era > Era(0) && block.place.round < floor);
            if let Some(last) = passed.copied() {
                *chain = chain.split_off(&last.height);
                match chain.len() {
                    1 if is_known(*cluster) => idle.push((*cluster, last)),
                    1 => chain.clear(),
                    _ => {}
                }
            }
            !chain.is_empty()
        });
        idle
    }

    pub(super) fn positions(&self) -> impl Iterator<Item = Position> + '_ {
        self.0.values().flat_map(BTreeMap::values).map(|block| block.batch)
    }
}
