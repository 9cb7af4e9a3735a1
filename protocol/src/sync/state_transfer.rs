//! State transfer, the paper's `CurrState`: find a snapshot that `f + 1` members vouch for, and install it.
//!
//! To vouch, a member reads and hashes its whole state. So the first attempt asks only `f + 1` members, and the later
//! ones ask all.
//!
//! Another cluster may be captured as a whole. So a replica turns to other clusters only if their claims fit together,
//! and then `f + 1` members of each of two have to vouch, unless just one of them is that far. That one is believed only
//! after the rest have had time to contradict it.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use super::PeerTracker;
use super::installer::Installer;
use crate::node::{Context, Throttle};
use crate::storage::ReplicaState;
use crate::storage::StorageError;
use crate::wire::{Manifest, Message, SyncRequest, SyncResponse};
use crate::{Digest, Invalid, Membership, PublicKey, Round, Time};

/// An attempt that makes no progress gets this many leader timeouts, and twice as many after each that ran out.
const ATTEMPT_TIMEOUTS: u32 = 4;
const MAX_DOUBLINGS: u32 = 10;
/// For how many leader timeouts the offer of a single other cluster has to stand.
const LONE_OFFER_TIMEOUTS: u32 = 4;

/// One try at one round's snapshot, with the members of one epoch.
struct Attempt {
    round: Round,
    /// Whether it rests on the word of a single other cluster.
    is_lone: bool,
    /// For each cluster that has to vouch: its `f + 1`, and the members that were asked.
    asked: Vec<(usize, Vec<PublicKey>)>,
    /// Each member's manifest, by its digest, or `None` if it has refused.
    replies: BTreeMap<PublicKey, Option<Digest>>,
    /// When each last said that its manifest is not ready.
    preparing: BTreeMap<PublicKey, Time>,
    asking: Throttle,
    installer: Option<Installer>,
    began: Time,
    progressed: Time,
}

#[derive(Default)]
pub(crate) struct StateTransfer {
    attempt: Option<Attempt>,
    has_tried: bool,
    timeouts: u32,
    starting: Throttle,
    /// Since when a single other cluster has been the only source.
    lone_since: Option<Time>,
}

impl StateTransfer {
    pub fn is_active(&self) -> bool {
        self.attempt.is_some()
    }

    pub fn progress(&self) -> Option<(usize, usize)> {
        self.attempt.as_ref().map(|attempt| attempt.installer.as_ref().map_or((0, 0), Installer::progress))
    }

    pub fn on_answer(&mut self, cx: &Context, from: PublicKey, answer: SyncResponse) -> Result<(), Invalid> {
        let Some(attempt) = self.attempt.as_mut().filter(|attempt| attempt.asked().any(|key| key == from)) else {
            return Ok(());
        };
        match answer {
            SyncResponse::Manifest(manifest) if manifest.round == attempt.round => {
                attempt.on_manifest(cx, from, manifest)
            }
            SyncResponse::Preparing(round) if round == attempt.round => drop(attempt.preparing.insert(from, cx.now)),
            SyncResponse::NoSnapshot(round) if round == attempt.round => {
                attempt.replies.insert(from, None);
                attempt.installer.iter_mut().for_each(|installer| installer.drop_server(from));
            }
            SyncResponse::Chunk(round, index, bytes) if round == attempt.round => {
                attempt.installer.iter_mut().try_for_each(|installer| installer.on_chunk(from, index, &bytes))?;
            }
            _ => {}
        }
        Ok(())
    }

