//! Catching up: how a replica gets what it has missed.
//!
//! # Rules
//!
//! - Upon a timer, or a change of its view or wish, a member sends a heartbeat (`heartbeat.rs`).
//! - Upon a heartbeat that claims batches which it lacks, a replica asks the sender for them (`batch_fetcher.rs`). A
//!   sender that has executed the removal of a cluster claims that cluster's batches too.
//! - Upon `f + 1` heartbeats whose logs no longer reach back to its state, a replica installs a snapshot that `f + 1`
//!   members vouch for (`state_transfer.rs`, `installer.rs`).
//! - With eras, a whole cluster can fall that far behind. Its members then take a snapshot from other clusters,
//!   and two of those have to vouch for it if two are there.
//! - Upon a forked cluster's batch that it may not execute, a replica takes a snapshot from members that have gone on.
//! - Upon a quorum of heartbeats with another state digest than its own, of which `f + 1` agree, a replica gives up its
//!   state.
//! - Upon such requests, a replica answers members, learners and keys that take backups in turns (`server.rs`).
//!
//! # Deviations from the paper
//!
//! The paper assumes reliable links, and sends a joiner the whole state once it has joined (`CurrState`). Here any
//! message may be lost, and this one mechanism repairs every loss. A learner uses it too, before it joins.

mod batch_fetcher;
mod chunk_task;
mod heartbeat;
mod installer;
mod learners;
mod pages;
mod peer_tracker;
mod server;
mod snapshot;
mod state_transfer;
mod throttle;

use batch_fetcher::BatchFetcher;
pub(crate) use chunk_task::{ChunkResult, ChunkTask};
use heartbeat::Heartbeats;
pub(crate) use heartbeat::heartbeat;
pub(crate) use peer_tracker::PeerTracker;
use server::SyncServer;
pub use snapshot::Snapshot;
use state_transfer::StateTransfer;
pub(crate) use throttle::RateLimit;

use crate::limits::MAX_CLUSTERS;
use crate::node::{Context, Throttle};
use crate::ordering::Voter;
use crate::storage::{ReplicaState, StorageError};
use crate::types::error::at_most;
use crate::wire::{Heartbeat, Message, SyncRequest};
use crate::{ClusterId, Event, Invalid, PublicKey, Round};

/// Rounds pass while a heartbeat travels, so a replica that keeps up is still a little behind.
const CAUGHT_UP_WITHIN: u64 = 16;

/// What a replica knows of its peers' progress, and how it keeps up with them.
#[derive(Default)]
pub(crate) struct CatchUp {
    pub heartbeats: Heartbeats,
    pub peers: PeerTracker,
    pub fetcher: BatchFetcher,
    pub transfer: StateTransfer,
    pub server: SyncServer,
    /// The round at which the state was found to differ from a quorum's, until a snapshot has replaced it.
    diverged: Option<Round>,
    polling: Throttle,
}

impl CatchUp {
    pub fn on_heartbeat(
        &mut self,
        cx: &mut Context,
        state: &ReplicaState,
        voter: &mut Voter,
        from: PublicKey,
        heartbeat: Heartbeat,
    ) -> Result<(), Invalid> {
        at_most(heartbeat.tips.len(), MAX_CLUSTERS, "the number of clusters in a heartbeat")?;
        self.heartbeats.compare_epochs(cx, state, voter, from, &heartbeat);
        if !state.is_replica(from) {
            return Ok(());
        }
        let members = state.voting_membership();
        if members.is_some_and(|members| members.epoch == heartbeat.epoch && members.contains(from)) {
            voter.on_wish(heartbeat.epoch, from, heartbeat.wish);
        }
        if state.executed() >= Some(heartbeat.floor) {
            // Nobody sends a learner anything unasked, so it has nothing to wait for.
            let due = if members.is_some() { cx.now + cx.config.grace() } else { cx.now };
            self.fetcher.claim(state.batches(), from, &claimed_tips(state, &heartbeat), due);
        }
        self.peers.record(cx.now, state.recent(), from, heartbeat);
        Ok(())
    }

