//! Replaces a leader that is slow, but never slow enough for a timeout. Prime does the same with measured round trips.
//!
//! A follower charges its leader for all the time in which a round is due. Each decided round pays back less than
//! twice what a correct leader needs, as [`Probes`] measure it. A round pays nothing if it had room for a bundle
//! that this follower gave the leader a round before, or if it is mostly bundles that have no effect. When the debt
//! reaches three leader timeouts, the follower votes for the next view.
//!
//! If `f + 1` leaders in a row are too slow, one of them was correct, and so the allowance grows.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use super::mempool::{MEMBER_BYTES, Mempool, NOTICES_PER_LANE};
use super::probe::Probes;
use crate::execution::Executor;
use crate::limits::{MAX_BUNDLE_BYTES, MAX_BUNDLE_OPERATIONS};
use crate::node::Context;
use crate::ordering::HardState;
use crate::storage::StorageError;
use crate::{Batch, Bundle, BundleId, Config, Engine, Membership, PublicKey, Round, Time};

/// The debt, in leader timeouts, at which the leader is too slow.
const MAX_DEBT: u32 = 3;
/// What the leader gets for sending one byte to one member: a link of 100 MB/s.
const PER_BYTE: Duration = Duration::from_nanos(10);
/// The factor by which the allowance grows, and how often it may.
const GROWTH: (f64, i32) = (1.5, 20);
/// After this many leader timeouts of due rounds, an allowance that is not needed any more shrinks again.
const REVIEW_AFTER: u32 = 60;
/// A round whose start a follower did not see is taken to have used this share of the time that it had to spare.
const UNSEEN_SHARE: f64 = 0.9;
const MAX_FORWARDED: usize = 1024;
/// A correct leader's batch has a few bundles that turn out to have no effect.
const WASTE_BYTES: usize = 256 << 10;

/// How many steps a round may take. A correct leader needs 3.5 under HotStuff. It needs 1.5 under BFT-SMaRt, whose
/// votes travel only one way.
fn steps(engine: Engine) -> f64 {
    match engine {
        Engine::HotStuff => 6.0,
        Engine::BftSmart => 2.8,
    }
}

/// A client's bundle that this replica gave to the leader.
struct Forwarded {
    id: BundleId,
    at: Time,
    /// The first round whose batch was made after the leader had it, if the leader surely had room for it.
    expected_in: Option<Round>,
}

/// What a batch did for clients.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct BatchValue {
    useful_bytes: usize,
    /// Whether a correct leader may have had no room for more.
    is_full: bool,
    is_wasted: bool,
}

impl BatchValue {
    /// A block without a batch could take no bundle, and so has skipped none.
    pub const NO_BATCH: Self = Self { useful_bytes: 0, is_full: true, is_wasted: false };

    /// Judges a batch that is not yet noted in `pool`.
    pub fn of(
        config: &Config,
        executor: &Executor,
        mempool: &Mempool,
        members: &Membership,
        batch: &Batch,
    ) -> Result<Self, StorageError> {
        let (mut useful, mut useful_bytes, mut operations, mut wasted_bytes) = (BTreeSet::new(), 0, 0_usize, 0);
        for bundle in batch.signed_bundles().iter().filter(|bundle| !bundle.is_notice()) {
            let id = bundle.id();
            let is_new = mempool.holds(id)
                || (executor.screen(bundle).is_ok() && !mempool.is_ordered(id) && !executor.is_spent(bundle)?);
            if is_new && useful.insert(id) {
                useful_bytes += bundle.size();
                operations = operations.saturating_add(bundle.operations());
            } else {
                wasted_bytes += bundle.size();
            }
        }
        let notices = (NOTICES_PER_LANE + 1) * members.members.len();
        let is_capped = operations > 0 && operations.saturating_add(MAX_BUNDLE_OPERATIONS) > config.batch_operations;
        Ok(Self {
            useful_bytes,
            is_full: useful_bytes >= MAX_BUNDLE_BYTES / 2 || is_capped,
            is_wasted: wasted_bytes > useful_bytes + WASTE_BYTES
                || batch.signed_bundles().len() > 2 * useful.len() + notices,
        })
    }
}

/// What is held against the current leader.
#[derive(Default)]
struct Term {
    forwarded: VecDeque<Forwarded>,
    /// When this replica last saw that a round was due.
    due_at: Option<Time>,
    /// For how long the open round has been due.
    charged: Duration,
    /// Whether it was due before its proposal came. Otherwise the time that the leader took to propose is unknown.
    saw_start: bool,
    debt: Duration,
    is_slow: bool,
    /// What was charged and what was allowed since the last review.
    totals: (Duration, Duration),
}

#[derive(Default)]
pub(super) struct SlowLeaderDetector {
    term: Term,
    probes: Probes,
    /// The time charged since the last round that was probed.
    unprobed: Duration,
    /// If the open round is probed: in how many phases this replica has voted.
    probing: Option<usize>,
    /// How many leaders in a row were too slow.
    slow_leaders: usize,
    /// How often the allowance has grown.
    growths: i32,
}

impl SlowLeaderDetector {
    pub fn is_slow(&self) -> bool {
        self.term.is_slow && !planted!(SlowLeaderStays)
    }

    /// Whether the time of a step is known, so that batches count.
    pub fn is_measuring(&self) -> bool {
        self.probes.step().is_some() && self.term.due_at.is_some()
    }