    pub fn advance(
        &mut self,
        cx: &mut Context,
        state: &mut ReplicaState,
        peers: &PeerTracker,
    ) -> Result<(), StorageError> {
        // Fetching may have got there first, and a snapshot must never take the state back.
        self.attempt.take_if(|attempt| state.executed() >= Some(attempt.round));
        if self.attempt.is_none() {
            let wanted = Attempt::begin(cx, state, peers, self.has_tried);
            if wanted.is_none() && state.executor().is_some() {
                (self.has_tried, self.timeouts) = (false, 0);
            }
            // After a restart or an outage, a captured cluster may well be the first that is heard.
            let is_lone = wanted.as_ref().is_some_and(|attempt| attempt.is_lone);
            self.lone_since = is_lone.then(|| self.lone_since.unwrap_or(cx.now));
            let wait = cx.config.leader_timeout * LONE_OFFER_TIMEOUTS;
            let is_due = self.lone_since.is_none_or(|since| cx.now.since(since) >= wait);
            self.attempt = wanted.filter(|_| is_due && self.starting.allows(cx.now, cx.config.retry()));
        }
        let Some(attempt) = &mut self.attempt else {
            return Ok(());
        };
        self.has_tried = true;
        attempt.advance(cx, state, peers)?;
        if attempt.has_ended() {
            self.attempt = None;
        } else if attempt.is_stuck(cx.now, cx.config.leader_timeout * (ATTEMPT_TIMEOUTS << self.timeouts)) {
            self.timeouts = (self.timeouts + 1).min(MAX_DOUBLINGS);
            self.attempt = None;
        }
        Ok(())
    }
}

impl Attempt {
    /// A replica that has state gives it up only when a correct member's log no longer reaches it, or when its
    /// own cluster has gone on with another branch of a fork than it holds. Liars alone cannot make it.
    fn begin<'a>(cx: &Context, state: &'a ReplicaState, peers: &PeerTracker, asks_all: bool) -> Option<Self> {
        let floor = |members: &Membership| peers.vouched(cx, members, |heartbeat| Some(heartbeat.floor));
        let is_disputed = state.batches().is_disputed();
        let out_of_reach = |members: &&Membership| {
            state.executed().is_none_or(|own| floor(members) > Some(own))
                || (is_disputed && members.cluster == state.cluster())
        };
        let newest = |sources: &mut dyn Iterator<Item = &'a Membership>| {
            let offers =
                sources.filter(out_of_reach).filter_map(|members| Some((peers.executed(cx, members)?, members)));
            // Below the log's floor we could meet a round that we voted in, and whose batches we have let go.
            let later =
                offers.filter(|(round, _)| Some(*round) > state.executed() && *round >= state.journal().floor());
            later.max_by_key(|(round, _)| *round)
        };
        let (own, sponsors) =
            (state.newest(), state.sponsors().filter(|_| state.own_queue().is_none() && !state.journal().has_voted()));
        let predecessors = state.predecessors().filter(|_| !peers.holds(own, own.cluster, state.epochs().since()));
        let trusted = newest(&mut predecessors.into_iter().chain([own]).chain(sponsors));
        let (round, sources) = match trusted {
            Some((round, members)) => (round, vec![members]),
            None => {
                // Another cluster is asked only if ours has nothing that leads back into that cluster's log.
                let is_ahead = |it: &&Membership| it.cluster != own.cluster && peers.executed(cx, own) < floor(it);
                let sound = state.known_clusters().filter(|it| state.fork(it.cluster).is_none());
                corroborate(cx, state, peers, newest(&mut sound.filter(is_ahead))?)?
            }
        };
        let ask = |members: &Membership| {
            let ready = members.keys().filter(|key| peers.has_executed(cx, *key, round)).take(members.weak_quorum());
            (members.weak_quorum(), if asks_all { members.keys().collect() } else { ready.collect() })
        };
        let is_lone = trusted.is_none() && sources.len() == 1;
        let (asked, began) = (sources.into_iter().map(ask).collect(), cx.now);
        let (replies, preparing, asking) = Default::default();
        Some(Self { round, is_lone, asked, replies, preparing, asking, installer: None, began, progressed: began })
    }

    fn asked(&self) -> impl Iterator<Item = PublicKey> + '_ {
        self.asked.iter().flat_map(|(_, keys)| keys).copied()
    }

    /// Whether `holds` is true of `f + 1` members of each cluster that has to vouch.
    fn is_vouched(&self, holds: impl Fn(PublicKey) -> bool) -> bool {
        self.asked.iter().all(|(needed, keys)| keys.iter().filter(|key| holds(**key)).count() >= *needed)
    }

    fn on_manifest(&mut self, cx: &Context, from: PublicKey, manifest: Manifest) {
        let digest = Some(Digest::of(&manifest));
        if self.replies.contains_key(&from) {
            return;
        }
        self.replies.insert(from, digest);
        if let Some(installer) = &mut self.installer {
            return installer.on_manifest(from, &manifest);
        }
        let vouchers: VecDeque<PublicKey> =
            self.replies.iter().filter(|(_, reply)| **reply == digest).map(|(key, _)| *key).collect();
        if self.is_vouched(|key| vouchers.contains(&key)) {
            self.installer = Some(Installer::new(manifest, vouchers));
            self.progressed = cx.now;
        }
    }

    fn advance(&mut self, cx: &mut Context, state: &mut ReplicaState, peers: &PeerTracker) -> Result<(), StorageError> {
        if self.asking.allows(cx.now, cx.config.grace()) {
            let silent = self.asked().filter(|key| !self.replies.contains_key(key));
            cx.send(silent, Message::Ask(SyncRequest::Manifest(self.round)));
        }
        if let Some(installer) = &mut self.installer {
            let before = installer.progress();
            installer.advance(cx, state)?;
            if installer.progress() != before {
                self.progressed = cx.now;
            }
        } else if self.is_being_hashed(cx, peers) {
            self.progressed = cx.now;
        }
        Ok(())
    }

    /// Whether a correct member is hashing, and so will finish. One that has not reached the round also says that it
    /// prepares, and may be waiting for us in turn.
    fn is_being_hashed(&self, cx: &Context, peers: &PeerTracker) -> bool {
        let is_hashing = |key: PublicKey| {
            let is_preparing = self.preparing.get(&key).is_some_and(|at| cx.now.since(*at) < cx.config.leader_timeout);
            is_preparing && peers.has_executed(cx, key, self.round)
        };
        self.asked.iter().any(|(needed, keys)| keys.iter().filter(|key| is_hashing(**key)).count() >= *needed)
    }

    /// Members hash at different speeds, so the last ones get as long again as the first took.
    fn is_stuck(&self, now: Time, timeout: Duration) -> bool {
        let hashing = if self.installer.is_none() { self.progressed.since(self.began) } else { Duration::ZERO };
        now.since(self.progressed) >= timeout.max(hashing)
    }

    fn has_ended(&self) -> bool {
        let is_hopeless = self.asked.iter().any(|(needed, keys)| {
            let refused = keys.iter().filter(|key| self.replies.get(key) == Some(&None)).count();
            refused >= *needed || keys.len() - refused < *needed
        });
        self.installer.as_ref().map_or(is_hopeless, Installer::has_ended)
    }
}

