//! A member's part in its cluster's open round (Algorithms 7 and 8).

use std::time::Duration;

use super::fast_path::{self, Attempts};
use super::instance::{Instance, InstanceDeps};
use super::leader_timer::{LeaderTimer, PendingWork};
use super::lost_links::LostLinks;
use super::message_buffer::MessageBuffer;
use super::open_block::OpenBlock;
use super::slow_leader::{BatchValue, SlowLeaderDetector};
use super::view_change::ViewChange;
use super::{Mempool, Proposer, SafetyState};
use crate::node::{Context, Throttle};
use crate::reconfiguration::Collection;
use crate::wire::{Consensus, Message};
use crate::{Bundle, Certificate, CertifiedBatch, CommitProof, DeliveredChanges, Epoch, Event, LeaderChange};
use crate::{Invalid, Membership, Peer, PublicKey, Round, Slot, Time, Verified, Version, View};

/// What the rest of the replica has for stage 1.
pub(super) struct RoundInput<'a> {
    pub block: &'a OpenBlock<'a>,
    /// The version that the network runs.
    pub version: Version,
    pub mempool: &'a Mempool,
    pub collection: &'a Collection,
    pub proposer: &'a mut Proposer,
}

/// What is known of the open round. Ordering and BRD may finish in different views.
#[derive(Default)]
struct Progress {
    first_vote: Option<Time>,
    commit: Option<Verified<Certificate>>,
    delivered: Option<DeliveredChanges>,
}

#[derive(Default)]
pub(crate) struct Voter {
    safety: SafetyState,
    view_change: ViewChange,
    timer: LeaderTimer,
    detector: SlowLeaderDetector,
    lost_links: LostLinks,
    attempts: Attempts,
    buffer: MessageBuffer,
    instance: Option<Instance>,
    /// The leader's proposal for the open slot, while this member lacks the evidence to vote for it.
    deferred: Option<(PublicKey, Consensus)>,
    progress: Progress,
    /// How many batches the cluster has certified since this replica started.
    batches: Round,
    /// The slot of the commit certificate that we hold for the cluster's last round.
    last_commit: Option<Slot>,
    repeating: Throttle,
    spreading: Throttle,
    due: bool,
    /// When the pace allows the proposal that waits, or when the attempt on the fast path fails.
    wake: Option<Time>,
}

impl Voter {
    /// Takes up the votes from before a restart.
    pub fn resume(&mut self, safety: SafetyState) {
        self.safety = safety;
    }

    pub fn safety(&self) -> &SafetyState {
        &self.safety
    }

    /// This replica's view in `epoch`, and the one that it wishes for.
    pub fn view_and_wish(&self, epoch: Epoch) -> (View, View) {
        let votes = &self.safety.votes;
        if votes.epoch == epoch { (votes.view, self.view_change.wish(votes.view)) } else { Default::default() }
    }

    pub fn leader(&self, members: &Membership) -> PublicKey {
        members.leader(self.view_and_wish(members.epoch).0).key
    }

    /// Whether the open round has a reason to run.
    pub fn is_due(&self) -> bool {
        self.due
    }

    pub fn wake(&self) -> Option<Time> {
        self.wake
    }

    pub fn buffered_bytes(&self) -> usize {
        self.buffer.bytes()
    }

    pub fn receive(&mut self, from: PublicKey, slot: Slot, message: Consensus) {
        if slot.round >= self.safety.votes.round {
            self.buffer.push(from, slot, message);
        }
    }

    pub fn forget_strangers(&mut self, known: impl Fn(PublicKey) -> bool) {
        self.lost_links.retain(&known);
        self.buffer.retain(known);
    }

    /// Counts a member's wish for a view.
    pub fn on_wish(&mut self, epoch: Epoch, from: PublicKey, wish: View) {
        if epoch == self.safety.votes.epoch {
            self.view_change.observe(self.safety.votes.view, from, wish);
        }
    }

