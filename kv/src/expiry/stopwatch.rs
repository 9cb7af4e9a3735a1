//! Measures the time for which leases could be renewed, as one replica sees it.

use std::time::Duration;

use hamava_protocol::Time;

/// How much of any wait for a round counts. A leader that stalls for longer is replaced, so none gains by stalling.
pub const STALL_THRESHOLD: Duration = Duration::from_secs(2);
/// How long holders have after an outage to connect again and renew.
const GRACE: Duration = Duration::from_secs(5);
/// No grace keeps a lease for longer than this past its deadline, however many outages follow one another.
/// It leaves room for a whole grace after the first seconds of an outage, which count.
const MAX_OVERDUE: Duration = Duration::from_secs(8);

/// Runs with the replica's clock, except during an outage.
#[derive(Default)]
pub struct Stopwatch {
    elapsed: Duration,
    stopped: bool,
    last_tick: Option<Time>,
    round_ended: bool,
    /// When this replica first sent a notice or saw a stall since the last round.
    waiting_since: Option<Time>,
    /// The value of `elapsed` at which the last outage's grace ends.
    grace_ends: Duration,
}

/// What happened between two ticks.
pub struct Interval {
    /// How far the stopwatch ran.
    pub counted: Duration,
    /// Whether the network or this replica stalled.
    pub interrupted: bool,
}

impl Stopwatch {
    pub fn round_ended(&mut self) {
        self.round_ended = true;
    }

    /// Notes that a round has to follow.
    pub fn await_round(&mut self, now: Time) {
        self.waiting_since.get_or_insert(now);
    }

    pub fn stop_waiting(&mut self) {
        self.waiting_since = None;
    }

    pub fn is_waiting(&self) -> bool {
        self.waiting_since.is_some()
    }

    pub fn begin_grace(&mut self) {
        self.grace_ends = self.elapsed + GRACE;
    }

    pub fn tick(&mut self, now: Time, stalled: bool) -> Interval {
        let paused = self.last_tick.is_some_and(|last| now.since(last) > STALL_THRESHOLD);
        let counted = self.since_tick(now);
        self.elapsed += counted;
        self.last_tick = Some(now);
        if std::mem::take(&mut self.round_ended) {
            self.stop_waiting();
        }
        if stalled {
            self.await_round(now);
        }
        self.stopped = self.waiting_since.is_some_and(|since| now.since(since) >= STALL_THRESHOLD);
        let interrupted = stalled || paused || self.stopped;
        if interrupted {
            self.begin_grace();
        }
        Interval { counted, interrupted }
    }

    /// The reading at the last tick. It starts above zero, so that a loaded lease can be overdue already.
    pub fn reading(&self) -> Duration {
        MAX_OVERDUE + self.elapsed
    }

    pub fn reading_at(&self, now: Time) -> Duration {
        self.reading() + self.since_tick(now)
    }

    /// The latest deadline for which a lease may be named now.
    pub fn cutoff(&self) -> Duration {
        if self.elapsed < self.grace_ends { self.elapsed } else { self.reading() }
    }

    /// A longer gap between ticks means that this replica was paused, and cannot know what the network did.
    fn since_tick(&self, now: Time) -> Duration {
        self.last_tick.filter(|_| !self.stopped).map_or(Duration::ZERO, |last| now.since(last).min(STALL_THRESHOLD))
    }
}
