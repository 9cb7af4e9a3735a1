//! One replica. This file only routes: each input to the part that owns it, and each flush through the stages.

mod cluster;
mod config;
mod desk;
mod output;
mod presence;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use cluster::Cluster;
pub use config::Config;
use desk::Desk;
pub use output::{Caller, Event, LeaderChange, Link, Output, Peer, PeerStatus, Role, Status};
use presence::{Presence, beacon};

use crate::catchup::{Costly, Donor, RateLimit, Transfer};
use crate::context::{Context, Throttle};
use crate::error::{Failure, ensure};
use crate::execution::APPLICATION;
use crate::holdings::Holdings;
use crate::journal::Replayed;
use crate::storage::{Frozen, Log, Scoped, StorageError, Store};
use crate::subscription::cluster_of;
use crate::wire::{Answer, Ask, Message, Reply, Request};
use crate::{Application, Certified, ClusterId, Enrollment, Member, PublicKey, Round, SecretKey, Time, Verified};
use crate::{Consent, Schedule, Version};

/// A replica that is catching up turns to its links again after this many rounds.
const ROUNDS_PER_FLUSH: usize = 64;
/// How many complaints of one key are checked or answered in a leader timeout, beyond one for each cluster.
const COMPLAINTS_PER_KEY: usize = 4;
/// How many probes of one key are answered in a leader timeout. A correct member probes four rounds of four steps.
const PROBES_PER_KEY: usize = 20;
/// How many pages of epoch changes one replica gets in a leader timeout.
const PAGES_PER_KEY: usize = 32;

/// What a node is made of.
pub struct Parts {
    /// Its settings.
    pub config: Config,
    /// Its key.
    pub key: SecretKey,
    /// Its place, which the host has checked with [`Enrollment::verify`], and passes again at each start.
    pub enrollment: Enrollment,
    /// Its log.
    pub log: Box<dyn Log>,
    /// Its store.
    pub store: Box<dyn Store>,
    /// What it replicates.
    pub application: Box<dyn Application>,
}

/// One replica.
///
/// Give it any number of inputs, then call [`Node::flush`]: they share one sync. An error is the disk's, and after
/// one the node must be dropped.
pub struct Node {
    cx: Context,
    holdings: Holdings,
    cluster: Cluster,
    desk: Desk,
    presence: Presence,
    donor: Donor,
    transfer: Transfer,
    /// Since when the next round to execute has been due.
    waiting_since: Option<Time>,
    /// When a round last executed.
    last_round: Option<Time>,
    /// Whether the last flush served a peer and did nothing else.
    has_served: bool,
    /// The round at which the state was found to differ from a quorum's, until a snapshot has replaced it.
    diverged: Option<Round>,
    complaints: RateLimit,
    probes: RateLimit,
    lineages: RateLimit,
    upkeep: Throttle,
    deadline: Time,
}

impl Node {
    /// Starts a replica, and recovers whatever its log and store hold.
    pub fn open(parts: Parts, now: Time) -> Result<Self, StorageError> {
        let Parts { config, key, enrollment, log, store, application } = parts;
        let genesis = &enrollment.lineage.genesis;
        let (network, window, me) = (genesis.network(), genesis.window, key.public());
        let cx = Context { network, window, me, key, config, now, outputs: Vec::new() };
        let mut node = Self {
            presence: Presence::new(enrollment.admission.clone()),
            holdings: Holdings::open(&cx, enrollment, log, store, application)?,
            cx,
            cluster: Cluster::default(),
            desk: Desk::default(),
            donor: Donor::default(),
            transfer: Transfer::default(),
            waiting_since: None,
            last_round: None,
            has_served: false,
            diverged: None,
            complaints: RateLimit::default(),
            probes: RateLimit::default(),
            lineages: RateLimit::default(),
            upkeep: Throttle::default(),
            deadline: now,
        };
        node.replay()?;
        Ok(node)
    }