    /// Votes against the leader of `view` because that leader asks for it. It may be this replica.
    pub fn on_resignation(&mut self, members: &Membership, from: PublicKey, (epoch, view): (Epoch, View)) {
        let votes = &self.safety.votes;
        let leads = from == members.leader(view).key || planted!(AnyMemberResigns);
        if leads && (epoch, view) == (votes.epoch, votes.view) && epoch == members.epoch {
            self.view_change.complain(view, LeaderChange::Resignation);
        }
    }

    pub fn lost_links(&mut self) -> &mut LostLinks {
        &mut self.lost_links
    }

    /// Votes against the leader on behalf of another cluster.
    pub fn on_remote_complaint(&mut self) {
        let votes = &mut self.safety.votes;
        if planted!(UnilateralViewChange) {
            votes.view = votes.view.next();
        } else {
            self.view_change.complain(votes.view, LeaderChange::RemoteComplaint);
        }
    }

    /// The cluster has certified a round, whether or not this replica took part.
    /// Returns the time since its first vote in it.
    pub fn on_certified(&mut self, now: Time, proof: &CommitProof) -> Option<Duration> {
        self.last_commit = Some(proof.commit.ballot.slot);
        self.timer.on_decision(now);
        std::mem::take(&mut self.progress).first_vote.map(|first| now.since(first))
    }

    /// Whether the view of `slot` is known to have decided the block before it, so that its leader needs no reports.
    pub fn is_settled(&self, slot: Slot) -> bool {
        slot.view == View(0) || self.last_commit == Some(Slot { round: slot.round.back(1), ..slot })
    }

    /// Takes another commit proof of the cluster's last block. One block can be decided in two views, and members that
    /// hold different proofs would disagree on whether the leader needs reports.
    pub fn on_second_proof(&mut self, cx: &Context, members: &Membership, proof: &CommitProof) -> Result<(), Invalid> {
        let decided = proof.commit.ballot.slot;
        let follows =
            |open: &&mut Instance| !open.settled && open.slot == Slot { round: decided.round.next(), ..decided };
        if let Some(instance) = self.instance.as_mut().filter(follows).filter(|_| members.epoch == decided.epoch) {
            proof.verify(&cx.network, members)?;
            (instance.settled, self.last_commit) = (true, Some(decided));
        }
        Ok(())
    }

    /// Notes that this replica has sent `bundle` on to the leader.
    pub fn on_forwarded(&mut self, now: Time, mempool: &Mempool, bundle: &Bundle) {
        self.detector.on_forwarded(now, &self.safety.votes, mempool, bundle);
    }

    pub fn on_probe_answer(&mut self, now: Time, members: &Membership, from: PublicKey, nonce: u64) {
        self.detector.on_probe_answer(now, members, from, nonce);
    }

    /// Whether [`Voter::on_decided`] has use for a batch's value.
    pub fn judges_batches(&self) -> bool {
        self.detector.is_measuring()
    }

    /// Credits the leader with a round, whose bundles have left `mempool`.
    pub(super) fn on_decided(
        &mut self,
        cx: &mut Context,
        members: &Membership,
        mempool: &Mempool,
        batch: (Round, BatchValue),
        pace: Duration,
    ) {
        self.detector.on_decided(cx, members, mempool, batch, pace);
    }

    pub(super) fn count_batch(&mut self) {
        self.batches = self.batches.next();
    }

    /// The leader, if its proposal claims something that this member cannot confirm yet.
    pub fn deferred_leader(&self) -> Option<PublicKey> {
        self.deferred.as_ref().map(|(leader, _)| *leader)
    }

    /// Whether the open round is decided for a batch that this member lacks, since the leader showed it another.
    pub fn lacks_decided_batch(&self) -> bool {
        self.progress.commit.as_ref().is_some_and(|commit| self.safety.batch(commit.ballot.digest).is_none())
    }

    /// Stands down, as a replica that is no member of the open round.
    pub fn step_down(&mut self) {
        (self.instance, self.deferred, self.due, self.wake) = (None, None, false, None);
        self.detector.pause();
    }

