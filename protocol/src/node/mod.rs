//! One replica, as its host sees it. This folder only routes: each input to the part that owns it (`dispatch.rs`), and
//! each batch from one stage to the next (`stages.rs`).

mod config;
mod context;
mod dispatch;
mod output;
mod recovery;
mod stages;
mod status;
mod task;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

pub use config::Config;
pub(crate) use context::{Context, Throttle};
use dispatch::MessageLimits;
pub use output::{Caller, ConnectionId, Event, LeaderChange, Output, Peer};
pub use status::{PeerStatus, Role, Status};
use task::Done;
pub(crate) use task::Work;
pub use task::{Task, TaskResult};

use crate::eras::Eras;
use crate::execution::{APPLICATION, Prefetcher};
use crate::inter_cluster::InterCluster;
use crate::ordering::LocalOrdering;
use crate::reconfiguration::Reconfiguration;
use crate::requests::{self, ClientRequests};
use crate::storage::{Log, ReplicaState, Scoped, StateView, StorageError, Store};
use crate::sync::CatchUp;
use crate::types::error::Failure;
use crate::wire::{Message, Request};
use crate::{Application, ClusterId, Enrollment, Member, PublicKey, Schedule, SecretKey, Time, Version};

/// A replica that is catching up turns to its links again after this many rounds.
const ROUNDS_PER_FLUSH: usize = 64;

/// What a node is made of.
pub struct NodeParts {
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
/// an error the node must be dropped.
pub struct Node {
    cx: Context,
    state: ReplicaState,
    ordering: LocalOrdering,
    reconfiguration: Reconfiguration,
    inter_cluster: InterCluster,
    eras: Eras,
    requests: ClientRequests,
    sync: CatchUp,
    prefetcher: Prefetcher,
    limits: MessageLimits,
    /// Since when the next round to execute has been due.
    waiting_since: Option<Time>,
    /// When a round last executed.
    last_round: Option<Time>,
    /// Whether the last flush served a peer and did nothing else.
    has_served: bool,
    upkeep: Throttle,
    deadline: Time,
}

impl Node {
    /// Starts a replica, and recovers whatever its log and store hold.
    pub fn open(parts: NodeParts, now: Time) -> Result<Self, StorageError> {
        let NodeParts { config, key, enrollment, log, store, application } = parts;
        let genesis = &enrollment.lineage.genesis;
        let (network, window, me) = (genesis.network(), genesis.window, key.public());
        let cx = Context { network, window, me, key, config, now, wall_clock: 0, outputs: Vec::new(), tasks: None };
        let mut node = Self {
            reconfiguration: Reconfiguration::new(enrollment.admission.clone()),
            state: ReplicaState::open(&cx, enrollment, log, store, application)?,
            cx,
            ordering: LocalOrdering::default(),
            inter_cluster: InterCluster::default(),
            eras: Eras::default(),
            requests: ClientRequests::default(),
            sync: CatchUp::default(),
            prefetcher: Prefetcher::default(),
            limits: MessageLimits::default(),
            waiting_since: None,
            last_round: None,
            has_served: false,
            upkeep: Throttle::default(),
            deadline: now,
        };
        node.recover()?;
        Ok(node)
    }

    /// Handles a message from the replica with the key `from`.
    pub fn handle_message(&mut self, now: Time, from: PublicKey, message: Message) -> Result<(), StorageError> {
        self.set_clock(now);
        self.ordering.voter.lost_links().on_message(from);
        let handled = if from == self.cx.me { Ok(()) } else { self.dispatch_message(from, message) };
        self.finish_input(Peer::Replica(from), handled)
    }

    /// Handles a client's request.
    pub fn handle_request(&mut self, now: Time, from: Caller, request: Request) -> Result<(), StorageError> {
        self.set_clock(now);
        let handled = self.dispatch_request(from, request);
        self.finish_input(Peer::Client(from), handled)
    }

    /// Forgets a client connection that has ended.
    pub fn handle_hangup(&mut self, link: ConnectionId) {
        self.requests.hang_up(link);
    }

    /// From now on, the node leaves clients' reads and the chunks of snapshots to its host, and has the keys of batches
    /// fetched ahead. The host must run every task that [`Node::take_tasks`] returns, and pass the result to
    /// [`Node::finish_task`]. The node bounds how many tasks are open.
    pub fn share_work(&mut self) {
        self.cx.tasks.get_or_insert_default();
    }