    pub fn on_new_leader(&mut self, members: &Membership) {
        let term = std::mem::take(&mut self.term);
        // Others may have found it slow a moment earlier.
        let was_slow = term.is_slow || (!term.debt.is_zero() && term.totals.0 > term.totals.1);
        self.slow_leaders = if was_slow { self.slow_leaders + 1 } else { self.slow_leaders };
        if self.slow_leaders >= members.weak_quorum() {
            (self.slow_leaders, self.growths) = (0, (self.growths + 1).min(GROWTH.1));
        }
    }

    /// Notes that `bundle`, which `pool` now holds, is on its way to the leader.
    pub fn on_forwarded(&mut self, now: Time, votes: &HardState, mempool: &Mempool, bundle: &Bundle) {
        if self.term.forwarded.len() < MAX_FORWARDED && !bundle.is_notice() && !planted!(WatchesOldestBundleOnly) {
            // Past this size a correct leader may have no room for it.
            let expected_in =
                (mempool.bytes() <= MEMBER_BYTES).then(|| votes.round + 1 + u64::from(votes.voted.is_some()));
            self.term.forwarded.push_back(Forwarded { id: bundle.id(), at: now, expected_in });
        }
    }

    pub fn on_probe_answer(&mut self, now: Time, members: &Membership, from: PublicKey, nonce: u64) {
        self.probes.on_answer(now, members, from, nonce);
    }

    /// Charges the time since the last call. `needed` says that a block is due even without bundles.
    pub fn charge(
        &mut self,
        cx: &mut Context,
        members: &Membership,
        votes: &HardState,
        mempool: &Mempool,
        (needed, may_cover): (bool, bool),
    ) {
        self.forget_forwarded(cx, mempool);
        let term = &mut self.term;
        let is_due = needed || votes.voted.is_some() || (may_cover && !term.forwarded.is_empty());
        term.saw_start |= is_due && votes.voted.is_none();
        if let Some(last) = std::mem::replace(&mut term.due_at, is_due.then_some(cx.now)) {
            // A longer gap is this replica's own stall, and a longer round is for the leader timeout to judge.
            term.charged = (term.charged + cx.now.since(last).min(cx.config.retry())).min(cx.config.leader_timeout);
        }
        let phases = [votes.voted.is_some(), votes.prepared.is_some(), votes.locked.is_some()];
        let phases = phases.into_iter().filter(|has_voted| *has_voted).count();
        if self.probing.is_some_and(|probed| probed < phases) {
            self.probing = Some(phases);
            self.probes.send(cx, members);
        }
    }

    /// Stops the clock, while no round is open or this replica leads.
    pub fn pause(&mut self) {
        self.term.due_at = None;
    }

    /// A bundle that is still here after a timeout may have been lost, and is for the censorship timer to judge.
    fn forget_forwarded(&mut self, cx: &Context, mempool: &Mempool) {
        let is_over = |it: &mut Forwarded| !mempool.holds(it.id) || cx.now.since(it.at) > cx.config.leader_timeout;
        while self.term.forwarded.pop_front_if(is_over).is_some() {}
    }

    /// Settles a decided round, whose bundles have left `pool`. `pace` is how long a leader waits between batches.
    pub fn on_decided(
        &mut self,
        cx: &mut Context,
        members: &Membership,
        mempool: &Mempool,
        (round, value): (Round, BatchValue),
        pace: Duration,
    ) {
        self.forget_forwarded(cx, mempool);
        let (charged, saw_start) = (std::mem::take(&mut self.term.charged), std::mem::take(&mut self.term.saw_start));
        if self.probing.take().is_some_and(|phases| phases > 0) {
            self.probes.send(cx, members);
        }
        self.unprobed += charged;
        if self.unprobed >= cx.config.retry() {
            (self.unprobed, self.probing) = (Duration::ZERO, Some(0));
        }
        let Some(step) = self.probes.step() else {
            return;
        };
        let expected_in = self.term.forwarded.front().and_then(|oldest| oldest.expected_in);
        let has_skipped = !value.is_full && expected_in.is_some_and(|expected| expected <= round);
        let copies = u32::try_from(value.useful_bytes * (members.members.len() - 1)).unwrap_or(u32::MAX);
        let allowance =
            (step.mul_f64(steps(members.engine)) + PER_BYTE * copies).mul_f64(GROWTH.0.powi(self.growths)) + pace;
        let allowed = if has_skipped || value.is_wasted { Duration::ZERO } else { allowance };
        let unearned = if saw_start { Duration::ZERO } else { allowed.saturating_sub(charged).mul_f64(UNSEEN_SHARE) };
        self.settle(&cx.config, charged, allowed - unearned);
    }

    fn settle(&mut self, config: &Config, charged: Duration, allowed: Duration) {
        let term = &mut self.term;
        term.debt = (term.debt + charged).saturating_sub(allowed);
        term.is_slow |= term.debt >= config.leader_timeout * MAX_DEBT;
        term.totals = (term.totals.0 + charged, term.totals.1.saturating_add(allowed));
        if term.totals.0 >= config.leader_timeout * REVIEW_AFTER {
            let (charged, allowed) = std::mem::take(&mut term.totals);
            let spare = (1..=self.growths).take_while(|less| charged.mul_f64(GROWTH.0.powi(less + 1)) <= allowed);
            (self.slow_leaders, self.growths) = (0, self.growths - spare.last().unwrap_or(0));
        }
    }
}

#[cfg(test)]
mod tests;