    /// Does all that can be done now, and returns the round if that completes it.
    pub(super) fn advance(&mut self, cx: &mut Context, input: RoundInput) -> Option<Verified<CertifiedBatch>> {
        let RoundInput { block, version, mempool, collection, proposer } = input;
        let (height, members, may_cover) = (block.height, block.members, block.round.is_some());
        if height < self.safety.votes.round {
            // A snapshot has put us behind our own votes. They still bind us, so we wait until we are back there.
            self.step_down();
            return None;
        }
        let slot = self.enter_view(cx, members, height);
        let has_work = (may_cover && !mempool.is_empty()) || collection.since().is_some();
        self.due = block.is_open() && (block.is_needed() || has_work || self.safety.votes.voted.is_some());
        self.wake = None;
        if self.instance.take_if(|instance| instance.slot != slot).is_some() {
            self.deferred = None;
        }

        if block.is_open() {
            self.run_instance(cx, slot, (block, mempool, collection), proposer);
        }
        if block.is_open() && version >= Version::V2 && self.leader(members) != cx.me {
            self.detector.charge(cx, members, &self.safety.votes, mempool, (block.is_needed(), may_cover));
        } else {
            self.detector.pause();
        }
        let completed = self.complete(cx.now, members);
        if completed.is_none() {
            self.watch_leader(cx, block, mempool, collection);
        }
        completed
    }

    /// Handles the messages of the open slot, and proposes if this replica leads.
    fn run_instance(
        &mut self,
        cx: &mut Context,
        slot: Slot,
        (block, mempool, collection): (&OpenBlock, &Mempool, &Collection),
        proposer: &mut Proposer,
    ) {
        let (members, settled, has_requests) = (block.members, self.is_settled(slot), collection.since().is_some());
        let deps = &mut InstanceDeps { cx, members, safety: &mut self.safety, mempool, collection };
        let instance = self.instance.get_or_insert_with(|| Instance::open(deps, slot, settled, block.has_fast_path));
        // The deferred proposal has a second turn, since the other messages may release this member from its lock.
        for arrived in [self.buffer.take(slot), Vec::new()] {
            let messages = self.deferred.take().into_iter().chain(arrived);
            for (from, message) in messages.filter(|(from, it)| members.contains(*from) && block.authorizes(it)) {
                let is_first = from == members.leader(slot.view).key && deps.safety.voted_now().is_none();
                if is_first
                    && (fast_path::must_wait(&message, instance.settled, deps.safety.fast_lock())
                        || !block.admits(&message, instance.settled, has_requests))
                {
                    self.deferred = Some((from, message));
                } else if let Err(why) = instance.handle(deps, from, message) {
                    deps.cx.reject(Peer::Replica(from), why);
                }
            }
        }
        if instance.wants_batch(deps) {
            let fresh = || block.propose(deps.cx, proposer, mempool, (self.due, instance.settled, has_requests));
            match instance.bound_batch().map_or_else(fresh, Ok) {
                Ok(batch) => instance.propose(deps, &mut self.attempts, batch),
                Err(wake) => self.wake = wake,
            }
        }
        instance.review_attempt(deps, &mut self.attempts);
        self.wake = self.wake.or(self.attempts.deadline(slot));
    }