    /// Takes the log through the same steps as when it was written, and tells nobody.
    fn replay(&mut self) -> Result<(), StorageError> {
        let Self { cx, holdings, cluster, .. } = self;
        let own = holdings.cluster;
        while let Some(record) = holdings.journal.replay()? {
            match record {
                Replayed::Certified(of, round) if holdings.chains.lacks(of, round) => {
                    if let Some(certified) = holdings.journal.certified(of, round)? {
                        cluster.accept(cx, holdings, Verified::trust(certified))?;
                    }
                    while holdings.execute(cx)?.is_some() {
                        holdings.recent.keep_last();
                    }
                    cluster.pool.on_executed(holdings.executed().unwrap_or_default(), std::iter::empty());
                }
                Replayed::Certified(of, round) if of == own && holdings.executed() < Some(round + 2 * cx.window) => {
                    if let Some(Certified { seal, .. }) = holdings.journal.certified(of, round)? {
                        cluster.on_own_seal(cx, &seal);
                    }
                }
                Replayed::Certified(..) | Replayed::Other => {}
            }
            cx.outputs.clear();
        }
        let members = holdings.own_chain().map_or(holdings.newest(), |chain| &chain.membership);
        for request in holdings.journal.requests() {
            cluster.collection.keep(cx.now, members, request.clone());
        }
        cluster.voter.resume(holdings.journal.promise(own)?);
        Ok(())
    }

    /// Handles a message from the replica with the key `from`.
    pub fn handle_message(&mut self, now: Time, from: PublicKey, message: Message) -> Result<(), StorageError> {
        self.set_clock(now);
        let handled = if from == self.cx.me { Ok(()) } else { self.route_message(from, message) };
        self.settle(Peer::Replica(from), handled)
    }

    /// Handles a client's request.
    pub fn handle_request(&mut self, now: Time, from: Caller, request: Request) -> Result<(), StorageError> {
        self.set_clock(now);
        let handled = self.route_request(from, request);
        self.settle(Peer::Client(from), handled)
    }

    /// Forgets a client connection that has ended.
    pub fn handle_hangup(&mut self, link: Link) {
        self.desk.hang_up(link);
    }

    fn set_clock(&mut self, now: Time) {
        self.cx.now = now;
        let has_rounds = self.last_round.is_some_and(|last| now.since(last) < self.cx.config.retry());
        self.donor.on_clock(&self.cx, has_rounds);
    }

    fn settle(&mut self, sender: Peer, handled: Result<(), Failure>) -> Result<(), StorageError> {
        self.deadline = self.cx.now;
        match handled {
            Err(Failure::Disk(error)) => return Err(error),
            Err(Failure::Sender(why)) => self.cx.reject(sender, why),
            Ok(()) => {}
        }
        Ok(())
    }

