//! One replica's machine: its process, its disk, its clock and its speed.

use std::time::Duration;

use hamava_protocol::storage::StorageError;
use hamava_protocol::{
    ClusterId, Enrollment, Member, Node, NodeParts, PublicKey, Round, SecretKey, Status, TaskResult, Time,
};

use crate::application::{Journal, Numbered};
use crate::byzantine::Behaviour;
use crate::machine::Machine;
use crate::{Disk, Plan, SimRng};

/// Names a host within its world.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct HostId(pub(crate) usize);

impl HostId {
    /// This host in a set of hosts.
    pub(crate) fn bit(self) -> u128 {
        1 << self.0
    }
}

/// A monotonic clock that runs at its own rate, and starts again from anywhere with each process.
#[derive(Clone, Copy)]
pub(crate) struct Clock {
    started: Duration,
    origin: Duration,
    percent: u64,
}

impl Clock {
    pub fn new(now: Duration, drift: u64, rng: &mut SimRng) -> Self {
        Self { started: now, origin: rng.millis(0..=20_000), percent: rng.within(100 - drift..=100 + drift) }
    }

    pub fn set_rate(&mut self, now: Duration, percent: u64) {
        *self = Self { started: now, origin: self.read(now).0, percent };
    }

    pub fn read(&self, now: Duration) -> Time {
        Time(self.origin + Duration::from_nanos((now - self.started).as_nanos() as u64 * self.percent / 100))
    }

    /// The first moment at which the clock shows `time`.
    pub fn when(&self, time: Time) -> Duration {
        const FAR: Duration = Duration::from_secs(1 << 20);
        let own = time.0.saturating_sub(self.origin).min(FAR).as_nanos() as u64;
        self.started + Duration::from_nanos((own * 100).div_ceil(self.percent))
    }
}

pub(crate) fn member(name: &str, key: PublicKey) -> Member {
    Member { name: name.into(), key, address: format!("{name}:7000") }
}

/// A replica and what it runs on.
pub struct Host {
    pub(crate) name: String,
    pub(crate) cluster: ClusterId,
    pub(crate) secret: SecretKey,
    pub(crate) enrollment: Option<Enrollment>,
    pub(crate) disk: Disk,
    pub(crate) node: Option<Node>,
    pub(crate) clock: Clock,
    pub(crate) machine: Machine,
    pub(crate) executed: Option<Round>,
    /// When `flush` is due. Wake-ups on the agenda for other moments are stale.
    pub(crate) wake: Option<Duration>,
    /// How long inputs gather before a flush, as they do while a real disk syncs.
    pub(crate) sync_time: Duration,
    /// Flushes in a row that were due at once, without an input.
    pub(crate) spins: u32,
    /// The hosts that this process has a connection with.
    pub(crate) links: u128,
    /// The results that its other threads have yet to hand back.
    pub(crate) results: Vec<TaskResult>,
    /// It was released or lost its disk, and never runs again.
    pub(crate) gone: bool,
    /// Empty if it is correct.
    pub(crate) behaviours: Vec<Box<dyn Behaviour>>,
}

impl Host {
    pub(crate) fn new(name: String, cluster: ClusterId, secret: SecretKey, clock: Clock) -> Self {
        Self {
            name,
            cluster,
            secret,
            enrollment: None,
            disk: Disk::default(),
            node: None,
            clock,
            machine: Machine::default(),
            executed: None,
            wake: None,
            sync_time: Duration::from_millis(2),
            spins: 0,
            links: 0,
            results: Vec::new(),
            gone: false,
            behaviours: Vec::new(),
        }
    }

    /// Its name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Its cluster.
    pub fn cluster(&self) -> ClusterId {
        self.cluster
    }

    /// Its identity.
    pub fn key(&self) -> PublicKey {
        self.secret.public()
    }

    /// Its disk.
    pub fn disk(&self) -> &Disk {
        &self.disk
    }

    /// Its last executed round, or `None` while it is down or has no state.
    pub fn executed(&self) -> Option<Round> {
        self.executed
    }

    /// Whether its process runs.
    pub fn is_up(&self) -> bool {
        self.node.is_some()
    }

    /// Whether it has left for good.
    pub fn is_gone(&self) -> bool {
        self.gone
    }

    /// Whether it follows the protocol.
    pub fn is_correct(&self) -> bool {
        self.behaviours.is_empty()
    }

    pub(crate) fn member(&self) -> Member {
        member(&self.name, self.key())
    }

    pub(crate) fn status(&self, now: Duration) -> Option<Status> {
        self.node.as_ref().map(|node| node.status(self.clock.read(now)))
    }

    pub(crate) fn start(&mut self, now: Duration, plan: &Plan, journal: &Journal) -> Result<(), StorageError> {
        let Some(enrollment) = self.enrollment.clone() else { return Ok(()) };
        let journal = if self.is_correct() { journal.clone() } else { Journal::default() };
        let ((log, store), application) = (self.disk.open(), Box::new(Numbered::new(journal)));
        let parts =
            NodeParts { config: plan.config.clone(), key: self.secret.clone(), enrollment, log, store, application };
        let node = self.node.insert(Node::open(parts, self.clock.read(now))?);
        if plan.shares_work {
            node.share_work();
        }
        Ok(())
    }

    pub(crate) fn stop(&mut self) {
        (self.node, self.executed, self.wake, self.links) = (None, None, None, 0);
        self.results.clear();
        self.machine.reset();
    }
}
