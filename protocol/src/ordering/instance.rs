//! One open slot: the fast path, an engine and BRD side by side.

use super::engine::{self, OrderingEngine};
use super::fast_path::{Attempts, FastRound, has_approval};
use super::slot_context::{Outbox, SlotContext, To};
use crate::node::Context;
use crate::ordering::Mempool;
use crate::ordering::SafetyState;
use crate::reconfiguration::Collection;
use crate::reconfiguration::Dissemination;
use crate::wire::{Consensus, FastPath, Message};
use crate::{Batch, Certificate, DeliveredChanges, Event, Invalid, Membership, PublicKey, Slot, Verified};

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
    protocols: Protocols,
    outbox: Outbox,
}

struct Protocols {
    fast: Option<FastRound>,
    engine: Box<dyn OrderingEngine>,
    brd: Dissemination,
}

impl Protocols {
    fn handle(&mut self, cx: &mut SlotContext, from: PublicKey, message: Consensus) -> Result<(), Invalid> {
        match (message, &mut self.fast) {
            (Consensus::FastPath(message), Some(fast)) => {
                fast.handle(cx, from, message)?;
                if fast.has_fallen_back() {
                    self.engine.take_over(cx);
                }
                Ok(())
            }
            (Consensus::FastPath(_), None) => Err(Invalid::Rule("this round has no fast path")),
            (Consensus::Brd(message), _) => self.brd.handle(cx, from, message),
            (message, _) => self.engine.handle(cx, from, message),
        }
    }
}

impl Instance {
    pub fn open(deps: &mut InstanceDeps, slot: Slot, settled: bool, has_fast_path: bool) -> Self {
        let (fast, engine) = (has_fast_path.then(FastRound::default), engine::start(deps.members.engine));
        let protocols = Protocols { fast, engine, brd: Dissemination::default() };
        let mut instance = Self { slot, settled, protocols, outbox: Outbox::default() };
        instance.act(deps, |Protocols { fast, engine, .. }, cx| {
            fast.iter_mut().for_each(|fast| fast.enter(cx));
            engine.enter(cx);
        });
        instance
    }

    pub fn handle(&mut self, deps: &mut InstanceDeps, from: PublicKey, message: Consensus) -> Result<(), Invalid> {
        self.act(deps, |protocols, cx| protocols.handle(cx, from, message))
    }

    /// Whether this replica leads, has not proposed, and has the reports that it needs for a proposal.
    pub fn wants_batch(&self, deps: &InstanceDeps) -> bool {
        let Protocols { fast, engine, .. } = &self.protocols;
        let has_reports = self.settled || fast.as_ref().is_none_or(|fast| fast.reporters() >= deps.members.quorum());
        engine.wants_batch() && has_reports && deps.safety.voted_now().is_none()
    }

    /// The batch to propose, if the fast path may have decided one in an earlier view.
    pub fn bound_batch(&self) -> Option<Batch> {
        self.protocols.fast.as_ref()?.bound().cloned()
    }

    pub fn propose(&mut self, deps: &mut InstanceDeps, attempts: &mut Attempts, batch: Batch) {
        let may_be_fast = self.protocols.fast.is_some() && self.settled && !batch.reconfigures && !has_approval(&batch);
        if may_be_fast && attempts.begin(&deps.cx.config, deps.cx.now, self.slot) {
            self.act(deps, |_, cx| cx.send(To::All, Consensus::FastPath(FastPath::Propose(batch))));
        } else {
            self.act(deps, |protocols, cx| protocols.engine.propose(cx, batch));
        }
    }

    /// As leader: ends the attempt on the fast path once it has succeeded, or leaves the batch to the engine once the
    /// attempt is late.
    pub fn review_attempt(&mut self, deps: &mut InstanceDeps, attempts: &mut Attempts) {
        let Some((fast, deadline)) = self.protocols.fast.as_ref().zip(attempts.deadline(self.slot)) else {
            return;
        };
        if fast.decision().is_some() {
            attempts.on_success();
            deps.cx.report(Event::FastPathEnded { has_decided: true });
        } else if deps.cx.now >= deadline {
            attempts.on_failure();
            deps.cx.report(Event::FastPathEnded { has_decided: false });
            self.act(deps, |_, cx| cx.send(To::All, Consensus::FastPath(FastPath::FallBack)));
        } else if fast.voters() >= deps.members.quorum() {
            attempts.on_quorum(deps.cx.now);
        }
    }

    pub fn decision(&self) -> Option<&Verified<Certificate>> {
        self.protocols.fast.as_ref().and_then(FastRound::decision).or(self.protocols.engine.decision())
    }

    pub fn delivered(&self, members: &Membership) -> Option<DeliveredChanges> {
        self.protocols.brd.delivered(members.quorum())
    }

    pub fn is_disseminating(&self) -> bool {
        self.protocols.brd.has_started()
    }

    /// Sends everything again, in case a link lost it.
    pub fn repeat(&self, cx: &mut Context, members: &Membership) {
        self.send(cx, members, 0);
    }

    /// Runs `step`, then hands this replica its own messages until there are no more, and sends them all.
    fn act<R>(&mut self, deps: &mut InstanceDeps, step: impl FnOnce(&mut Protocols, &mut SlotContext) -> R) -> R {
        let Self { slot, settled, protocols, outbox } = self;
        let first = outbox.messages.len();
        let (cx, members, safety, mempool) = (&*deps.cx, deps.members, &mut *deps.safety, deps.mempool);
        let mut slot_context =
            SlotContext { replica: cx, members, slot: *slot, settled: *settled, safety, mempool, outbox };
        let result = step(protocols, &mut slot_context);
        for next in first.. {
            let voted = slot_context.safety.votes.voted.and_then(|mark| slot_context.safety.batch(mark.digest));
            if voted.is_some_and(|batch| batch.reconfigures) {
                protocols.brd.report(&mut slot_context, deps.collection.requests());
            }
            let Some((to, message)) = slot_context.outbox.messages.get(next).cloned() else {
                break;
            };
            if to == To::All || slot_context.leads() {
                let own = protocols.handle(&mut slot_context, cx.me, message);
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
