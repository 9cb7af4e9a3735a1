//! The prices, and the resources that they are paid from.
//!
//! The CPU prices are read off a profile of four real replicas under 1 KiB writes, on two virtual cores of a
//! 2 GHz AMD EPYC. `hamava experiment calibration` gives their error on the machine at hand.

use std::time::Duration;

use hamava_protocol::wire::{BftSmart, Consensus, FastPath, HotStuff, Message, SyncResponse};

const fn micros(micros: u64) -> Duration {
    Duration::from_micros(micros)
}

pub const SIGN: Duration = micros(50);
pub const VERIFY: Duration = micros(140);
/// Waking the node's thread for a turn.
pub const TURN: Duration = micros(20);
/// A message at either end of its link, and each KiB of it.
const MESSAGE: Duration = micros(25);
const KIB: Duration = Duration::from_nanos(3200);
/// Hashing, logging, executing and storing one write.
pub const WRITE: Duration = micros(25);
/// Executing a round, beside its writes.
pub const ROUND: Duration = micros(100);
/// A caller's share of making one write.
pub const CALL: Duration = micros(9);
/// A sync: the CPU time, and the wait for the disk.
pub const SYNC: (Duration, Duration) = (micros(150), micros(225));
/// One way between two machines of a region. This is assumed, not measured.
pub const NEARBY: Duration = micros(100);
/// Sending a KiB at 4 Gbit/s. This is assumed too.
const KIB_ON_WIRE: Duration = Duration::from_nanos(2048);

/// The CPU time at one end of a link.
pub fn on_link(bytes: usize) -> Duration {
    MESSAGE + KIB.mul_f64(bytes as f64 / 1024.0)
}

pub fn on_wire(bytes: usize) -> Duration {
    KIB_ON_WIRE.mul_f64(bytes as f64 / 1024.0)
}

/// The size that `message` would have if each write held its 1 KiB.
pub fn size(message: &Message, bundle_operations: usize) -> usize {
    let bundles = match message {
        Message::Consensus(_, Consensus::HotStuff(HotStuff::Prepare(batch, _)))
        | Message::Consensus(_, Consensus::FastPath(FastPath::Propose(batch)))
        | Message::Consensus(_, Consensus::BftSmart(BftSmart::Propose(batch, _))) => batch.bundles.len(),
        Message::Inter(certified) | Message::Local(certified) => certified.batch.bundles.len(),
        Message::Answer(SyncResponse::Rounds(page)) => page.iter().map(|certified| certified.batch.bundles.len()).sum(),
        Message::Forward { .. } => 1,
        _ => 0,
    };
    borsh::object_length(message).unwrap_or_default() + bundles * bundle_operations * 1024
}

/// Something that does one job at a time: a thread, or a network card.
#[derive(Clone, Copy, Debug, Default)]
pub struct SerialResource(Duration);

impl SerialResource {
    /// Queues a job at `ready`, and returns when it ends.
    pub fn take(&mut self, ready: Duration, job: Duration) -> Duration {
        self.0 = self.0.max(ready) + job;
        self.0
    }

    /// Keeps it busy until `end`.
    pub fn hold(&mut self, end: Duration) {
        self.0 = self.0.max(end);
    }

    pub fn free_at(self) -> Duration {
        self.0
    }
}

/// The cores that all threads compete for, if they share a machine.
#[derive(Debug)]
pub struct Cores(Option<(SerialResource, u32)>);

impl Cores {
    pub fn new(shared: Option<u32>) -> Self {
        Self(shared.map(|count| (SerialResource::default(), count)))
    }

    /// Runs a job on `thread`, and returns when it ends: after its own length, and after the machine's backlog.
    pub fn run(&mut self, now: Duration, thread: &mut SerialResource, ready: Duration, job: Duration) -> Duration {
        thread.take(ready, job);
        if let Some((backlog, count)) = &mut self.0 {
            thread.hold(backlog.take(now, job / *count));
        }
        thread.free_at()
    }
}