/// Checks what the `first` of the other clusters offers against the rest, and returns the round and who has to vouch.
///
/// All but `s` seats take part in each round. So the offer is false if more than `s` seats, with ours, are behind its log.
fn corroborate<'a>(
    cx: &Context,
    state: &'a ReplicaState,
    peers: &PeerTracker,
    (round, first): (Round, &'a Membership),
) -> Option<(Round, Vec<&'a Membership>)> {
    if planted!(OneClusterGivesState) {
        return Some((round, vec![first]));
    }
    let floor = peers.vouched(cx, first, |heartbeat| Some(heartbeat.floor))?;
    let is_third = |it: &&Membership| ![state.cluster(), first.cluster].contains(&it.cluster);
    let others = state.known_clusters().filter(is_third).filter(|it| state.fork(it.cluster).is_none());
    let executed = |members| peers.vouched(cx, members, |heartbeat| Some(heartbeat.executed.unwrap_or_default()));
    let heard = others.filter_map(|members| Some((executed(members)?, members)));
    let (level, behind): (Vec<_>, Vec<_>) = heard.partition(|(executed, _)| *executed >= floor);
    match level.into_iter().max_by_key(|(executed, _)| *executed) {
        Some((executed, second)) => Some((round.min(executed), vec![first, second]))
            .filter(|(round, _)| Some(*round) > state.executed() && *round >= state.journal().floor()),
        None => {
            // `s` is less than half of the clusters. A cluster that has no seat yet does not count against it.
            let own = usize::from(state.own_queue().is_none_or(|queue| queue.is_seated));
            (2 * (behind.len() + own) < state.known_clusters().count()).then(|| (round, vec![first]))
        }
    }
}
