//! What Algorithm 7 needs of a consensus protocol.
//!
//! An engine lives for one slot. What must outlive a view or a crash is in the `SafetyState`.
//! Both engines end in the same certificate, so the clusters of one network may differ.
//!
//! A replica votes past the first phase only for a batch that it holds, and reports a prepared batch together
//! with its certificate. So a new leader never has to fetch the batch that it must propose.

use super::SlotContext;
use super::bftsmart::BftSmartEngine;
use super::hotstuff::HotStuffEngine;
use crate::wire::Consensus;
use crate::{Batch, Certificate, Engine, Invalid, PublicKey, Verified};

pub(crate) trait OrderingEngine: Send {
    /// Starts the slot: reports to a new leader, and repeats the votes from before a restart.
    fn enter(&mut self, cx: &mut SlotContext);

    /// Handles a member's message for this slot.
    fn handle(&mut self, cx: &mut SlotContext, from: PublicKey, message: Consensus) -> Result<(), Invalid>;

    /// Whether this replica leads, has not proposed, and is free to propose anything.
    fn wants_batch(&self) -> bool;

    /// Proposes `batch`, after [`OrderingEngine::wants_batch`].
    fn propose(&mut self, cx: &mut SlotContext, batch: Batch);

    /// Goes on with the batch that this replica has voted for on the fast path, as if the engine had proposed it.
    fn take_over(&mut self, cx: &mut SlotContext);

    /// A quorum's final votes, once the slot is decided.
    fn decision(&self) -> Option<&Verified<Certificate>>;
}

pub(crate) fn start(engine: Engine) -> Box<dyn OrderingEngine> {
    match engine {
        Engine::HotStuff => Box::<HotStuffEngine>::default(),
        Engine::BftSmart => Box::<BftSmartEngine>::default(),
    }
}

/// How far the leader is with its proposal.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum ProposalState {
    /// The leader waits for a quorum's reports, or another replica leads.
    #[default]
    Waiting,
    Free,
    Proposed,
}

/// The batch that this replica proposed in this view before a restart. The replica may propose no other batch.
pub(super) fn proposed_before(cx: &SlotContext) -> Option<Batch> {
    cx.safety.voted_now().filter(|_| cx.leads()).and_then(|digest| cx.safety.batch(digest)).cloned()
}

#[cfg(test)]
pub(super) mod driver;
