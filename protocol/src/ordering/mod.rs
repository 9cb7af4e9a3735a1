//! Stage 1, local ordering (Algorithms 7 to 9): a cluster decides one batch at a time, under changing leaders.
//!
//! # Rules
//!
//! - Upon a round that is due and inside the window, the leader proposes the bundles that wait
//!   (`open_block.rs`, `proposer.rs`). In an era, a block is also due for its note alone.
//! - Upon a proposal, a member checks its signatures and runs the cluster's engine, `hotstuff.rs` or `bftsmart.rs`. If
//!   the batch is flagged, BRD runs beside the engine (`instance.rs`).
//! - From version 2 and outside eras, the leader first tries to have all members decide in one phase (`fast_path.rs`).
//! - Upon a quorum's final votes, and BRD's set if there is to be one, the batch is certified (`voter.rs`).
//! - Upon a timeout (`leader_timer.rs`), a slow leader (`slow_leader.rs`) or a remote complaint, a member wishes for
//!   the next view. It also does so when the leader resigns, or when a round is due and the leader's links have closed
//!   (`lost_links.rs`).
//! - Upon `f + 1` wishes for a view, a member joins them. Upon a quorum, it enters that view (`view_change.rs`).
//! - No vote leaves before the `SafetyState` behind it is synced.
//!
//! # Deviations from the paper
//!
//! - A quorum is `ceil((n + f + 1) / 2)`. Two sets of `2f + 1` need not share a correct member.
//! - Rounds are pipelined: a cluster may certify round `r + W` once it has executed `r`.
//! - Batches are cut by bytes and time, and an idle network runs no rounds.
//! - The view restarts in each epoch, so that a joiner knows the leader.
//! - A leader that is slow without ever timing out is replaced too.
//! - The paper has no fast path, and replaces a leader only after a timeout.

mod bftsmart;
mod engine;
mod fast_path;
mod hotstuff;
mod instance;
mod leader_timer;
mod lost_links;
mod mempool;
mod message_buffer;
mod open_block;
mod probe;
mod proposer;
mod safety_state;
mod slot_context;
mod slow_leader;
mod view_change;
mod voter;

use std::time::Duration;

use fast_path::MIN_WAIT;
pub(crate) use mempool::{Mempool, Source};
use open_block::OpenBlock;
use proposer::Proposer;
pub(crate) use safety_state::{HardState, SafetyState, VotedValue};
pub(crate) use slot_context::{SlotContext, To, check_quorum};
use slow_leader::BatchValue;
use voter::RoundInput;
pub(crate) use voter::Voter;

use crate::eras::Eras;
use crate::node::Context;
use crate::reconfiguration::Collection;
use crate::storage::{ReplicaState, StorageError};
use crate::{Bundle, CertifiedBatch, CommitProof, Event, Phase, Round, Verified};

/// This replica's part in stage 1.
#[derive(Default)]
pub(crate) struct LocalOrdering {
    pub voter: Voter,
    pub mempool: Mempool,
    proposer: Proposer,
}

impl LocalOrdering {
    /// Does all that can be done for the open round. If that certifies it, returns the batch and whether this replica
    /// led. `demanded` is the highest round that another cluster has complained about.
    pub fn advance(
        &mut self,
        cx: &mut Context,
        state: &ReplicaState,
        collection: &mut Collection,
        eras: &Eras,
        demanded: Round,
    ) -> Option<(Verified<CertifiedBatch>, bool)> {
        let Some(block) = &OpenBlock::new(cx, state, eras.rules(cx, state), demanded) else {
            self.voter.step_down();
            return None;
        };
        collection.follow(block.members, state.executor()?);
        let Self { voter, mempool, proposer } = self;
        let certified =
            voter.advance(cx, RoundInput { block, version: state.version(), mempool, collection, proposer })?;
        Some((certified, voter.leader(block.members) == cx.me))
    }

    /// Takes note of any cluster's certified batch.
    pub fn on_batch(
        &mut self,
        cx: &mut Context,
        state: &ReplicaState,
        certified: &CertifiedBatch,
    ) -> Result<(), StorageError> {
        let (batch, members) = (&certified.batch, state.newest());
        let ((place, covers), bundles) = (batch.place(), batch.signed_bundles());
        if !bundles.is_empty() {
            self.proposer.on_work(place.round);
        }
        if batch.cluster != state.cluster() {
            return Ok(());
        }
        let value = match state.executor().filter(|_| self.voter.judges_batches()) {
            Some(executor) if covers => BatchValue::of(&cx.config, executor, &self.mempool, members, batch)?,
            _ => BatchValue::NO_BATCH,
        };
        self.mempool.on_ordered(place.round, bundles);
        // A correct leader may have waited for a faulty member's fast vote.
        let waited = if certified.seal.commit.ballot.phase == Phase::Fast { MIN_WAIT } else { Duration::ZERO };
        let pace = self.proposer.interval(cx.window) + waited;
        self.voter.on_decided(cx, members, &self.mempool, (batch.round, value), pace);
        let took = self.voter.on_certified(cx.now, &certified.seal);
        if covers {
            self.voter.count_batch();
            self.proposer.on_certified(cx, place.round);
            let operations = bundles.iter().map(Bundle::operations).sum();
            cx.report(Event::Ordered { round: place.round, operations, bytes: batch.size(), took });
        }
        Ok(())
    }

    /// An ending has dropped a batch of ours. Its clients' bundles wait again, and its notices are out of date.
    pub fn on_dropped(&mut self, cx: &Context, state: &ReplicaState, certified: &Verified<CertifiedBatch>) {
        for bundle in certified.batch.signed_bundles().iter().filter(|_| !planted!(DroppedBundlesForgotten)) {
            self.mempool.on_dropped(bundle.id());
            if !bundle.is_notice() && state.executor().is_some_and(|executor| executor.screen(bundle).is_ok()) {
                // If there is no room, the client's retry brings the bundle back.
                let _refusal = self.mempool.insert(&cx.config, Source::Client(bundle.signer()), bundle.clone());
            }
        }
    }

    /// Takes note of a round that the log holds, and that was executed before the restart.
    pub fn on_replayed(&mut self, cx: &Context, proof: &CommitProof) {
        self.proposer.on_certified(cx, proof.header.round);
        self.voter.on_certified(cx.now, proof);
    }

    /// Every batch of `round` has arrived.
    pub fn on_gathered(&mut self, cx: &mut Context, round: Round) {
        if let Some(waited) = self.proposer.on_gathered(cx, round) {
            cx.report(Event::Gathered { round, waited });
        }
    }
}
