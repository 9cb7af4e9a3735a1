//! Stage 1 (Algorithms 7 and 8): a member's part in completing its cluster's rounds, one at a time, under
//! changing leaders.

mod inbox;
mod pacing;
mod patience;
mod probe;
mod session;
mod slow_leader;

use std::time::Duration;

use inbox::Inbox;
pub(crate) use pacing::Pacing;
use patience::{Demands, Patience};
use session::{Lent, Session};
pub(crate) use slow_leader::BatchValue;
use slow_leader::SlowLeaderDetector;

use crate::collection::Collection;
use crate::context::{Context, Throttle};
use crate::election::Election;
use crate::pool::Pool;
use crate::promise::Promise;
use crate::wire::{Consensus, Message};
use crate::{Batch, Certificate, Certified, Delivered, Epoch, Event, LeaderChange, Membership, Peer, PublicKey, Round};
use crate::{Bundle, Seal, Slot, Time, Verified, Version, View};

/// What the rest of the replica has for stage 1.
pub(crate) struct Agenda<'a> {
    /// The round after the cluster's last certified one, and who signs it.
    pub round: Round,
    pub members: &'a Membership,
    /// Whether the round is within the window, and the cluster takes part in it.
    pub open: bool,
    /// Whether the round must run even if it is empty.
    pub needed: bool,
    /// The version that the network runs.
    pub version: Version,
    pub pool: &'a Pool,
    pub collection: &'a Collection,
    pub pacing: &'a mut Pacing,
}

/// What is known of the open round. Ordering and BRD may finish in different views.
#[derive(Default)]
struct Progress {
    first_vote: Option<Time>,
    commit: Option<Verified<Certificate>>,
    delivered: Option<Delivered>,
}

#[derive(Default)]
pub(crate) struct Voter {
    promise: Promise,
    election: Election,
    patience: Patience,
    detector: SlowLeaderDetector,
    inbox: Inbox,
    session: Option<Session>,
    progress: Progress,
    /// The slot of the commit certificate that we hold for the cluster's last round.
    last_commit: Option<Slot>,
    repeating: Throttle,
    spreading: Throttle,
    due: bool,
    /// When the pace allows the proposal that waits.
    wake: Option<Time>,
}

impl Voter {
    /// Takes up what was promised before a restart.
    pub fn resume(&mut self, promise: Promise) {
        self.promise = promise;
    }

    pub fn promise(&self) -> &Promise {
        &self.promise
    }

    /// This replica's view in `epoch`, and the one that it wishes for.
    pub fn standing(&self, epoch: Epoch) -> (View, View) {
        let votes = &self.promise.votes;
        if votes.epoch == epoch { (votes.view, self.election.wish(votes.view)) } else { Default::default() }
    }

    pub fn leader(&self, members: &Membership) -> PublicKey {
        members.leader(self.standing(members.epoch).0).key
    }

    /// Whether the open round has a reason to run.
    pub fn is_due(&self) -> bool {
        self.due
    }

    pub fn wake(&self) -> Option<Time> {
        self.wake
    }

    pub fn buffered_bytes(&self) -> usize {
        self.inbox.bytes()
    }

    pub fn receive(&mut self, from: PublicKey, slot: Slot, message: Consensus) {
        if slot.round >= self.promise.votes.round {
            self.inbox.push(from, slot, message);
        }
    }

    pub fn forget_strangers(&mut self, known: impl Fn(PublicKey) -> bool) {
        self.inbox.retain(known);
    }

    /// Counts a member's vote in leader election.
    pub fn on_wish(&mut self, epoch: Epoch, from: PublicKey, wish: View) {
        if epoch == self.promise.votes.epoch {
            self.election.observe(self.promise.votes.view, from, wish);
        }
    }

    /// Votes against the leader on behalf of another cluster.
    pub fn on_remote_complaint(&mut self) {
        let votes = &mut self.promise.votes;
        if planted!(UnilateralViewChange) {
            votes.view = votes.view.next();
        } else {
            self.election.complain(votes.view, LeaderChange::RemoteComplaint);
        }
    }

