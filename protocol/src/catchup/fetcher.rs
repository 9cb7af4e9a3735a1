//! Asks for the certified rounds that peers claim to hold and we lack, one peer at a time.
//!
//! A claim only chooses whom to ask. A false one costs one question, and then it is another peer's turn.

use std::collections::BTreeMap;

use crate::chains::Chains;
use crate::context::Context;
use crate::wire::{Ask, Message};
use crate::{ClusterId, PublicKey, Round, Time};

struct Claim {
    tips: Vec<(ClusterId, Round)>,
    /// When to ask, if it has not arrived by itself.
    due: Time,
}

#[derive(Default)]
pub(crate) struct Fetcher {
    claims: BTreeMap<PublicKey, Claim>,
    /// The peer that was asked last, and when to give up on its answer.
    last: PublicKey,
    awaited: Option<Time>,
}

fn is_unmet(chains: &Chains, tips: &[(ClusterId, Round)]) -> bool {
    tips.iter().any(|(cluster, tip)| chains.lacks(*cluster, *tip))
}

impl Fetcher {
    /// Notes that `from` holds `tips`. An older claim stands until it is met, or a steady stream of newer ones
    /// would put the question off for ever.
    pub fn claim(&mut self, chains: &Chains, from: PublicKey, tips: &[(ClusterId, Round)], due: Time) {
        let standing = self.claims.get(&from).is_some_and(|old| old.due <= due && is_unmet(chains, &old.tips));
        if !standing && is_unmet(chains, tips) {
            self.claims.insert(from, Claim { tips: tips.to_vec(), due });
        }
    }

    pub fn on_answer(&mut self, from: PublicKey) {
        self.awaited.take_if(|_| from == self.last);
    }

    fn ask(&mut self, cx: &mut Context, chains: &Chains, peer: PublicKey) {
        self.claims.remove(&peer);
        (self.last, self.awaited) = (peer, Some(cx.now + 2 * cx.config.retry()));
        cx.send([peer], Message::Ask(Ask::Rounds(chains.open_tips())));
    }

    pub fn advance(&mut self, cx: &mut Context, chains: &Chains) {
        self.claims.retain(|_, claim| is_unmet(chains, &claim.tips));
        self.awaited.take_if(|until| *until <= cx.now);
        // What waits for execution is worked off first, or the next page would find no room.
        if self.awaited.is_some() || chains.is_complete() {
            return;
        }
        let ripe = self.claims.iter().filter(|(_, claim)| claim.due <= cx.now).map(|(peer, _)| *peer);
        if let Some(peer) = ripe.min_by_key(|peer| (*peer <= self.last, *peer)) {
            self.ask(cx, chains, peer);
        }
    }

    pub fn is_active(&self) -> bool {
        !self.claims.is_empty()
    }
}