    /// Moves to the epoch, round and view that the cluster is in.
    fn enter_view(&mut self, cx: &mut Context, members: &Membership, round: Round) -> Slot {
        if round > self.safety.votes.round {
            self.safety.open(round);
            self.progress = Progress::default();
        }
        let votes = &mut self.safety.votes;
        if members.epoch > votes.epoch {
            votes.epoch = members.epoch;
            if !planted!(NoReelection) {
                votes.view = View(0);
            }
            self.view_change = ViewChange::default();
            self.timer.on_new_leader(false);
            self.detector.on_new_leader(members);
        }
        // A certificate of a later view shows that a quorum has been there.
        let certified = self.last_commit.filter(|slot| slot.epoch == votes.epoch && !planted!(UnilateralViewChange));
        let agreed = self.view_change.next_view(members, votes.view).max(certified.map(|slot| slot.view));
        if let Some(view) = agreed.filter(|view| *view > votes.view) {
            // A member that joins the wishes of others has no cause of its own.
            if self.lost_links.includes(members.leader(votes.view).key) {
                self.view_change.suspect(LeaderChange::LostLink);
            }
            votes.view = view;
            if planted!(BrdForgetsLock) {
                votes.valid = None;
            }
            self.timer.on_new_leader(true);
            self.detector.on_new_leader(members);
            self.spreading.reset();
            cx.report(Event::LeaderChanged {
                epoch: votes.epoch,
                view,
                leader: members.leader(view).key,
                reason: self.view_change.take_cause(),
                during_brd: self
                    .instance
                    .as_ref()
                    .is_some_and(|open| open.slot.round == round && open.is_disseminating()),
            });
        }
        Slot { cluster: members.cluster, epoch: members.epoch, round, view: votes.view }
    }

    /// A round is complete with its decision, its batch and, if that is flagged, BRD's set.
    fn complete(&mut self, now: Time, members: &Membership) -> Option<Verified<CertifiedBatch>> {
        let (instance, progress) = (self.instance.as_ref()?, &mut self.progress);
        if self.safety.votes.voted.is_some() {
            progress.first_vote.get_or_insert(now);
            self.due = true;
        }
        progress.commit = instance.decision().cloned().or(progress.commit.take());
        progress.delivered = progress.delivered.take().or_else(|| instance.delivered(members));
        let commit = progress.commit.as_ref()?;
        let batch = self.safety.batch(commit.ballot.digest)?;
        let changes = if batch.reconfigures { Some(Box::new(progress.delivered.clone()?)) } else { None };
        let proof = CommitProof { header: batch.header(), commit: commit.clone().into_inner(), changes };
        Some(Verified::trust(CertifiedBatch { batch: batch.clone(), seal: proof }))
    }

    fn watch_leader(&mut self, cx: &mut Context, block: &OpenBlock, mempool: &Mempool, collection: &Collection) {
        let (members, watched, votes) = (block.members, mempool.watched(), &self.safety.votes);
        let work = PendingWork {
            round: votes.round,
            due: self.due,
            batches: self.batches,
            watched: watched.map(|bundle| bundle.map(Bundle::id)),
            requests_since: collection.since(),
        };
        let mut actions = self.timer.poll(&cx.config, cx.now, members.weak_quorum(), &work);
        actions.complain |=
            self.timer.is_note_overdue(cx.now, block.height, block.last_standing(), block.due_standing());
        if let Some(instance) = self.instance.as_ref().filter(|_| actions.repeat)
            && self.repeating.allows(cx.now, cx.config.leader_timeout / 2)
        {
            instance.repeat(cx, members);
        }
        if actions.spread && self.spreading.allows(cx.now, cx.config.leader_timeout / 2) {
            let bundles =
                watched.into_iter().flatten().map(|bundle| Message::Forward { bundle: bundle.clone(), overdue: true });
            let requests = collection.requests().cloned().map(Message::Change);
            bundles.chain(requests).for_each(|message| cx.send(members.keys(), message));
        }
        let is_lost = actions.is_late && self.lost_links.includes(members.leader(votes.view).key);
        let causes = [
            (actions.complain, LeaderChange::LocalTimeout),
            (self.detector.is_slow(), LeaderChange::SlowLeader),
            (is_lost, LeaderChange::LostLink),
        ];
        if let Some((_, cause)) = causes.into_iter().find(|(applies, _)| *applies)
            && self.view_change.wish(votes.view) == votes.view
        {
            self.view_change.complain(votes.view, cause);
            // Ours may be the vote that completes the quorum.
            self.wake = Some(cx.now);
        }
    }
}