    /// The cluster has certified a round, whether or not this replica took part.
    /// Returns the time since its first vote in it.
    pub fn on_sealed(&mut self, now: Time, seal: &Seal) -> Option<Duration> {
        self.last_commit = Some(seal.commit.ballot.slot);
        self.patience.on_decision(now);
        std::mem::take(&mut self.progress).first_vote.map(|first| now.since(first))
    }

    /// Notes that this replica has sent `bundle` on to the leader.
    pub fn on_forwarded(&mut self, now: Time, pool: &Pool, bundle: &Bundle) {
        self.detector.on_forwarded(now, &self.promise.votes, pool, bundle);
    }

    pub fn on_probe_answer(&mut self, now: Time, members: &Membership, from: PublicKey, nonce: u64) {
        self.detector.on_probe_answer(now, members, from, nonce);
    }

    /// Whether [`Voter::on_decided`] has use for a batch's value.
    pub fn judges_batches(&self) -> bool {
        self.detector.is_measuring()
    }

    /// Credits the leader with a round, whose bundles have left `pool`.
    pub fn on_decided(
        &mut self,
        cx: &mut Context,
        members: &Membership,
        pool: &Pool,
        batch: (Round, BatchValue),
        pace: Duration,
    ) {
        self.detector.on_decided(cx, members, pool, batch, pace);
    }

    /// Stands down, as a replica that is no member of the open round.
    pub fn rest(&mut self) {
        (self.session, self.due, self.wake) = (None, false, None);
        self.detector.pause();
    }

    /// Does all that can be done now, and returns the round if that completes it.
    pub fn advance(&mut self, cx: &mut Context, agenda: Agenda) -> Option<Verified<Certified>> {
        let Agenda { round, members, open, needed, version, pool, collection, pacing } = agenda;
        if round < self.promise.votes.round {
            // A snapshot has put us behind our own votes. They still bind us, so we wait until we are back there.
            self.rest();
            return None;
        }
        let slot = self.align(cx, members, round);
        let votes = &self.promise.votes;
        let has_work = !pool.is_empty() || collection.since().is_some();
        self.due = open && (needed || has_work || votes.voted.is_some());
        self.wake = None;
        self.session.take_if(|session| session.slot != slot);

        if open {
            let settled = slot.view == View(0) || self.last_commit == Some(Slot { round: round.back(1), ..slot });
            let mut lent = Lent { cx, members, promise: &mut self.promise, pool, collection };
            let session = self.session.get_or_insert_with(|| Session::open(&mut lent, slot, settled));
            for (from, message) in self.inbox.take(slot).into_iter().filter(|(from, _)| members.contains(*from)) {
                if let Err(why) = session.handle(&mut lent, from, message) {
                    lent.cx.reject(Peer::Replica(from), why);
                }
            }
            // A new leader always runs a round: members that voted under the last one wait for it.
            let pressing = needed || !session.settled;
            if session.wants_batch() && (self.due || pressing || pacing.anticipates(round, lent.cx.window)) {
                let (bundles, full) = pool.peek(lent.cx.config.batch_operations);
                let earliest = pacing.next_proposal(lent.cx.window);
                if pressing || full || lent.cx.now >= earliest {
                    pacing.on_proposal(lent.cx.now);
                    let reconfigures = collection.since().is_some();
                    let bundles =
                        if reconfigures && !lent.cx.config.reconfigures_beside { Vec::new() } else { bundles };
                    session.propose(&mut lent, Batch { cluster: slot.cluster, round, reconfigures, bundles });
                } else {
                    self.wake = Some(earliest);
                }
            }
        }
        if open && version >= Version::V2 && self.leader(members) != cx.me {
            self.detector.charge(cx, members, &self.promise.votes, pool, needed);
        } else {
            self.detector.pause();
        }
        let completed = self.complete(cx.now, members);
        if completed.is_none() {
            self.watch_leader(cx, members, pool, collection);
        }
        completed
    }