    fn route_message(&mut self, from: PublicKey, message: Message) -> Result<(), Failure> {
        let Self { cx, holdings, cluster, presence, donor, complaints, probes, lineages, .. } = self;
        let known = holdings.is_replica(from);
        let mut may_complain =
            || complaints.allows(cx, from, known, COMPLAINTS_PER_KEY + holdings.chains.iter().count());
        match message {
            // These prove themselves, and their senders may have joined in an epoch that we have not seen.
            Message::Beacon(beacon) | Message::Answer(Answer::Beacon(beacon)) => {
                presence.on_beacon(cx, holdings, &mut cluster.voter, from, beacon)?;
            }
            Message::Answer(Answer::Changes(seals)) => holdings.accept_changes(cx, &seals)?,
            Message::RemoteComplaint(_) | Message::Complaint(_) if !may_complain() => {}
            Message::RemoteComplaint(accusation) => {
                cluster.on_accusation(cx, holdings, &presence.gossip, Some(from), accusation)?;
            }
            // Strangers share one allowance. The host shares the time among clients.
            Message::Ask(Ask::Changes(_))
                if !lineages.allows(cx, if known { from } else { PublicKey::default() }, true, PAGES_PER_KEY) => {}
            Message::Ask(ask) => self.answer(Peer::Replica(from), ask)?,
            Message::Follow(credential) => {
                donor.admit(cx, holdings, from, *credential)?;
                cx.send([from], Message::Beacon(beacon(cx, holdings, &cluster.voter)));
            }
            _ if !known && !donor.is_learner(from) => {}

            Message::Consensus(slot, message) if slot.cluster == holdings.cluster => {
                // Whoever works on a round holds the one before.
                let held = [(slot.cluster, slot.round.back(1))];
                presence.fetcher.claim(&holdings.chains, from, &held, cx.now + cx.config.grace());
                cluster.voter.receive(from, slot, message);
            }
            Message::Consensus(..) => ensure(false, "a consensus message is for another cluster")?,
            Message::Change(request) => {
                let (subject, epoch) = (request.subject(), request.epoch);
                if cluster.on_change(cx, holdings, request)? && subject == from {
                    cx.send([from], Message::Collected(epoch));
                }
            }
            _ if !known => {}

            Message::Forward { bundle, overdue } => desk::on_forward(cx, holdings, cluster, (from, overdue), bundle)?,
            Message::Inter(certified) => cluster.on_certified(cx, holdings, certified, true)?,
            Message::Local(certified) => cluster.on_certified(cx, holdings, certified, false)?,
            // The answer to this one is a batch.
            Message::LocalComplaint(accused, vote)
                if !holdings.chains.lacks(accused, vote.ballot.slot.round) && !may_complain() => {}
            Message::LocalComplaint(accused, vote) => cluster.on_local_complaint(cx, holdings, from, accused, vote)?,
            Message::Complaint(accusation) => {
                cluster.on_accusation(cx, holdings, &presence.gossip, None, accusation)?
            }
            Message::Collected(epoch) => presence.petition.on_collected(from, epoch),
            Message::Probe(nonce) => {
                let is_expected = holdings.newest().contains(from) && holdings.version() >= Version::V2;
                if is_expected && probes.allows(cx, from, true, PROBES_PER_KEY) {
                    holdings.journal.require_sync()?;
                    cx.send([from], Message::ProbeAnswer(nonce));
                }
            }
            Message::ProbeAnswer(nonce) => {
                if holdings.newest().contains(from) {
                    cluster.voter.on_probe_answer(cx.now, holdings.newest(), from, nonce);
                }
            }
            Message::Announce(round) => cluster.subscriptions.on_announce(cx.now, &holdings.chains, from, round),
            Message::Subscribe(of) => {
                cluster.subscriptions.on_subscribe(cx, &holdings.chains, holdings.cluster, from, of)
            }
            Message::Unsubscribe(of) => cluster.subscriptions.on_unsubscribe(from, of),
            Message::Answer(Answer::Rounds(page)) => self.on_rounds(from, page)?,
            Message::Answer(answer) => self.transfer.on_answer(cx, from, answer)?,
        }
        Ok(())
    }

    fn on_rounds(&mut self, from: PublicKey, page: Vec<Certified>) -> Result<(), Failure> {
        let Self { cx, holdings, cluster, presence, .. } = self;
        let is_member = cluster::colleagues(cx, holdings).is_some();
        let pass_on = is_member && !holdings.newest().contains(from);
        let tips = |holdings: &Holdings| -> Vec<(ClusterId, Round)> {
            holdings.chains.iter().map(|chain| (chain.membership.cluster, chain.tip)).collect()
        };
        let before = tips(holdings);
        page.into_iter().try_for_each(|certified| cluster.on_certified(cx, holdings, certified, pass_on))?;
        let after = tips(holdings);
        let gains = before.iter().zip(&after).map(|((of, old), (_, new))| (*of, new.back(old.0).0));
        presence.fetcher.on_answer(cx.now, from, gains.clone().map(|(_, gain)| gain as u32).sum());
        if let Some(relay) = cluster_of(&holdings.chains, from).filter(|_| pass_on && holdings.version() >= Version::V2)
        {
            for (of, _) in gains.filter(|(of, gain)| *gain > 0 && ![relay.cluster, holdings.cluster].contains(of)) {
                cluster.subscriptions.subscribe(cx, of, from);
            }
        }
        if after != before {
            // A peer that was of use is asked on. A member gets new rounds unasked, so it stops at what was claimed.
            let claimed = presence.gossip.fresh(cx, from).filter(|_| is_member).map(|beacon| beacon.tips.clone());
            let more = claimed.unwrap_or_else(|| after.iter().map(|(of, tip)| (*of, tip.next())).collect());
            presence.fetcher.claim(&holdings.chains, from, &more, cx.now);
        }
        Ok(())
    }

