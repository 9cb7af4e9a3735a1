//! Gathers concurrent calls of one kind into groups. Each group is sent as one bundle or one read.
//!
//! While no group is in flight, a call is sent at once. Otherwise it is sent with all waiting calls when the groups
//! have completed, or after a short interval. So groups grow with the load, and a long round trip adds no more than that
//! interval. A group is closed before it is sent, so no call joins a read that began before the call did.
//!
//! Callers that have their results often call again at once. They get a moment for that, or the first of them would
//! start a group, and the others would wait for its round as well as their own.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use hamava_protocol::Round;
use hamava_protocol::limits::MAX_BUNDLE_OPERATIONS;
use tokio::sync::{Notify, oneshot};
use tokio::task::{JoinSet, yield_now};
use tokio::time::{Instant, sleep_until, timeout_at};

use crate::Error;
use crate::session::lock;

/// The most bytes that may wait in one batcher.
const QUEUE_BYTES: usize = 32 << 20;
/// What a waiting call counts for besides its bytes, so that small calls are bounded too.
const CALL_OVERHEAD: usize = 256;
/// The most bytes in a group. A larger call is sent alone.
const GROUP_BYTES: usize = 1 << 20;
/// No group is sent while this many bytes are in flight. The limit is below what a replica queues for one key.
const MAX_IN_FLIGHT_BYTES: usize = 8 << 20;
/// No group is sent while this many groups are in flight.
const MAX_GROUPS: usize = 32;
/// How often the batcher yields to callers that are about to add to the next group.
const MAX_YIELDS: usize = 32;

/// One call's result, with the round that it is from.
pub(crate) type CallResult = Result<(Round, Bytes), Error>;

/// Sends groups of calls to the cluster.
pub(crate) trait Sender: Clone + Send + Sync + 'static {
    /// The least time between groups that are not full, while one is in flight.
    const MIN_INTERVAL: Duration;
    /// What a group needs before it is sent.
    type Prepared: Send;

    /// The most calls in one group.
    fn max_calls(&self) -> usize {
        MAX_BUNDLE_OPERATIONS
    }

    /// Waits until a group can be sent. An error fails the calls that wait, none of which has been sent.
    fn prepare(&self) -> impl Future<Output = Result<Self::Prepared, Error>> + Send;

    /// Returns one result for each of `items`, by `deadline`.
    fn send(
        self,
        prepared: Self::Prepared,
        items: Vec<Bytes>,
        deadline: Instant,
    ) -> impl Future<Output = Result<(Round, Vec<Bytes>), Error>> + Send;

    /// The error for a call whose time ran out.
    fn expired(&self, sent: bool) -> Error;
}

struct Call {
    item: Bytes,
    starts_group: bool,
    deadline: Instant,
    /// Set by whoever is first: the group that takes the call, or the caller that gives up. This is what lets a
    /// caller say "not applied".
    claimed: Arc<AtomicBool>,
    result: oneshot::Sender<CallResult>,
}

#[derive(Default)]
struct Queue {
    calls: VecDeque<Call>,
    bytes: usize,
    /// How many calls there will be if the callers of the last group all come back.
    expected: usize,
}

/// A group that has completed.
#[derive(Default)]
struct Completed {
    bytes: usize,
    took: Duration,
}

impl Queue {
    fn pop_if(&mut self, wanted: impl FnOnce(&Call) -> bool) -> Option<Call> {
        let call = self.calls.pop_front_if(|call| wanted(call))?;
        self.bytes -= call.item.len() + CALL_OVERHEAD;
        Some(call)
    }

    fn expect(&mut self, callers: usize) {
        self.expected = self.calls.len() + callers;
    }

    fn drop_abandoned(&mut self) {
        while self.pop_if(|call| call.result.is_closed()).is_some() {}
    }

    fn fills_a_group(&self, max_calls: usize) -> bool {
        self.bytes >= GROUP_BYTES
            || self.calls.len() >= max_calls
            || self.calls.get(1).is_some_and(|second| second.starts_group)
    }

    /// The calls of the next group, claimed.
    fn take_group(&mut self, max_calls: usize) -> Vec<Call> {
        let (mut group, mut bytes) = (Vec::new(), 0);
        while group.len() < max_calls
            && let Some(call) =
                self.pop_if(|call| group.is_empty() || (!call.starts_group && bytes + call.item.len() <= GROUP_BYTES))
        {
            if !call.result.is_closed() && !call.claimed.swap(true, Ordering::AcqRel) {
                bytes += call.item.len();
                group.push(call);
            }
        }
        group
    }
}

/// The calls of one kind.
pub(crate) struct Batcher<C> {
    sender: C,
    queue: Mutex<Queue>,
    /// Signalled when the queue stops being empty, when it has the expected calls, and when it fills a group.
    wakeup: Notify,
}

impl<C: Sender> Batcher<C> {
    /// Starts a batcher, which runs until `tasks` is dropped.
    pub fn start(sender: C, tasks: &mut JoinSet<()>) -> Arc<Self> {
        let batcher = Arc::new(Self { sender, queue: Mutex::default(), wakeup: Notify::new() });
        tasks.spawn(batcher.clone().dispatch());
        batcher
    }

