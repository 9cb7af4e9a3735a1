//! The time that computing, writing and sending take.
//!
//! A node handles each input at once, and its machine falls behind by the cost. The outputs of a flush leave when the
//! machine has caught up, one after the other over one link, and the next flush does not begin before then.

use std::time::Duration;

use hamava_protocol::wire::{BftSmart, Brd, Consensus, FastPath, HotStuff, Message, SyncResponse};
use hamava_protocol::{CertifiedBatch, CommitProof};

/// A link drops what would wait for longer than this, as a full send queue does.
const MAX_BACKLOG: Duration = Duration::from_secs(4);

/// How fast a machine is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Speed {
    /// The processor's time for one signature. An input or an executed operation costs a fifth of that.
    pub signature: Duration,
    /// The bytes that the processor decodes and hashes in a second.
    pub processor: u64,
    /// The bytes that the disk writes in a second.
    pub disk: u64,
    /// The bytes that the link sends in a second.
    pub link: u64,
}

impl Default for Speed {
    /// One core, an SSD and a gigabit.
    fn default() -> Self {
        Self { signature: Duration::from_micros(50), processor: 1_000_000_000, disk: 400_000_000, link: 125_000_000 }
    }
}

#[derive(Default)]
pub(crate) struct Machine {
    pub speed: Speed,
    /// When the processor and the disk are done with the work so far.
    free: Duration,
    /// When the outputs of the last flush are ready.
    flushed: Duration,
    link_free: Duration,
}

fn time_for(bytes: u64, per_second: u64) -> Duration {
    Duration::from_nanos(bytes * 1_000_000_000 / per_second)
}

impl Machine {
    /// Charges for taking in a message or a request.
    pub fn receive(&mut self, now: Duration, bytes: usize, signatures: usize) {
        let fixed = self.speed.signature / 5 + self.speed.signature * signatures as u32;
        self.free = self.free.max(now) + fixed + time_for(bytes as u64, self.speed.processor);
    }

    /// Charges for a flush.
    pub fn flush(&mut self, now: Duration, operations: usize, written: u64) {
        let computing = self.speed.signature + self.speed.signature / 5 * operations as u32;
        self.free = self.free.max(now) + computing + time_for(written, self.speed.disk);
        self.flushed = self.free;
    }

    /// Does nothing until `until`, as a stopped process does.
    pub fn freeze(&mut self, until: Duration) {
        (self.free, self.flushed) = (self.free.max(until), self.flushed.max(until));
    }

    /// When the last flush is over.
    pub fn flushed(&self) -> Duration {
        self.flushed
    }

    /// When these bytes have left, unless they are dropped.
    pub fn send(&mut self, now: Duration, bytes: usize) -> Option<Duration> {
        let ready = now.max(self.flushed);
        (self.link_free <= ready + MAX_BACKLOG).then(|| {
            self.link_free = self.link_free.max(ready) + time_for(bytes as u64, self.speed.link);
            self.link_free
        })
    }

    /// Forgets the work of a process that has ended.
    pub fn reset(&mut self) {
        *self = Self { speed: self.speed, ..Self::default() };
    }
}

/// About how many signatures the receiver of `message` checks.
pub(crate) fn signatures(message: &Message) -> usize {
    let of_proof = |proof: &CommitProof| proof.commit.signatures.len() * (1 + usize::from(proof.changes.is_some()));
    match message {
        Message::Consensus(_, step) => match step {
            Consensus::HotStuff(HotStuff::Prepare(batch, _)) | Consensus::BftSmart(BftSmart::Propose(batch, _)) => {
                batch.bundles.len()
            }
            Consensus::FastPath(FastPath::Propose(batch)) => batch.bundles.len(),
            Consensus::HotStuff(HotStuff::Quorum(certificate)) | Consensus::FastPath(FastPath::Decide(certificate)) => {
                certificate.signatures.len()
            }
            Consensus::Brd(Brd::Aggregate(_, reports)) => reports.len(),
            _ => 1,
        },
        Message::Inter(CertifiedBatch { seal: proof, .. }) | Message::Local(CertifiedBatch { seal: proof, .. }) => {
            of_proof(proof)
        }
        Message::RemoteComplaint(accusation) | Message::Complaint(accusation) => accusation.votes.signatures.len(),
        Message::Answer(SyncResponse::Rounds(page) | SyncResponse::Blocks(_, page)) => {
            page.iter().map(|certified| of_proof(&certified.seal)).sum()
        }
        Message::Answer(SyncResponse::Changes(proofs)) => proofs.iter().map(of_proof).sum(),
        Message::Forward { .. } | Message::LocalComplaint(..) | Message::Change(_) => 1,
        _ => 0,
    }
}
