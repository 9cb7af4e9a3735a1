//! When this replica says that a lease has run out. Nothing here is replicated.
//!
//! A replica times each lease from when it executed the last renewal, which is after the holder sent it. It must not
//! blame a holder who could not get through, and an idle network hides that it is stalled. So it first sends an
//! empty notice as a probe, and names leases only once a round has followed promptly.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use hamava_protocol::Time;

use crate::LeaseId;

/// The leases that a member holds to have run out, each with the renewal that it timed.
pub type Notice = Vec<(LeaseId, u64)>;

/// The most leases in one notice.
pub const NOTICE_LEASES: usize = 1024;
/// A probe without a round for this long is lost or stuck. So is a replica whose clock jumps by this much.
const PROMPT: Duration = Duration::from_secs(2);
/// A notice may be lost, so a lease that outlives one by this much is named again.
const REPEAT: Duration = Duration::from_secs(2);
/// After a stall a holder gets its time to live again, but at most this. Else rare stalls would keep long leases alive.
const GRACE: Duration = Duration::from_secs(30);

struct Timer {
    ttl: Duration,
    renewal: u64,
    /// When it runs out. The next tick sets this.
    deadline: Option<Time>,
    /// When to name it: its place in the queue.
    due: Time,
}

struct Probe {
    sent: Time,
    answered: bool,
}

#[derive(Default)]
pub struct Expiry {
    timers: BTreeMap<LeaseId, Timer>,
    queue: BTreeSet<(Time, LeaseId)>,
    unstarted: BTreeSet<LeaseId>,
    probe: Option<Probe>,
    /// When to send an unanswered probe again.
    repeat_at: Time,
    last_tick: Option<Time>,
    /// The network or this replica stalled, and holders have not been given their time yet.
    owed: bool,
    /// When a slow probe last earned holders time. That must be rare, or a faulty leader could keep leases for ever
    /// by being slow, but never slow enough to be replaced.
    excused: Option<Time>,
}

impl Expiry {
    pub fn renewed(&mut self, id: LeaseId, ttl: i64, renewal: u64) {
        self.ended(id);
        let ttl = Duration::from_secs(ttl.unsigned_abs());
        self.timers.insert(id, Timer { ttl, renewal, deadline: None, due: Time::default() });
        self.unstarted.insert(id);
    }

    pub fn ended(&mut self, id: LeaseId) {
        if let Some(timer) = self.timers.remove(&id) {
            self.queue.remove(&(timer.due, id));
            self.unstarted.remove(&id);
        }
    }

    pub fn round_ended(&mut self) {
        if let Some(probe) = &mut self.probe {
            probe.answered = true;
        }
    }

    pub fn remaining(&self, id: LeaseId, now: Time) -> Duration {
        self.timers.get(&id).map_or(Duration::ZERO, |timer| timer.deadline.map_or(timer.ttl, |end| end.since(now)))
    }

    pub fn tick(&mut self, now: Time, stalled: bool) -> Option<Notice> {
        for id in std::mem::take(&mut self.unstarted) {
            self.extend(id, now, Duration::MAX);
        }
        let paused = self.last_tick.replace(now).is_some_and(|last| now.since(last) > PROMPT);
        self.owed |= stalled || paused;
        if stalled {
            self.probe = None;
            return None;
        }
        let slow = self.probe.as_ref().is_some_and(|probe| now.since(probe.sent) > PROMPT);
        let answered = self.probe.as_ref().is_some_and(|probe| probe.answered);
        if slow && answered && self.excused.is_none_or(|last| now.since(last) > 3 * GRACE) {
            (self.owed, self.excused) = (true, Some(now));
        }
        if std::mem::take(&mut self.owed) {
            self.probe = None;
            for id in self.due_by(now + GRACE, usize::MAX) {
                self.extend(id, now, GRACE);
            }
        }
        self.next_notice(now)
    }

    fn next_notice(&mut self, now: Time) -> Option<Notice> {
        if self.queue.first().is_none_or(|(due, _)| *due > now) {
            self.probe = None;
            return None;
        }
        match &self.probe {
            None => {
                self.probe = Some(Probe { sent: now, answered: false });
                self.repeat_at = now + PROMPT;
                Some(Notice::new())
            }
            Some(Probe { answered: false, .. }) => (now > self.repeat_at).then(|| {
                self.repeat_at = now + PROMPT;
                Notice::new()
            }),
            Some(Probe { answered: true, .. }) => {
                let overdue = self.due_by(now, NOTICE_LEASES);
                // The notice is the probe for whatever is due next.
                self.probe = Some(Probe { sent: now, answered: false });
                self.repeat_at = now + PROMPT;
                Some(overdue.into_iter().filter_map(|id| Some((id, self.requeue(id, now + REPEAT)?.renewal))).collect())
            }
        }
    }

    fn due_by(&self, time: Time, most: usize) -> Vec<LeaseId> {
        self.queue.iter().take_while(|(due, _)| *due <= time).take(most).map(|(_, id)| *id).collect()
    }

    /// Lets a lease live for its time to live from `now`, or for `most` if that is less, unless it already does.
    fn extend(&mut self, id: LeaseId, now: Time, most: Duration) {
        if let Some(timer) = self.timers.get_mut(&id) {
            let deadline = timer.deadline.unwrap_or_default().max(now + timer.ttl.min(most));
            timer.deadline = Some(deadline);
            self.requeue(id, deadline);
        }
    }

    fn requeue(&mut self, id: LeaseId, due: Time) -> Option<&Timer> {
        let timer = self.timers.get_mut(&id)?;
        self.queue.remove(&(std::mem::replace(&mut timer.due, due), id));
        self.queue.insert((due, id));
        Some(timer)
    }
}
