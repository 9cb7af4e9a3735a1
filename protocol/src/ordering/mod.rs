//! Local ordering (Algorithm 7): a cluster decides one batch for a round.
//!
//! An engine lives for one slot. What must outlive a view or a crash is in the [`Promise`](crate::promise::Promise).
//! Both engines end in the same certificate, so the clusters of one network may differ.
//!
//! A replica votes past the first phase only for a batch that it holds, and reports a prepared batch together
//! with its certificate. So a new leader never has to look for the batch that binds it.

mod bftsmart;
mod hotstuff;

use crate::turn::Turn;
use crate::wire::Consensus;
use crate::{Batch, Certificate, Engine, Invalid, PublicKey, Verified};

pub(crate) trait Ordering: Send {
    /// Starts the slot: reports to a new leader, and repeats what was promised before a restart.
    fn enter(&mut self, turn: &mut Turn);

    /// Handles a member's message for this slot.
    fn handle(&mut self, turn: &mut Turn, from: PublicKey, message: Consensus) -> Result<(), Invalid>;

    /// Whether this replica leads, has not proposed, and is free to propose anything.
    fn wants_batch(&self) -> bool;

    /// Proposes `batch`, after [`Ordering::wants_batch`].
    fn propose(&mut self, turn: &mut Turn, batch: Batch);

    /// A quorum's final votes, once there are.
    fn decision(&self) -> Option<&Verified<Certificate>>;
}

pub(crate) fn start(engine: Engine) -> Box<dyn Ordering> {
    match engine {
        Engine::HotStuff => Box::<hotstuff::Instance>::default(),
        Engine::BftSmart => Box::<bftsmart::Instance>::default(),
    }
}

/// How far the leader is with its proposal.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Lead {
    /// It waits for a quorum's reports, or another replica leads.
    #[default]
    Waiting,
    Free,
    Proposed,
}

/// The batch that this replica proposed in this view before it restarted. It may propose no other.
fn proposed_before(turn: &Turn) -> Option<Batch> {
    turn.promise.voted_now().filter(|_| turn.leads()).and_then(|digest| turn.promise.batch(digest)).cloned()
}