    /// `from` has answered with a page of batches, which moved the tips on from `before`. Returns the clusters that
    /// gained a batch.
    pub fn on_page(
        &mut self,
        cx: &Context,
        state: &ReplicaState,
        (from, was_member): (PublicKey, bool),
        before: &[(ClusterId, Round)],
    ) -> Vec<ClusterId> {
        let after = state.batches().tips();
        let gains = before.iter().zip(&after).map(|((of, old), (_, new))| (*of, new.back(old.0).0));
        let total = gains.clone().fold(0_u64, |total, (_, gain)| total.saturating_add(gain));
        self.fetcher.on_answer(cx.now, from, u32::try_from(total).unwrap_or(u32::MAX));
        if total > 0 {
            // A peer that was of use is asked on. A member gets new rounds unasked, so it stops at what was claimed.
            let claimed = self.peers.fresh(cx, from).filter(|_| was_member);
            let next = || after.iter().map(|(of, tip)| (*of, tip.next())).collect();
            self.fetcher.claim(state.batches(), from, &claimed.map_or_else(next, |it| it.tips.clone()), cx.now);
        }
        gains.filter(|(_, gain)| *gain > 0).map(|(of, _)| of).collect()
    }

    /// How far this replica is behind those it follows, if it hears from enough of them.
    pub fn lag(&self, cx: &Context, state: &ReplicaState) -> Option<u64> {
        let ahead = state.sync_sources().filter_map(|members| self.peers.executed(cx, members)).max()?;
        Some(ahead.back(state.executed().unwrap_or_default().0).0)
    }

    pub fn is_caught_up(&self, cx: &Context, state: &ReplicaState) -> bool {
        state.executor().is_some() && self.lag(cx, state).is_some_and(|lag| lag <= cx.window + CAUGHT_UP_WITHIN)
    }

    pub fn diverged(&self) -> Option<Round> {
        self.diverged
    }

    /// Gives up a state whose digest differs from a quorum's. Without a state, the replica neither votes nor answers,
    /// and fetches a snapshot.
    pub fn check_digest(&mut self, cx: &mut Context, state: &mut ReplicaState) -> Result<(), StorageError> {
        let Some(round) = state.executed() else {
            return Ok(());
        };
        let is_outvoted = self.peers.is_outvoted(state.newest());
        // A captured cluster can give each member a state of its own, and then none may give up what it has.
        self.diverged = (is_outvoted && self.peers.agree_on_another_state(state.newest())).then_some(round);
        if is_outvoted && self.diverged.is_none() && self.polling.allows(cx.now, cx.config.grace()) {
            // Answers that are given together tend to be about the same round.
            cx.send(state.newest().keys(), Message::Ask(SyncRequest::Beacon));
        }
        if self.diverged.is_some() {
            cx.report(Event::Diverged(round));
            self.peers.forget_comparisons();
            self.server.drop_snapshots();
            state.abandon_state()?;
            state.store_mut().sync()?;
        }
        Ok(())
    }

    /// Whether `key` is a replica of the network, or a learner that this replica serves.
    pub fn knows(&self, state: &ReplicaState, key: PublicKey) -> bool {
        state.is_replica(key) || self.server.learners.contains(state, key)
    }

    /// Forgets the peers that have left or gone silent.
    pub fn collect_garbage(&mut self, cx: &Context, state: &ReplicaState) {
        self.peers.retain(|key| state.is_replica(key));
        self.fetcher.retain(|key| state.is_replica(key) || self.server.learners.contains(state, key));
        self.server.expire(cx);
    }
}

/// What the sender of `heartbeat` holds. A heartbeat does not name a cluster whose removal the sender has executed, so a
/// sender that is ahead is taken to hold the next batch of each cluster that it leaves out.
fn claimed_tips(state: &ReplicaState, heartbeat: &Heartbeat) -> Vec<(ClusterId, Round)> {
    let mut tips = heartbeat.tips.clone();
    if heartbeat.executed > state.executed() && !planted!(RemovedClusterUnclaimed) {
        let is_named = |cluster: &ClusterId| heartbeat.tips.iter().any(|(named, _)| named == cluster);
        let unnamed = state.batches().open_tips().into_iter().filter(|(cluster, _)| !is_named(cluster));
        tips.extend(unnamed.map(|(cluster, tip)| (cluster, tip.next())));
    }
    tips
}
