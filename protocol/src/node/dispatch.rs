//! Who may send which message, and which part handles it.

use super::{Caller, Context, Node, Peer};
use crate::inter_cluster::forks;
use crate::requests;
use crate::storage::ReplicaState;
use crate::sync::{RateLimit, heartbeat};
use crate::types::error::{Failure, ensure};
use crate::wire::{BftSmart, Consensus, FastPath, Message, Reply, Request, SyncRequest, SyncResponse};
use crate::{Engine, PublicKey, Version};

/// How many complaints of one key are checked or answered in a leader timeout, beyond one for each cluster.
const COMPLAINTS_PER_KEY: usize = 4;
/// How many probes of one key are answered in a leader timeout. A correct member probes four rounds of four steps.
const PROBES_PER_KEY: usize = 20;
/// How many pages of epoch changes one replica gets in a leader timeout.
const PAGES_PER_KEY: usize = 32;
/// How many credentials, approvals and requests to leave of one unknown key are checked in a leader timeout.
const CREDENTIALS_PER_KEY: usize = 32;
/// How many messages about forks are checked for one replica in a leader timeout, beyond two for each cluster.
const FORKS_PER_KEY: usize = 4;

/// Bounds the messages that cost far more to handle than to send.
#[derive(Default)]
pub(super) struct MessageLimits {
    complaints: RateLimit,
    probes: RateLimit,
    epoch_pages: RateLimit,
    credentials: RateLimit,
    forks: RateLimit,
}

impl MessageLimits {
    pub fn allows_fork_check(&mut self, cx: &Context, state: &ReplicaState, from: PublicKey) -> bool {
        let limit = FORKS_PER_KEY + 2 * state.batches().iter().count();
        state.version() >= Version::V2 && state.is_replica(from) && self.forks.allows(cx, from, true, limit)
    }
}

impl Node {
    /// Whether `from` may send `message`, and is within its limits. Any other message is dropped.
    fn admits(&mut self, from: PublicKey, message: &Message) -> bool {
        let Self { cx, state, sync, limits, .. } = self;
        let is_replica = state.is_replica(from);
        let complaints = COMPLAINTS_PER_KEY + state.batches().iter().count();
        match message {
            // These prove themselves, and their senders may have joined in an epoch that we have not seen.
            Message::Beacon(_) | Message::Answer(SyncResponse::Beacon(_) | SyncResponse::Changes(_)) => true,
            // Of a stranger's ping or pong, only the heartbeat is used.
            Message::Ping(_) | Message::Pong(_) => true,
            Message::RemoteComplaint(_) => limits.complaints.allows(cx, from, is_replica, complaints),
            // Strangers share one allowance.
            Message::Ask(SyncRequest::Changes(_)) => {
                limits.epoch_pages.allows(cx, if is_replica { from } else { PublicKey::default() }, true, PAGES_PER_KEY)
            }
            // The server checks who asks.
            Message::Ask(_) => true,
            Message::Follow(_) => limits.credentials.allows(cx, from, sync.knows(state, from), CREDENTIALS_PER_KEY),
            Message::Chain(..) | Message::Conflict(_) | Message::Fork(_) => limits.allows_fork_check(cx, state, from),
            // A learner may be a member already, in an epoch that we have not seen.
            Message::Consensus(..) | Message::Change(_) => sync.knows(state, from),
            Message::Complaint(_) => limits.complaints.allows(cx, from, is_replica, complaints) && is_replica,
            // The answer to a complaint about a batch that we hold is that batch.
            Message::LocalComplaint(accused, vote) => {
                let is_cheap = state.batches().lacks(*accused, vote.ballot.slot.round);
                is_replica && (is_cheap || limits.complaints.allows(cx, from, true, complaints))
            }
            Message::Probe(_) => {
                let is_expected = state.newest().contains(from) && state.version() >= Version::V2;
                is_expected && limits.probes.allows(cx, from, true, PROBES_PER_KEY)
            }
            Message::ProbeAnswer(_) | Message::Claims(..) | Message::Resign(..) => state.newest().contains(from),
            Message::Forward { .. }
            | Message::Inter(_)
            | Message::Local(_)
            | Message::Collected(_)
            | Message::Answer(_)
            | Message::Announce(_)
            | Message::Subscribe(_)
            | Message::Unsubscribe(_) => is_replica,
        }
    }

