//! What the cluster's next block may and must contain, with eras and without.

use super::{Mempool, Proposer};
use crate::eras::{BlockPlan, BlockRules, Standing, Urgency};
use crate::execution::Executor;
use crate::node::Context;
use crate::storage::ReplicaState;
use crate::wire::{BftSmart, Brd, Consensus};
use crate::{Batch, Bundle, Membership, Round, Time, Version};

/// A member votes for an approval until it has been expired for this many seconds, since clocks differ.
const CLOCK_SKEW_SECONDS: u64 = 300;

pub(super) struct OpenBlock<'a> {
    pub height: Round,
    pub members: &'a Membership,
    /// The round that a batch would cover, if that round is inside the window and the cluster takes part in it.
    pub round: Option<Round>,
    /// Whether the block may be decided on the fast path. All members for whom the block is open agree on this.
    pub has_fast_path: bool,
    /// Whether that round needs a batch even if there are no bundles.
    needs_batch: bool,
    executor: &'a Executor,
    /// An approval that has expired by this time gets no vote.
    wall_clock: u64,
    era: Option<(BlockRules<'a>, Option<BlockPlan>)>,
}

impl<'a> OpenBlock<'a> {
    /// `None` if this replica has no vote. `demanded` is the highest round that another cluster has complained about.
    pub fn new(cx: &Context, state: &'a ReplicaState, rules: Option<BlockRules<'a>>, demanded: Round) -> Option<Self> {
        let (members, queue, executor) = (state.voting_membership()?, state.own_queue()?, state.executor()?);
        let (height, plan) = (queue.tip.next(), rules.as_ref().map(BlockRules::plan));
        let (round, is_needed) = match &plan {
            Some(Some(plan)) => (plan.round, plan.is_needed),
            Some(None) => (None, false),
            None => {
                let ahead = state.batches().iter().map(|queue| queue.tip).max().unwrap_or_default();
                let is_open = queue.lacks(height) && height <= executor.round() + cx.window;
                (is_open.then_some(height), height <= ahead.max(demanded))
            }
        };
        let needs_batch = round.is_some_and(|round| {
            let has_upkeep = round == executor.round().next() && executor.has_upkeep(state.application());
            is_needed || has_upkeep || round <= executor.directory().busy_until
        });
        let is_v2 = rules.is_some() || executor.schedule().version_in(height) >= Version::V2;
        // A note must have the evidence of `f + 1` correct members, and a new leader's reports may show only one.
        let has_fast_path = is_v2 && rules.is_none();
        let wall_clock = if is_v2 { cx.wall_clock.saturating_sub(CLOCK_SKEW_SECONDS) } else { 0 };
        let era = rules.zip(plan);
        Some(Self { height, members, round, has_fast_path, needs_batch, executor, wall_clock, era })
    }

    fn plan(&self) -> Option<&BlockPlan> {
        self.era.as_ref()?.1.as_ref()
    }

    fn urgency(&self) -> Urgency {
        self.plan().map_or(Urgency::None, |plan| plan.urgency)
    }

    /// Whether any block can be made now.
    pub fn is_open(&self) -> bool {
        self.round.is_some() || self.plan().is_some()
    }

    /// Whether a block is due even without bundles.
    pub fn is_needed(&self) -> bool {
        self.needs_batch || self.urgency() != Urgency::None
    }

    pub fn last_standing(&self) -> Option<&'a Standing> {
        self.era.as_ref()?.0.last()
    }

    /// The standing that is due, if any is.
    pub fn due_standing(&self) -> Option<Standing> {
        let note = self.plan().filter(|_| self.is_needed())?.note.clone();
        Some(if self.needs_batch { note.covering(self.members, &[]) } else { note }.standing)
    }

    /// Whether `message` may be handled now. Only a proposal that no certificate binds can have to wait.
    ///
    /// A block that says nothing new is allowed at the start of a view, since members may have voted in the last one,
    /// and for a change of members that this replica knows of.
    pub fn admits(&self, message: &Consensus, is_settled: bool, has_requests: bool) -> bool {
        // The leader holds a commit proof of this view for the last block, and sends it in answer to our STOPDATA.
        if matches!(message, Consensus::BftSmart(BftSmart::Propose(_, sync)) if sync.is_empty()) && !is_settled {
            return planted!(BftSmartNoLock);
        }
        let Some(batch) = message.fresh_proposal() else {
            return true;
        };
        let is_outdated = |bundle: &Bundle| self.wall_clock > 0 && bundle.is_outdated(self.wall_clock);
        if batch.bundles.iter().any(is_outdated) && !planted!(ExpiredApprovalOrdered) {
            return false;
        }
        match &self.era {
            Some((rules, _)) => rules.admits(batch, !is_settled || (batch.reconfigures && has_requests)),
            None => batch.signed_bundles().len() == batch.bundles.len(),
        }
    }

    /// Whether this member's state authorises each join and leave that `message` asks it to aggregate or echo. If not,
    /// the message is dropped without blame, since the sender may have executed more or less. Senders repeat it.
    pub fn authorizes(&self, message: &Consensus) -> bool {
        let requests = match message {
            Consensus::Brd(Brd::Report(report, _)) => &report.requests,
            // A set that is `valid` was authorised by the correct members that echoed it.
            Consensus::Brd(Brd::Aggregate(set, reports)) if reports.iter().all(|it| it.valid.is_none()) => {
                &set.requests
            }
            _ => return true,
        };
        requests.iter().all(|request| self.executor.sanction(request).is_some()) || planted!(BrdSkipsAuthority)
    }

    /// As leader: the block to propose now, or else the time at which the pace allows one.
    pub fn propose(
        &self,
        cx: &Context,
        proposer: &mut Proposer,
        mempool: &Mempool,
        (is_due, is_settled, reconfigures): (bool, bool, bool),
    ) -> Result<Batch, Option<Time>> {
        let anticipates = self.round.is_some_and(|round| proposer.anticipates(round, cx.window));
        // A new leader always makes a block: members that voted under the last leader wait for it.
        if is_settled && !is_due && !anticipates {
            return Err(None);
        }
        let has_cause = self.needs_batch || anticipates || !mempool.is_empty() || self.era.is_none();
        let covers = self.round.is_some() && has_cause;
        let (mut bundles, is_full) = if covers { mempool.peek(cx.config.batch_operations) } else { Default::default() };
        let earliest = proposer.next_proposal(cx.window);
        if !(self.needs_batch || !is_settled || self.urgency() == Urgency::Now || is_full || cx.now >= earliest) {
            return Err(Some(earliest));
        }
        proposer.on_proposal(cx.now);
        #[cfg(feature = "experiments")]
        bundles.retain(|_| !reconfigures || cx.config.reconfigures_beside);
        if let Some(note) = self.plan().map(|plan| plan.note.clone()) {
            let note = if covers { note.covering(self.members, &bundles) } else { note };
            bundles.insert(0, Bundle::of_note(&note));
        }
        Ok(Batch { cluster: self.members.cluster, round: self.height, reconfigures, bundles })
    }
}
