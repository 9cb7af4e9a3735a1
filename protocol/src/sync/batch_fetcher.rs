//! Asks for the certified rounds that peers claim to hold and this replica lacks, one peer at a time.
//!
//! A claim only chooses whom to ask. Of those that claim more, the fetcher asks the one that has delivered fastest, and
//! now and then the one that it has not asked for longest. It waits for an answer only about as long as another peer
//! would take. So a peer that is silent, slow or lying costs a small share of the time, however many there are.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::inter_cluster::PendingBatches;
use crate::node::{Context, Throttle};
use crate::storage::ReplicaState;
use crate::wire::{Message, SyncRequest};
use crate::{ClusterId, PublicKey, Round, Time};

/// Another peer than the fastest is tried once in this many leader timeouts.
const EXPLORE_EVERY: u32 = 2;

struct Claim {
    tips: Vec<(ClusterId, Round)>,
    /// When to ask, if it has not arrived by itself.
    due: Time,
}

/// How the last question to a peer went.
#[derive(Clone, Copy)]
struct Record {
    asked: Time,
    /// The time for each new batch in the answer, and for the whole answer. `None` if it brought nothing.
    speed: Option<(Duration, Duration)>,
}

#[derive(Default)]
pub(crate) struct BatchFetcher {
    claims: BTreeMap<PublicKey, Claim>,
    records: BTreeMap<PublicKey, Record>,
    /// The peer whose answer is awaited, and since when.
    awaited: Option<(PublicKey, Time)>,
    exploring: Throttle,
}

fn is_unmet(batches: &PendingBatches, tips: &[(ClusterId, Round)]) -> bool {
    tips.iter().any(|(cluster, tip)| batches.lacks(*cluster, *tip))
}

fn request(state: &ReplicaState) -> SyncRequest {
    let tips = state.batches().open_tips();
    if !state.has_eras() {
        return SyncRequest::Rounds(tips);
    }
    let with_epoch = |(cluster, tip): (ClusterId, Round)| Some((cluster, state.known_cluster(cluster)?.epoch, tip));
    SyncRequest::Blocks { executed: state.batches().place(), tips: tips.into_iter().filter_map(with_epoch).collect() }
}

impl BatchFetcher {
    /// Notes that `from` holds `tips`. An older claim stands until it is met, or a steady stream of newer ones
    /// would put the question off for ever.
    pub fn claim(&mut self, batches: &PendingBatches, from: PublicKey, tips: &[(ClusterId, Round)], due: Time) {
        let stands = self.claims.get(&from).is_some_and(|old| old.due <= due && is_unmet(batches, &old.tips));
        if !stands && is_unmet(batches, tips) {
            self.claims.insert(from, Claim { tips: tips.to_vec(), due });
        }
    }

    /// Notes that `from` has answered with so many batches that were new.
    pub fn on_answer(&mut self, now: Time, from: PublicKey, gained: u32) {
        self.awaited.take_if(|(peer, _)| *peer == from);
        if let Some(record) = self.records.get_mut(&from).filter(|record| record.speed.is_none()) {
            let took = now.since(record.asked);
            record.speed = took.checked_div(gained).map(|each| (each, took));
        }
    }

    pub fn advance(&mut self, cx: &mut Context, state: &ReplicaState) {
        let batches = state.batches();
        self.claims.retain(|_, claim| is_unmet(batches, &claim.tips));
        // What waits for execution is worked off first, or the next page would find no room.
        if self.claims.is_empty() || batches.next_round(cx.now).is_some() {
            return;
        }
        let (timeout, is_planted) = (2 * cx.config.retry(), planted!(WaitsForSilentPeers));
        let record = |peer: &PublicKey| self.records.get(peer).copied();
        // A peer that brought nothing, or has yet to answer, is left alone for a moment.
        let is_free = |record: Record| record.speed.is_some() || cx.now.since(record.asked) >= cx.config.grace();
        let ripe = self.claims.iter().filter(|(_, claim)| claim.due <= cx.now).map(|(peer, _)| *peer);
        let ripe = ripe.filter(|peer| record(peer).is_none_or(is_free) || is_planted);
        let fastest = ripe.clone().filter_map(|peer| Some((record(&peer)?.speed?, peer))).min().filter(|_| !is_planted);
        let wait = fastest.map_or(timeout, |((_, took), _)| timeout.min(cx.config.grace() + 2 * took));
        if self.awaited.is_some_and(|(_, since)| cx.now.since(since) < wait) {
            return;
        }
        let least_recent = ripe.min_by_key(|peer| record(peer).map(|record| record.asked));
        let chosen = match fastest {
            Some((_, peer)) if !self.exploring.allows(cx.now, cx.config.leader_timeout * EXPLORE_EVERY) => Some(peer),
            _ => least_recent,
        };
        if let Some(peer) = chosen {
            self.claims.remove(&peer);
            self.records.insert(peer, Record { asked: cx.now, speed: None });
            self.awaited = Some((peer, cx.now));
            cx.send([peer], Message::Ask(request(state)));
        }
    }

    /// Forgets the peers that are not `known` any more.
    pub fn retain(&mut self, known: impl Fn(PublicKey) -> bool) {
        self.records.retain(|peer, _| known(*peer));
        self.claims.retain(|peer, _| known(*peer));
    }

    pub fn is_active(&self) -> bool {
        !self.claims.is_empty()
    }
}