    /// The tasks that have come up since the last call.
    pub fn take_tasks(&mut self) -> impl Iterator<Item = Task> {
        self.cx.tasks.iter_mut().flat_map(|tasks| tasks.drain(..)).map(Task)
    }

    /// Takes the result of one of this node's tasks.
    pub fn finish_task(&mut self, now: Time, result: TaskResult) {
        self.set_clock(now);
        self.deadline = now;
        match result.0 {
            Done::Read(caller, reply) => self.requests.finish_read(&mut self.cx, caller, reply),
            Done::Chunk(chunk) => {
                if let Some((asker, answer)) = self.sync.server.finish(chunk) {
                    self.cx.answer(asker, answer);
                }
            }
            Done::Prefetch => self.prefetcher.on_done(),
        }
    }

    /// Tells the node the time of day, in seconds since 1970. Until then, it takes no approval for expired.
    pub fn set_wall_clock(&mut self, seconds: u64) {
        self.cx.wall_clock = seconds;
    }

    /// Takes note that the last link to the replica `key` has closed, or that none could be made.
    pub fn handle_lost_link(&mut self, key: PublicKey) {
        if self.state.newest().contains(key) {
            self.ordering.voter.lost_links().on_closed(key);
        }
    }

    /// Whether this replica leads its cluster.
    pub fn leads(&self) -> bool {
        self.state.voting_membership().is_some_and(|members| self.ordering.voter.leader(members) == self.cx.me)
    }

    /// If this replica leads, asks the members to move on to the next leader. The host should keep the node running
    /// until [`Node::leads`] is false. Returns whether it has asked, which needs version 2.
    pub fn resign(&mut self) -> bool {
        let may_resign = self.leads() && self.state.version() >= Version::V2;
        let Some(members) = self.state.voting_membership().filter(|_| may_resign) else {
            return false;
        };
        let (view, _) = self.ordering.voter.view_and_wish(members.epoch);
        self.ordering.voter.on_resignation(members, self.cx.me, (members.epoch, view));
        self.cx.send(members.keys(), Message::Resign(members.epoch, view));
        self.deadline = self.cx.now;
        true
    }

    fn set_clock(&mut self, now: Time) {
        self.cx.now = now;
        let has_rounds = self.last_round.is_some_and(|last| now.since(last) < self.cx.config.retry());
        self.sync.server.on_clock(&self.cx, has_rounds);
    }

    fn finish_input(&mut self, sender: Peer, handled: Result<(), Failure>) -> Result<(), StorageError> {
        self.deadline = self.cx.now;
        match handled {
            Err(Failure::Disk(error)) => return Err(error),
            Err(Failure::Sender(why)) => self.cx.reject(sender, why),
            Ok(()) => {}
        }
        Ok(())
    }

    /// Runs the timers and the three stages, and passes each output to `emit` as soon as it may leave.
    pub fn flush(&mut self, now: Time, emit: &mut dyn FnMut(Output)) -> Result<(), StorageError> {
        self.set_clock(now);
        // Serving has a flush to itself, so that the next reading of the clock tells what it cost.
        self.has_served = !self.has_served && self.sync.server.next_work().is_some_and(|due| due <= now);
        if self.has_served {
            return self.serve(emit);
        }
        self.sync.check_digest(&mut self.cx, &mut self.state)?;
        let is_upkeep_due = self.upkeep.allows(now, self.cx.config.retry());
        if is_upkeep_due {
            self.collect_garbage()?;
        }
        self.sync.transfer.advance(&mut self.cx, &mut self.state, &self.sync.peers)?;
        self.accept_logged()?;
        self.eras.advance(&mut self.cx, &mut self.state, &self.ordering.voter)?;

        // Votes leave first, so that the other replicas work while this one executes.
        self.run_consensus(emit)?;
        let mut rounds = 0;
        while rounds < ROUNDS_PER_FLUSH && self.execute_round(emit)? {
            rounds += 1;
        }
        if rounds > 0 || is_upkeep_due || self.requests.is_behind(&self.state) || self.requests.has_gated_reads() {
            let stalled = self.waited() >= self.cx.config.leader_timeout;
            requests::tick(&mut self.cx, &mut self.state, &mut self.ordering, &self.eras, stalled);
            self.requests.release_reads(&mut self.cx, &self.state, &self.ordering.voter, &mut self.eras)?;
            // Executing has moved the window.
            self.run_consensus(emit)?;
        }

        let is_due = self.ordering.voter.is_due() || (self.state.batches().has_begun() && !self.state.is_removed());
        self.waiting_since = is_due.then(|| self.waiting_since.unwrap_or(now));
        let votes = &self.ordering.voter.safety().votes;
        if votes.is_fast && self.requests.awaits(votes.round) && self.waited() >= self.cx.config.grace() {
            requests::demand_round(&mut self.cx, &self.state, &mut self.ordering);
        }
        let stalled = self.waited() >= self.cx.config.retry();
        self.sync.fetcher.advance(&mut self.cx, &self.state);
        self.reconfiguration.advance(&mut self.cx, &self.state, &self.ordering.voter, &mut self.sync, stalled);
        self.cx.outputs.drain(..).for_each(emit);
        self.deadline = self.next_deadline();
        Ok(())
    }