    /// Moves to the epoch, round and view that the cluster is in.
    fn align(&mut self, cx: &mut Context, members: &Membership, round: Round) -> Slot {
        if round > self.promise.votes.round {
            self.promise.open(round);
            self.progress = Progress::default();
        }
        let votes = &mut self.promise.votes;
        if members.epoch > votes.epoch {
            votes.epoch = members.epoch;
            if !planted!(NoReelection) {
                votes.view = View(0);
            }
            self.election = Election::default();
            self.patience.on_new_leader(false);
            self.detector.on_new_leader(members);
        }
        // A certificate of a later view shows that a quorum has been there.
        let witnessed = self.last_commit.filter(|slot| slot.epoch == votes.epoch && !planted!(UnilateralViewChange));
        let elected = self.election.elect(members, votes.view).max(witnessed.map(|slot| slot.view));
        if let Some(view) = elected.filter(|view| *view > votes.view) {
            votes.view = view;
            if planted!(BrdForgetsLock) {
                votes.valid = None;
            }
            self.patience.on_new_leader(true);
            self.detector.on_new_leader(members);
            self.spreading.reset();
            cx.report(Event::LeaderChanged {
                epoch: votes.epoch,
                view,
                leader: members.leader(view).key,
                reason: self.election.take_cause(),
                during_brd: self
                    .session
                    .as_ref()
                    .is_some_and(|open| open.slot.round == round && open.is_disseminating()),
            });
        }
        Slot { cluster: members.cluster, epoch: members.epoch, round, view: votes.view }
    }

    /// A round is complete with its decision, its batch and, if that is flagged, BRD's set.
    fn complete(&mut self, now: Time, members: &Membership) -> Option<Verified<Certified>> {
        let (session, progress) = (self.session.as_ref()?, &mut self.progress);
        if self.promise.votes.voted.is_some() {
            progress.first_vote.get_or_insert(now);
            self.due = true;
        }
        progress.commit = session.decision().cloned().or(progress.commit.take());
        progress.delivered = progress.delivered.take().or_else(|| session.delivered(members));
        let commit = progress.commit.as_ref()?;
        let batch = self.promise.batch(commit.ballot.digest)?;
        let changes = if batch.reconfigures { Some(Box::new(progress.delivered.clone()?)) } else { None };
        let seal = Seal { header: batch.header(), commit: commit.clone().into_inner(), changes };
        Some(Verified::trust(Certified { batch: batch.clone(), seal }))
    }

    fn watch_leader(&mut self, cx: &mut Context, members: &Membership, pool: &Pool, collection: &Collection) {
        let (watched, votes) = (pool.watched(), &self.promise.votes);
        let demands = Demands {
            round: votes.round,
            due: self.due,
            watched: watched.map(|bundle| bundle.map(Bundle::ticket)),
            requests_since: collection.since(),
        };
        let verdict = self.patience.judge(&cx.config, cx.now, members.faults(), &demands);
        if let Some(session) = self.session.as_ref().filter(|_| verdict.repeat)
            && self.repeating.allows(cx.now, cx.config.leader_timeout / 2)
        {
            session.repeat(cx, members);
        }
        if verdict.spread && self.spreading.allows(cx.now, cx.config.leader_timeout / 2) {
            let bundles =
                watched.into_iter().flatten().map(|bundle| Message::Forward { bundle: bundle.clone(), overdue: true });
            let requests = collection.requests().cloned().map(Message::Change);
            bundles.chain(requests).for_each(|message| cx.send(members.keys(), message));
        }
        if (verdict.complain || self.detector.is_slow()) && self.election.wish(votes.view) == votes.view {
            let cause = if verdict.complain { LeaderChange::LocalTimeout } else { LeaderChange::SlowLeader };
            self.election.complain(votes.view, cause);
            // Ours may be the vote that completes the quorum.
            self.wake = Some(cx.now);
        }
    }
}
