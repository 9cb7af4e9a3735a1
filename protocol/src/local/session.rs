//! One open slot: ordering and BRD side by side.

use crate::brd::Dissemination;
use crate::collection::Collection;
use crate::context::Context;
use crate::ordering::{self, Ordering};
use crate::pool::Pool;
use crate::promise::Promise;
use crate::turn::{Said, To, Turn};
use crate::wire::{Consensus, Message};
use crate::{Batch, Certificate, Delivered, Invalid, Membership, PublicKey, Slot, Verified};

/// What a session borrows from its replica.
pub(super) struct Lent<'a> {
    pub cx: &'a mut Context,
    pub members: &'a Membership,
    pub promise: &'a mut Promise,
    pub pool: &'a Pool,
    pub collection: &'a Collection,
}

pub(super) struct Session {
    pub slot: Slot,
    pub settled: bool,
    ordering: Box<dyn Ordering>,
    brd: Dissemination,
    said: Said,
}

impl Session {
    pub fn open(lent: &mut Lent, slot: Slot, settled: bool) -> Self {
        let ordering = ordering::start(lent.members.engine);
        let mut session = Self { slot, settled, ordering, brd: Dissemination::default(), said: Said::default() };
        session.act(lent, |ordering, _, turn| ordering.enter(turn));
        session
    }

    pub fn handle(&mut self, lent: &mut Lent, from: PublicKey, message: Consensus) -> Result<(), Invalid> {
        self.act(lent, |ordering, brd, turn| dispatch(ordering, brd, turn, from, message))
    }

    pub fn wants_batch(&self) -> bool {
        self.ordering.wants_batch()
    }

    pub fn propose(&mut self, lent: &mut Lent, batch: Batch) {
        self.act(lent, |ordering, _, turn| ordering.propose(turn, batch));
    }

    pub fn decision(&self) -> Option<&Verified<Certificate>> {
        self.ordering.decision()
    }

    pub fn delivered(&self, members: &Membership) -> Option<Delivered> {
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
        lent: &mut Lent,
        step: impl FnOnce(&mut dyn Ordering, &mut Dissemination, &mut Turn) -> R,
    ) -> R {
        let Self { slot, settled, ordering, brd, said } = self;
        let first = said.messages.len();
        let (cx, members, promise, pool) = (&*lent.cx, lent.members, &mut *lent.promise, lent.pool);
        let mut turn = Turn { cx, members, slot: *slot, settled: *settled, promise, pool, said };
        let result = step(&mut **ordering, brd, &mut turn);
        for next in first.. {
            let voted = turn.promise.votes.voted.and_then(|mark| turn.promise.batch(mark.digest));
            if voted.is_some_and(|batch| batch.reconfigures) {
                brd.report(&mut turn, lent.collection.requests());
            }
            let Some((to, message)) = turn.said.messages.get(next).cloned() else {
                break;
            };
            if to == To::All || turn.leads() {
                let own = dispatch(&mut **ordering, brd, &mut turn, cx.me, message);
                debug_assert_eq!(own, Ok(()), "a replica's own message is valid");
            }
        }
        self.send(lent.cx, lent.members, first);
        result
    }

    fn send(&self, cx: &mut Context, members: &Membership, first: usize) {
        for (to, message) in self.said.messages.iter().skip(first) {
            let message = Message::Consensus(self.slot, message.clone());
            match to {
                To::Leader => cx.send([members.leader(self.slot.view).key], message),
                To::All => cx.send(members.keys(), message),
            }
        }
    }
}

fn dispatch(
    ordering: &mut dyn Ordering,
    brd: &mut Dissemination,
    turn: &mut Turn,
    from: PublicKey,
    message: Consensus,
) -> Result<(), Invalid> {
    match message {
        Consensus::Brd(message) => brd.handle(turn, from, message),
        message => ordering.handle(turn, from, message),
    }
}