    fn route_request(&mut self, caller: Caller, request: Request) -> Result<(), Failure> {
        let Self { cx, holdings, cluster, desk, .. } = self;
        match request {
            Request::Submit(bundle) => desk.write(cx, holdings, cluster, caller, (bundle.ticket(), Some(bundle)))?,
            Request::Await(ticket) => desk.write(cx, holdings, cluster, caller, (ticket, None))?,
            Request::Read(read) => desk.read(cx, holdings, cluster, caller, read)?,
            Request::Change(request) => {
                let (subject, epoch) = (request.subject(), request.epoch);
                if cluster.on_change(cx, holdings, request)? {
                    cx.reply(caller.link, Reply::Collected { subject, epoch });
                }
            }
            Request::Ask(ask) => self.answer(Peer::Client(caller), ask)?,
        }
        Ok(())
    }

    fn answer(&mut self, asker: Peer, ask: Ask) -> Result<(), Failure> {
        let Self { cx, holdings, donor, .. } = self;
        let key = asker.key();
        let trusted = key == cx.network.authority || holdings.is_replica(key) || donor.is_learner(key);
        let answer = match ask {
            Ask::Beacon => Answer::Beacon(beacon(cx, holdings, &self.cluster.voter)),
            Ask::Charter => Answer::Charter(Box::new(holdings.ancestry.root().clone())),
            Ask::Changes(from) => Answer::Changes(holdings.ancestry.page(&*holdings.store.freeze(), from)?),
            Ask::Consent(_) if key != cx.network.authority => Answer::Denied,
            Ask::Consent(version) if version <= Version::LATEST => {
                holdings.journal.require_version(version)?;
                Answer::Consent(Consent::sign(&cx.network, &cx.key, version))
            }
            Ask::Versions | Ask::Consent(_) => {
                let running = holdings.ledger.as_ref().map(|ledger| (ledger.schedule(), ledger.round()));
                Answer::Versions { supported: Version::LATEST, running }
            }
            _ if !trusted => Answer::Denied,
            Ask::Manifest(round) => donor.manifest(cx, holdings, asker, round),
            Ask::Rounds(tips) => return Ok(donor.enqueue(asker, Costly::Rounds(tips))?),
            Ask::Chunk(round, index) => return Ok(donor.enqueue(asker, Costly::Chunk(round, index))?),
        };
        cx.answer(asker, answer);
        Ok(())
    }

    /// Runs the timers and the three stages, and passes each output to `emit` as soon as it may leave.
    pub fn flush(&mut self, now: Time, emit: &mut dyn FnMut(Output)) -> Result<(), StorageError> {
        self.set_clock(now);
        // Serving has a flush to itself, so that the next reading of the clock tells what it cost.
        self.has_served = !self.has_served && self.donor.next_work().is_some_and(|due| due <= now);
        if self.has_served {
            return self.serve(emit);
        }
        self.check_digest()?;
        let tidies = self.upkeep.allows(now, self.cx.config.retry());
        if tidies {
            self.tidy()?;
        }
        self.transfer.advance(&mut self.cx, &mut self.holdings, &self.presence.gossip)?;

        // Votes leave first, so that the other replicas work while this one executes.
        self.vote(emit)?;
        let mut rounds = 0;
        while rounds < ROUNDS_PER_FLUSH && self.execute(emit)? {
            rounds += 1;
        }
        if rounds > 0 || tidies || self.desk.is_behind(&self.holdings) {
            let stalled = self.waited() >= self.cx.config.leader_timeout;
            desk::tick(&mut self.cx, &mut self.holdings, &mut self.cluster, stalled);
            self.desk.release_reads(&mut self.cx, &self.holdings, &self.cluster)?;
            // Executing has moved the window.
            self.vote(emit)?;
        }

        let is_due = self.cluster.voter.is_due() || (self.holdings.chains.has_begun() && !self.holdings.is_removed());
        self.waiting_since = is_due.then(|| self.waiting_since.unwrap_or(now));
        let stalled = self.waited() >= self.cx.config.retry();
        self.presence.advance(&mut self.cx, &self.holdings, &self.cluster.voter, stalled);
        self.cx.outputs.drain(..).for_each(emit);
        self.deadline = self.next_deadline();
        Ok(())
    }