    /// Does one piece of work for a peer that is catching up. The answer depends on nothing that waits for a sync.
    fn serve(&mut self, emit: &mut dyn FnMut(Output)) -> Result<(), StorageError> {
        if let Some((asker, answer)) = self.sync.server.work(&mut self.cx, &mut self.state)? {
            let waiting = self.cx.outputs.len();
            self.cx.answer(asker, answer);
            self.cx.outputs.drain(waiting..).for_each(emit);
        }
        self.deadline = self.cx.now;
        Ok(())
    }

    fn collect_garbage(&mut self) -> Result<(), StorageError> {
        let Self { cx, state, ordering, sync, .. } = self;
        sync.collect_garbage(cx, state);
        self.inter_cluster.subscriptions.expire(cx, state.batches());
        for cluster in self.eras.cut_off(cx, state).collect::<Vec<ClusterId>>() {
            self.inter_cluster.subscriptions.renew(cx, cluster);
        }
        ordering.voter.forget_strangers(|key| sync.knows(state, key));
        self.inter_cluster.forks.advance(cx, state, &sync.peers);
        requests::drop_stale(cx, state, &mut ordering.mempool)?;
        state.trim(cx, sync.server.held())
    }

    fn waited(&self) -> Duration {
        self.waiting_since.map_or(Duration::ZERO, |since| self.cx.now.since(since))
    }

    fn next_deadline(&self) -> Time {
        let Self { cx, state, sync, .. } = self;
        if state.can_execute(cx.now) || self.requests.is_behind(state) {
            return cx.now;
        }
        let is_busy = self.waiting_since.is_some()
            || sync.fetcher.is_active()
            || sync.transfer.is_active()
            || self.reconfiguration.role(cx, state) == Role::Learner;
        let tick = cx.now + if is_busy { cx.config.grace() } else { cx.config.retry() };
        let wakes = [self.ordering.voter.wake(), sync.server.next_work(), self.eras.wake()];
        wakes.into_iter().flatten().fold(tick, Time::min).max(cx.now)
    }

    /// When [`Node::flush`] is due even without input. It may be now.
    pub fn deadline(&self) -> Time {
        self.deadline
    }

    /// Which version runs which rounds, while the replica has a state.
    pub fn schedule(&self) -> Option<Schedule> {
        self.state.executor().map(|executor| executor.schedule())
    }

    /// The replicas that can be dialled: the members of all clusters, each with its cluster.
    pub fn peers(&self) -> Vec<(ClusterId, Member)> {
        let all = self.state.memberships().flat_map(|of| of.members.iter().map(|member| (of.cluster, member)));
        let distinct: BTreeMap<PublicKey, _> = all.map(|(cluster, member)| (member.key, (cluster, member))).collect();
        distinct.into_values().map(|(cluster, member)| (cluster, member.clone())).collect()
    }

    /// Where to dial a replica.
    pub fn address_of(&self, key: PublicKey) -> Option<&str> {
        self.state.memberships().find_map(|members| members.member(key)).map(|member| member.address.as_str())
    }

    /// Whether `key` is that of a replica, a learner, a client, a region or the root. Hosts give others less room.
    pub fn knows(&self, key: PublicKey) -> bool {
        let is_caller = self.state.executor().map_or(key == self.cx.network.authority, |executor| executor.knows(key));
        is_caller || self.sync.knows(&self.state, key)
    }

    /// The application's part of the executed state.
    pub fn application_state(&self) -> Option<StateView> {
        let inner = self.state.executor()?.state().clone();
        Some(Arc::new(Scoped { scope: APPLICATION, inner }))
    }
}
