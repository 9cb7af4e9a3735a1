//! Runs one member's engine in round 1 of a cluster of four. Member `v % 4 + 1` leads view `v`, and a quorum is three.
//!
//! Nothing is delivered unless the test delivers it, not even the member's own messages.

use super::{OrderingEngine, start};
use crate::node::Context;
use crate::ordering::slot_context::Outbox;
use crate::ordering::{Mempool, SafetyState, SlotContext, To};
use crate::testing::fixtures::{context, genesis};
use crate::testing::signers::{Signers, public};
use crate::wire::Consensus;
use crate::{Batch, Certificate, Engine, Invalid, NetworkId, Phase, Round, Slot, View, Vote, VoteData};

const ROUND: Round = Round(1);

pub type Sent = Vec<(To, Consensus)>;
/// The result of a message that is accepted, and that makes the member send nothing.
pub const SILENT: Result<Sent, Invalid> = Ok(Vec::new());

pub struct Driver {
    pub signers: Signers,
    kind: Engine,
    engine: Box<dyn OrderingEngine>,
    replica: Context,
    settled: bool,
    safety: SafetyState,
    outbox: Outbox,
}

impl Driver {
    /// The member `seed`, in view 0.
    pub fn new(kind: Engine, seed: u8) -> Self {
        let replica = context(seed);
        let signers = Signers { network: replica.network, members: genesis().clusters.remove(0) };
        let (safety, outbox) = Default::default();
        let mut driver = Self { signers, kind, engine: start(kind), replica, settled: true, safety, outbox };
        driver.safety.open(ROUND);
        driver.enter(0);
        driver
    }

    /// Enters `view` by a view change in the middle of the round.
    pub fn enter(&mut self, view: u64) -> Sent {
        (self.safety.votes.view, self.settled) = (View(view), view == 0);
        self.restart()
    }

    /// Enters a `view` that decided the round before.
    pub fn enter_settled(&mut self, view: u64) -> Sent {
        (self.safety.votes.view, self.settled) = (View(view), true);
        self.restart()
    }

    /// Forgets everything but the safety state.
    pub fn restart(&mut self) -> Sent {
        (self.engine, self.outbox) = (start(self.kind), Outbox::default());
        self.step(|engine, cx| engine.enter(cx)).1
    }

    pub fn deliver(&mut self, from: u8, message: Consensus) -> Result<Sent, Invalid> {
        let (result, sent) = self.step(|engine, cx| engine.handle(cx, public(from), message));
        assert!(result.is_ok() || sent.is_empty(), "a refused message had an effect");
        result.map(|()| sent)
    }

    pub fn propose(&mut self, batch: &Batch) -> Sent {
        self.step(|engine, cx| engine.propose(cx, batch.clone())).1
    }

    pub fn wants_batch(&self) -> bool {
        self.engine.wants_batch()
    }

    pub fn decision(&self) -> Option<Certificate> {
        self.engine.decision().map(|decision| decision.clone().into_inner())
    }

    /// The seed of the current view's leader.
    pub fn leader(&self) -> u8 {
        (self.view() % 4) as u8 + 1
    }

    pub fn view(&self) -> u64 {
        self.safety.votes.view.0
    }

    pub fn slot(&self, view: u64) -> Slot {
        self.signers.slot(ROUND, view)
    }

    /// Two valid batches that conflict.
    pub fn batches(&self) -> [Batch; 2] {
        [1, 2].map(|nonce| self.signers.batch(ROUND, nonce))
    }

    /// A batch for another round, and a batch whose bundle was signed for another network.
    pub fn invalid_batches(&self) -> [Batch; 2] {
        let network = NetworkId { id: Default::default(), ..self.signers.network };
        let elsewhere = Signers { network, members: self.signers.members.clone() };
        [self.signers.batch(ROUND.next(), 1), elsewhere.batch(ROUND, 1)]
    }

    pub fn data(&self, view: u64, phase: Phase, batch: &Batch) -> VoteData {
        VoteData { slot: self.slot(view), phase, digest: batch.digest() }
    }

    /// The vote of `signer` in the current view.
    pub fn vote(&self, signer: u8, phase: Phase, batch: &Batch) -> Vote {
        self.signers.vote(signer, self.data(self.view(), phase, batch))
    }

    /// The votes of members 1 to 3.
    pub fn quorum(&self, view: u64, phase: Phase, batch: &Batch) -> Certificate {
        self.signers.certificate(3, self.data(view, phase, batch))
    }

    /// Certificates that do not show, to a member in view 1, that a quorum prepared `batch` in this round.
    pub fn invalid_prepare_certificates(&self, batch: &Batch) -> [Certificate; 5] {
        let data = self.data(0, Phase::Prepare, batch);
        let mut repeated = self.signers.certificate(2, data);
        repeated.signatures.push(repeated.signatures[1]);
        [
            self.signers.certificate(2, data),
            repeated,
            self.signers.certificate(3, VoteData { slot: self.signers.slot(ROUND.next(), 0), ..data }),
            self.quorum(2, Phase::Prepare, batch),
            self.quorum(0, Phase::Echo, batch),
        ]
    }

    fn step<R>(&mut self, step: impl FnOnce(&mut dyn OrderingEngine, &mut SlotContext) -> R) -> (R, Sent) {
        let mut cx = SlotContext {
            replica: &self.replica,
            members: &self.signers.members,
            slot: self.slot(self.view()),
            settled: self.settled,
            safety: &mut self.safety,
            mempool: &Mempool::default(),
            outbox: &mut self.outbox,
        };
        let result = step(&mut *self.engine, &mut cx);
        (result, std::mem::take(&mut self.outbox.messages))
    }
}