    /// Does one piece of work for a peer that is catching up. The answer depends on nothing that waits for a sync.
    fn serve(&mut self, emit: &mut dyn FnMut(Output)) -> Result<(), StorageError> {
        if let Some((asker, answer)) = self.donor.work(&self.cx, &mut self.holdings)? {
            let waiting = self.cx.outputs.len();
            self.cx.answer(asker, answer);
            self.cx.outputs.drain(waiting..).for_each(emit);
        }
        self.deadline = self.cx.now;
        Ok(())
    }

    /// Stops using a state whose digest differs from a quorum's. Without a state, the replica neither votes nor
    /// answers, and fetches a snapshot.
    fn check_digest(&mut self) -> Result<(), StorageError> {
        let Some(round) = self.holdings.executed() else {
            return Ok(());
        };
        self.diverged = self.presence.gossip.is_outvoted(self.holdings.newest()).then_some(round);
        if self.diverged.is_some() {
            self.cx.report(Event::Diverged(round));
            self.presence.gossip.forget_comparisons();
            self.donor.drop_snapshots();
            self.holdings.abandon_state()?;
            self.holdings.store.sync()?;
        }
        Ok(())
    }

    /// Stages 1 and 2. Nothing leaves before the promises behind it are synced.
    fn vote(&mut self, emit: &mut dyn FnMut(Output)) -> Result<(), StorageError> {
        self.cluster.advance(&mut self.cx, &mut self.holdings)?;
        self.holdings.journal.sync_promises()?;
        self.cx.outputs.drain(..).for_each(emit);
        Ok(())
    }

    /// Stage 3, for one round. Returns whether there was one.
    fn execute(&mut self, emit: &mut dyn FnMut(Output)) -> Result<bool, StorageError> {
        let Self { cx, holdings, cluster, desk, .. } = self;
        let Some(round) = holdings.executed().map(Round::next).filter(|_| holdings.can_execute()) else {
            return Ok(false);
        };
        cluster.on_gathered(cx, round);
        cx.outputs.drain(..).for_each(&mut *emit);
        let done = holdings.execute(cx)?.unwrap_or_default();
        let digest = holdings.recent.digest(round).unwrap_or_default();
        cx.report(Event::Executed { round, digest, operations: done.operations });
        cluster.pool.on_executed(round, done.outcomes.iter().map(|(ticket, _)| *ticket));
        desk.on_executed(cx, holdings, cluster, done);
        desk.release_reads(cx, holdings, cluster)?;
        cx.outputs.drain(..).for_each(emit);
        self.presence.gossip.on_executed(round, digest);
        (self.waiting_since, self.last_round) = (None, Some(self.cx.now));
        Ok(true)
    }

    /// Lets go of what is no longer needed.
    fn tidy(&mut self) -> Result<(), StorageError> {
        let Self { cx, holdings, cluster, presence, donor, .. } = self;
        holdings.recent.expire(cx.now, 2 * cx.config.leader_timeout);
        presence.gossip.retain(|key| holdings.is_replica(key));
        presence.fetcher.retain(|key| holdings.is_replica(key) || donor.is_learner(key));
        cluster.subscriptions.expire(cx, &holdings.chains);
        donor.expire(cx);
        cluster.voter.forget_strangers(|key| holdings.is_replica(key) || donor.is_learner(key));
        desk::drop_stale(holdings, cluster)?;
        holdings.trim(cx, donor.held())
    }