    pub(super) fn dispatch_message(&mut self, from: PublicKey, message: Message) -> Result<(), Failure> {
        if !self.admits(from, &message) {
            return Ok(());
        }
        let Self { cx, state, ordering, reconfiguration, inter_cluster, sync, .. } = self;
        let (complaints, subscriptions) = (&mut inter_cluster.complaints, &mut inter_cluster.subscriptions);
        match message {
            Message::Consensus(slot, message) => {
                ensure(slot.cluster == state.cluster(), "a consensus message is for another cluster")?;
                // Whoever works on a round holds the one before.
                let held = [(slot.cluster, slot.round.back(1))];
                sync.fetcher.claim(state.batches(), from, &held, cx.now + cx.config.grace());
                // A member that reports in a settled slot holds a commit proof of an earlier view, and needs ours.
                let is_report = match state.newest().engine {
                    Engine::BftSmart => matches!(message, Consensus::BftSmart(BftSmart::StopData(..))),
                    Engine::HotStuff => matches!(message, Consensus::FastPath(FastPath::Report(..))),
                };
                if is_report
                    && ordering.voter.is_settled(slot)
                    && self.limits.complaints.allows(cx, from, state.is_replica(from), COMPLAINTS_PER_KEY)
                    && let Some(last) = state.logged_batch(slot.cluster, slot.round.back(1))?
                {
                    cx.send([from], Message::Local(last));
                }
                ordering.voter.receive(from, slot, message);
            }
            Message::Forward { bundle, overdue } => requests::on_forward(cx, state, ordering, (from, overdue), bundle)?,
            Message::Resign(epoch, view) => ordering.voter.on_resignation(state.newest(), from, (epoch, view)),
            Message::Probe(nonce) => {
                state.require_sync()?;
                cx.send([from], Message::ProbeAnswer(nonce));
            }
            Message::ProbeAnswer(nonce) => ordering.voter.on_probe_answer(cx.now, state.newest(), from, nonce),

            Message::Change(request) => {
                let (subject, epoch) = (request.subject(), request.epoch);
                if reconfiguration.collection.on_request(cx, state, &ordering.voter, request)? && subject == from {
                    cx.send([from], Message::Collected(epoch));
                }
            }
            Message::Collected(epoch) => reconfiguration.joiner.on_collected(from, epoch),

            Message::Inter(certified) => self.on_received_batch(from, certified, true)?,
            Message::Local(certified) => self.on_received_batch(from, certified, false)?,
            Message::Chain(cluster, first, decisions) => {
                forks::on_chain(cx, state, from, (cluster, first), &decisions)?
            }
            Message::Conflict(proof) => forks::on_proof(cx, state, &proof)?,
            Message::Fork(proofs) => forks::on_fork(cx, state, *proofs)?,
            Message::LocalComplaint(accused, vote) => {
                complaints.sender.on_local_complaint(cx, state, from, accused, vote)?;
            }
            Message::RemoteComplaint(complaint) => {
                complaints.receiver.on_complaint(
                    cx,
                    state,
                    (&mut ordering.voter, &sync.peers),
                    Some(from),
                    complaint,
                )?;
            }
            Message::Complaint(complaint) => {
                complaints.receiver.on_complaint(cx, state, (&mut ordering.voter, &sync.peers), None, complaint)?;
            }
            Message::Announce(round) => subscriptions.on_announce(cx.now, state.batches(), from, round),
            Message::Subscribe(of) => subscriptions.on_subscribe(cx, state.batches(), state.cluster(), from, of),
            Message::Unsubscribe(of) => subscriptions.on_unsubscribe(from, of),

            Message::Beacon(heartbeat) | Message::Answer(SyncResponse::Beacon(heartbeat)) => {
                sync.on_heartbeat(cx, state, &mut ordering.voter, from, heartbeat)?;
            }
            Message::Ping(ping) => {
                if state.is_replica(from) {
                    self.eras.on_ping(cx, state, &ordering.voter, from, &ping);
                }
                sync.on_heartbeat(cx, state, &mut ordering.voter, from, ping.heartbeat)?;
            }
            Message::Pong(pong) => {
                self.eras.on_pong(cx, state, from, &pong)?;
                sync.on_heartbeat(cx, state, &mut ordering.voter, from, pong.heartbeat)?;
            }
            Message::Claims(era, claims) => self.eras.on_claims(cx, from, era, claims)?,
            Message::Follow(credential) => {
                sync.server.learners.admit(cx, state, from, *credential);
                cx.send([from], Message::Beacon(heartbeat(state, &ordering.voter)));
            }
            Message::Ask(request) => {
                sync.server.on_request(cx, state, &ordering.voter, Peer::Replica(from), request)?
            }
            Message::Answer(SyncResponse::Changes(proofs)) => state.accept_changes(cx, &proofs)?,
            Message::Answer(SyncResponse::Rounds(page)) => self.on_fetched_batches(from, page)?,
            Message::Answer(SyncResponse::Blocks(changes, page)) => {
                state.accept_changes(cx, &changes)?;
                self.on_fetched_batches(from, page)?;
            }
            Message::Answer(response) => sync.transfer.on_answer(cx, from, response)?,
        }
        Ok(())
    }

    pub(super) fn dispatch_request(&mut self, caller: Caller, request: Request) -> Result<(), Failure> {
        let is_costly = matches!(&request, Request::Submit(bundle) if bundle.is_approval())
            || matches!(request, Request::Change(_));
        if is_costly
            && !self.knows(caller.key)
            && !self.limits.credentials.allows(&self.cx, caller.key, false, CREDENTIALS_PER_KEY)
        {
            return Ok(());
        }
        let Self { cx, state, ordering, eras, requests, .. } = self;
        match request {
            Request::Submit(bundle) => {
                requests.write(cx, state, (ordering, eras), caller, (bundle.id(), Some(bundle)))?
            }
            Request::Await(id) => requests.write(cx, state, (ordering, eras), caller, (id, None))?,
            Request::Read(read) => requests.read(cx, state, (&ordering.voter, eras), caller, read)?,
            Request::Change(request) => {
                let (subject, epoch) = (request.subject(), request.epoch);
                if self.reconfiguration.collection.on_request(cx, state, &ordering.voter, request)? {
                    cx.reply(caller.link, Reply::Collected { subject, epoch });
                }
            }
            Request::Ask(ask) => self.sync.server.on_request(cx, state, &ordering.voter, Peer::Client(caller), ask)?,
        }
        Ok(())
    }
}