    /// Sends `item` with the next group; with `starts_group`, as its first item.
    pub async fn call(&self, item: Bytes, starts_group: bool, deadline: Instant) -> CallResult {
        let (claimed, (result, finished)) = (Arc::new(AtomicBool::new(false)), oneshot::channel());
        self.enqueue(Call { item, starts_group, deadline, claimed: claimed.clone(), result })?;
        match timeout_at(deadline, finished).await {
            Ok(Ok(finished)) => finished,
            _ => Err(self.sender.expired(claimed.swap(true, Ordering::AcqRel))),
        }
    }

    fn enqueue(&self, call: Call) -> Result<(), Error> {
        let (mut queue, bytes) = (lock(&self.queue), call.item.len() + CALL_OVERHEAD);
        queue.drop_abandoned();
        if queue.bytes + bytes > QUEUE_BYTES {
            return Err(Error::Overloaded(format!("the client's queue is at its limit of {} MiB", QUEUE_BYTES >> 20)));
        }
        queue.bytes += bytes;
        queue.calls.push_back(call);
        if [1, queue.expected].contains(&queue.calls.len()) || queue.fills_a_group(self.sender.max_calls()) {
            self.wakeup.notify_one();
        }
        Ok(())
    }

    async fn dispatch(self: Arc<Self>) {
        let mut groups = JoinSet::<Completed>::new();
        let (mut in_flight_bytes, mut not_before, mut completed) = (0, Instant::now(), None);
        loop {
            while let Some(joined) = completed.take().or_else(|| groups.try_join_next()) {
                let Completed { bytes, took } = joined.unwrap_or_default();
                in_flight_bytes -= bytes;
                if groups.is_empty() {
                    not_before = Instant::now() + C::MIN_INTERVAL.min(took / 2);
                }
            }
            let (waiting, full, has_expected) = {
                let queue = lock(&self.queue);
                let full = queue.fills_a_group(self.sender.max_calls());
                (!queue.calls.is_empty(), full, queue.calls.len() >= queue.expected)
            };
            let room = waiting && groups.len() < MAX_GROUPS && in_flight_bytes < MAX_IN_FLIGHT_BYTES;
            if room && ((groups.is_empty() && has_expected) || full || Instant::now() >= not_before) {
                in_flight_bytes += self.send_next_group(&mut groups).await;
                not_before = Instant::now() + C::MIN_INTERVAL;
                continue;
            }
            tokio::select! {
                () = self.wakeup.notified() => {}
                Some(joined) = groups.join_next() => completed = Some(joined),
                () = sleep_until(not_before), if room => {}
            }
        }
    }

    /// Starts the next group, and returns its size.
    async fn send_next_group(self: &Arc<Self>, groups: &mut JoinSet<Completed>) -> usize {
        self.let_callers_arrive().await;
        let Some(deadline) = lock(&self.queue).calls.back().map(|call| call.deadline) else {
            return 0;
        };
        let prepared = match timeout_at(deadline, self.sender.prepare()).await {
            Ok(Ok(prepared)) => prepared,
            Ok(Err(error)) => {
                self.fail_until(deadline, &error);
                return 0;
            }
            Err(_) => {
                self.fail_until(deadline, &self.sender.expired(false));
                return 0;
            }
        };
        let calls = lock(&self.queue).take_group(self.sender.max_calls());
        let Some(deadline) = calls.iter().map(|call| call.deadline).max() else {
            return 0;
        };
        let (items, callers): (Vec<_>, Vec<_>) = calls.into_iter().map(|call| (call.item, call.result)).unzip();
        let bytes = items.iter().map(Bytes::len).sum();
        let group = self.sender.clone().send(prepared, items, deadline);
        let (this, began) = (self.clone(), Instant::now());
        groups.spawn(async move {
            let outcome = group.await;
            lock(&this.queue).expect(callers.len());
            match outcome {
                Ok((round, results)) => {
                    callers
                        .into_iter()
                        .zip(results)
                        .for_each(|(caller, result)| drop(caller.send(Ok((round, result)))));
                }
                Err(error) => callers.into_iter().for_each(|caller| drop(caller.send(Err(error.clone())))),
            }
            Completed { bytes, took: began.elapsed() }
        });
        bytes
    }

    /// Callers that start together have no earlier group to be expected by. Without this, the first of them would get
    /// a group to itself.
    async fn let_callers_arrive(&self) {
        let mut waiting = 0;
        for _ in 0..MAX_YIELDS {
            let now = lock(&self.queue).calls.len();
            if now == waiting {
                break;
            }
            waiting = now;
            yield_now().await;
        }
    }

    /// Fails the calls that already waited when the attempt began that ended in `error`.
    fn fail_until(&self, deadline: Instant, error: &Error) {
        let mut queue = lock(&self.queue);
        while let Some(call) = queue.pop_if(|call| call.deadline <= deadline || call.result.is_closed()) {
            drop(call.result.send(Err(error.clone())));
        }
    }
}