    fn waited(&self) -> Duration {
        self.waiting_since.map_or(Duration::ZERO, |since| self.cx.now.since(since))
    }

    fn next_deadline(&self) -> Time {
        let Self { cx, holdings, presence, .. } = self;
        if holdings.can_execute() || self.desk.is_behind(holdings) {
            return cx.now;
        }
        let is_busy = self.waiting_since.is_some()
            || presence.fetcher.is_active()
            || self.transfer.is_active()
            || presence.role(cx, holdings) == Role::Learner;
        let tick = cx.now + if is_busy { cx.config.grace() } else { cx.config.retry() };
        [self.cluster.voter.wake(), self.donor.next_work()].into_iter().flatten().fold(tick, Time::min).max(cx.now)
    }

    /// When [`Node::flush`] is due even without input. It may be now.
    pub fn deadline(&self) -> Time {
        self.deadline
    }

    /// The replica's own account of itself, as of the last flush.
    pub fn status(&self, now: Time) -> Status {
        let Self { cx, holdings, cluster, presence, .. } = self;
        let membership = holdings.newest().clone();
        let next = holdings.executed().unwrap_or_default().next();
        let seats = holdings.ledger.iter().flat_map(|ledger| ledger.directory().seats_in(next));
        let missing = holdings.chains.missing().filter(|_| self.waiting_since.is_some());
        let others = membership.keys().filter(|key| *key != cx.me);
        Status {
            role: presence.role(cx, holdings),
            view: cluster.voter.standing(membership.epoch).0,
            leader: cluster.voter.leader(&membership),
            executed: holdings.executed(),
            digest: holdings.ledger.as_ref().map(|ledger| ledger.digest()).unwrap_or_default(),
            clusters: seats.map(|seat| seat.membership.clone()).collect(),
            waiting_for: missing.map(|members| members.cluster).collect(),
            waited: self.waiting_since.map_or(Duration::ZERO, |since| now.since(since)),
            caught_up: presence.is_caught_up(cx, holdings),
            lag: presence.lag(cx, holdings).unwrap_or_default(),
            peers: others.map(|key| presence.gossip.peer_status(cx, key)).collect(),
            transfer: self.transfer.progress(),
            queued_bytes: cluster.pool.bytes(),
            buffered_bytes: holdings.chains.bytes() + cluster.voter.buffered_bytes(),
            schedule: self.schedule(),
            diverged: self.diverged,
            membership,
        }
    }

    /// Which version runs which rounds, while the replica has a state.
    pub fn schedule(&self) -> Option<Schedule> {
        self.holdings.ledger.as_ref().map(|ledger| ledger.schedule())
    }

    /// The replicas that can be dialled: the members of all clusters, each with its cluster.
    pub fn peers(&self) -> Vec<(ClusterId, Member)> {
        let all = self.holdings.memberships().flat_map(|of| of.members.iter().map(|member| (of.cluster, member)));
        let distinct: BTreeMap<PublicKey, _> = all.map(|(cluster, member)| (member.key, (cluster, member))).collect();
        distinct.into_values().map(|(cluster, member)| (cluster, member.clone())).collect()
    }

    /// Where to dial a replica.
    pub fn address_of(&self, key: PublicKey) -> Option<&str> {
        self.holdings.memberships().find_map(|members| members.member(key)).map(|member| member.address.as_str())
    }

    /// Whether `key` is a replica, a learner, an admitted client or the authority. Hosts give others less room.
    pub fn knows(&self, key: PublicKey) -> bool {
        let is_client = self.holdings.ledger.as_ref().is_some_and(|ledger| ledger.access(key).is_some());
        is_client || key == self.cx.network.authority || self.holdings.is_replica(key) || self.donor.is_learner(key)
    }

    /// The application's part of the executed state.
    pub fn application_state(&self) -> Option<Frozen> {
        let inner = self.holdings.ledger.as_ref()?.state().clone();
        Some(Arc::new(Scoped { scope: APPLICATION, inner }))
    }
}
