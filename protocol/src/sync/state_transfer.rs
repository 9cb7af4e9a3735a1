//! State transfer, the paper's `CurrState`: find a snapshot that `f + 1` members vouch for, and install it.
//!
//! To vouch, a member reads and hashes its whole state. So the first attempt asks only `f + 1` members, and the later
//! ones ask all.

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

/// One try at one round's snapshot, with the members of one epoch.
struct Attempt {
    round: Round,
    weak_quorum: usize,
    asked: Vec<PublicKey>,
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
}

impl StateTransfer {
    pub fn is_active(&self) -> bool {
        self.attempt.is_some()
    }

    pub fn progress(&self) -> Option<(usize, usize)> {
        self.attempt.as_ref().map(|attempt| attempt.installer.as_ref().map_or((0, 0), Installer::progress))
    }

    pub fn on_answer(&mut self, cx: &Context, from: PublicKey, answer: SyncResponse) -> Result<(), Invalid> {
        let Some(attempt) = self.attempt.as_mut().filter(|attempt| attempt.asked.contains(&from)) else {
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
            self.attempt = wanted.filter(|_| self.starting.allows(cx.now, cx.config.retry()));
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
    /// A replica that has state gives it up only when a correct member's log no longer reaches it. Liars alone
    /// cannot make it.
    fn begin<'a>(cx: &Context, state: &'a ReplicaState, peers: &PeerTracker, asks_all: bool) -> Option<Self> {
        let floor = |members: &Membership| peers.vouched(cx, members, |heartbeat| Some(heartbeat.floor));
        let out_of_reach = |members: &&Membership| state.executed().is_none_or(|own| floor(members) > Some(own));
        let newest = |sources: &mut dyn Iterator<Item = &'a Membership>| {
            let offers =
                sources.filter(out_of_reach).filter_map(|members| Some((peers.executed(cx, members)?, members)));
            // Below the log's floor we could meet a round that we voted in, and whose batches we have let go.
            let later =
                offers.filter(|(round, _)| Some(*round) > state.executed() && *round >= state.journal().floor());
            later.max_by_key(|(round, _)| *round)
        };
        let (own, sponsors) = (state.newest(), state.sponsors().filter(|_| state.own_queue().is_none()));
        let predecessors = state.predecessors().filter(|_| !peers.holds(own, own.cluster, state.epochs().since()));
        // Another cluster is asked only if ours has nothing that leads back into that cluster's log.
        let is_ahead =
            |members: &&Membership| members.cluster != own.cluster && peers.executed(cx, own) < floor(members);
        let (round, members) = newest(&mut predecessors.into_iter().chain([own]).chain(sponsors))
            .or_else(|| newest(&mut state.known_clusters().filter(is_ahead)))?;
        let ready = members.keys().filter(|key| peers.has_executed(cx, *key, round));
        let asked = if asks_all { members.keys().collect() } else { ready.take(members.weak_quorum()).collect() };
        let (weak_quorum, began) = (members.weak_quorum(), cx.now);
        let (replies, preparing, asking) = Default::default();
        Some(Self { round, weak_quorum, asked, replies, preparing, asking, installer: None, began, progressed: began })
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
        if vouchers.len() >= self.weak_quorum {
            self.installer = Some(Installer::new(manifest, vouchers));
            self.progressed = cx.now;
        }
    }

    fn advance(&mut self, cx: &mut Context, state: &mut ReplicaState, peers: &PeerTracker) -> Result<(), StorageError> {
        if self.asking.allows(cx.now, cx.config.grace()) {
            let silent = self.asked.iter().copied().filter(|key| !self.replies.contains_key(key));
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
        let is_hashing = |(key, outbox): &(&PublicKey, &Time)| {
            cx.now.since(**outbox) < cx.config.leader_timeout && peers.has_executed(cx, **key, self.round)
        };
        self.preparing.iter().filter(is_hashing).count() >= self.weak_quorum
    }

    /// Members hash at different speeds, so the last ones get as long again as the first took.
    fn is_stuck(&self, now: Time, timeout: Duration) -> bool {
        let hashing = if self.installer.is_none() { self.progressed.since(self.began) } else { Duration::ZERO };
        now.since(self.progressed) >= timeout.max(hashing)
    }

    fn has_ended(&self) -> bool {
        let refused = self.replies.values().filter(|reply| reply.is_none()).count();
        let is_hopeless = refused >= self.weak_quorum || self.asked.len() - refused < self.weak_quorum;
        self.installer.as_ref().map_or(is_hopeless, Installer::has_ended)
    }
}
