//! One open slot: an engine and BRD side by side.

use super::engine::{self, OrderingEngine};
use super::slot_context::{Outbox, SlotContext, To};
use crate::node::Context;
use crate::ordering::Mempool;
use crate::ordering::SafetyState;
use crate::reconfiguration::Collection;
use crate::reconfiguration::Dissemination;
use crate::wire::{Consensus, Message};
use crate::{Batch, Certificate, DeliveredChanges, Invalid, Membership, PublicKey, Slot, Verified};

/// What an instance borrows from its replica.
pub(super) struct InstanceDeps<'a> {
    pub cx: &'a mut Context,
    pub members: &'a Membership,
    pub safety: &'a mut SafetyState,
    pub mempool: &'a Mempool,
    pub collection: &'a Collection,
}

pub(super) struct Instance {
    pub slot: Slot,
    pub settled: bool,
    engine: Box<dyn OrderingEngine>,
    brd: Dissemination,
    outbox: Outbox,
}

impl Instance {
    pub fn open(deps: &mut InstanceDeps, slot: Slot, settled: bool) -> Self {
        let engine = engine::start(deps.members.engine);
        let mut instance = Self { slot, settled, engine, brd: Dissemination::default(), outbox: Outbox::default() };
        instance.act(deps, |engine, _, slot_context| engine.enter(slot_context));
        instance
    }

    pub fn handle(&mut self, deps: &mut InstanceDeps, from: PublicKey, message: Consensus) -> Result<(), Invalid> {
        self.act(deps, |engine, brd, slot_context| dispatch(engine, brd, slot_context, from, message))
    }

    pub fn wants_batch(&self) -> bool {
        self.engine.wants_batch()
    }

    pub fn propose(&mut self, deps: &mut InstanceDeps, batch: Batch) {
        self.act(deps, |engine, _, slot_context| engine.propose(slot_context, batch));
    }

    pub fn decision(&self) -> Option<&Verified<Certificate>> {
        self.engine.decision()
    }

    pub fn delivered(&self, members: &Membership) -> Option<DeliveredChanges> {
        self.brd.delivered(members.quorum())
    }

    pub fn is_disseminating(&self) -> bool {
        self.brd.has_started()
    }

    /// Sends everything again, in case a link lost it.
    pub fn repeat(&self, cx: &mut Context, members: &Membership) {
        self.send(cx, members, 0);
    }

    /// Runs `step`, then hands this replica its own messages until there are no more, and sends them all.
    fn act<R>(
        &mut self,
        deps: &mut InstanceDeps,
        step: impl FnOnce(&mut dyn OrderingEngine, &mut Dissemination, &mut SlotContext) -> R,
    ) -> R {
        let Self { slot, settled, engine, brd, outbox } = self;
        let first = outbox.messages.len();
        let (cx, members, safety, mempool) = (&*deps.cx, deps.members, &mut *deps.safety, deps.mempool);
        let mut slot_context =
            SlotContext { replica: cx, members, slot: *slot, settled: *settled, safety, mempool, outbox };
        let result = step(&mut **engine, brd, &mut slot_context);
        for next in first.. {
            let voted = slot_context.safety.votes.voted.and_then(|mark| slot_context.safety.batch(mark.digest));
            if voted.is_some_and(|batch| batch.reconfigures) {
                brd.report(&mut slot_context, deps.collection.requests());
            }
            let Some((to, message)) = slot_context.outbox.messages.get(next).cloned() else {
                break;
            };
            if to == To::All || slot_context.leads() {
                let own = dispatch(&mut **engine, brd, &mut slot_context, cx.me, message);
                debug_assert_eq!(own, Ok(()), "a replica's own message is valid");
            }
        }
        self.send(deps.cx, deps.members, first);
        result
    }

    fn send(&self, cx: &mut Context, members: &Membership, first: usize) {
        for (to, message) in self.outbox.messages.iter().skip(first) {
            let message = Message::Consensus(self.slot, message.clone());
            match to {
                To::Leader => cx.send([members.leader(self.slot.view).key], message),
                To::All => cx.send(members.keys(), message),
            }
        }
    }
}

fn dispatch(
    engine: &mut dyn OrderingEngine,
    brd: &mut Dissemination,
    slot_context: &mut SlotContext,
    from: PublicKey,
    message: Consensus,
) -> Result<(), Invalid> {
    match message {
        Consensus::Brd(message) => brd.handle(slot_context, from, message),
        message => engine.handle(slot_context, from, message),
    }
}
