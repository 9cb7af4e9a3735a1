//! Keeps the tables within one and a half times the size of their entries, on a thread of its own.
//!
//! fjall compacts only after a flush, and only by the size of its tables. It does not know that a few small deletions
//! hide gigabytes of large values. So this thread measures what is live, and compacts everything once a third of the
//! disk space is not. A store that is written slowly is therefore read now and then, and not rewritten.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use fjall::AbstractTree;
use hamava_protocol::storage::StorageError;

use super::buffer::{Buffer, Sequence};
use super::space::Size;
use super::tables::Tables;

/// What any store may take beyond its share. It spares a small one a compaction after each flush.
pub(super) const SPARE_BYTES: u64 = 32 << 20;
/// Unless much was written, the thread pauses this many times as long as it has worked.
const PAUSE_FACTOR: u32 = 50;
/// The shortest and the longest pause of a thread that has left the tables over their limit.
const RETRY: (Duration, Duration) = (Duration::from_secs(60), Duration::from_secs(3600));
/// Large values of up to this many bytes in all are cheaper to copy at once than a quarter of their files at a time.
const COPIED_BYTES: u64 = 256 << 20;
/// After this many compactions in a row that free next to nothing, the thread pauses.
const MAX_FRUITLESS: u32 = 3;

/// The most that the files may take for entries of `live` bytes.
pub(super) fn limit(live: u64, spare: u64) -> u64 {
    live + live / 2 + spare
}

/// How far the store has come.
#[derive(Clone, Default)]
pub(super) struct Progress {
    pub sequence: Sequence,
    pub durable: Sequence,
    /// The bytes that buffers have taken since the store was opened.
    pub written: u64,
    /// Newest first.
    pub buffers: [Arc<Buffer>; 2],
}

#[derive(Default)]
struct Exchange {
    progress: Progress,
    /// The last write set that the thread wants in the tables.
    wanted: Sequence,
    /// The last write set whose space the thread has seen to.
    #[cfg(test)]
    settled: Sequence,
}

#[derive(Default)]
struct Shared {
    exchange: Mutex<Exchange>,
    changed: Condvar,
    cancelled: Arc<AtomicBool>,
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, Exchange> {
        self.exchange.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn is_cancelled(&self) -> bool {
        self.cancelled.load(Ordering::Relaxed)
    }
}

/// The store's handle on the thread. Dropping it ends the thread.
pub(super) struct Reclaimer {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<Result<(), StorageError>>>,
}

impl Reclaimer {
    pub fn start(tables: Arc<Tables>, spare: u64, progress: Progress) -> Result<Self, StorageError> {
        let shared = Arc::new(Shared {
            exchange: Mutex::new(Exchange { progress, ..Exchange::default() }),
            ..Shared::default()
        });
        let worker = Worker { tables, shared: shared.clone(), spare };
        let thread = std::thread::Builder::new().name("reclaim".into()).spawn(move || worker.run());
        let thread = thread.map_err(|error| StorageError::Io(format!("cannot start to reclaim space: {error}")))?;
        Ok(Self { shared, thread: Some(thread) })
    }

    /// Wakes the thread, and returns the last write set that it wants in the tables, or the error that ended it.
    pub fn report(&mut self, progress: Progress) -> Result<Sequence, StorageError> {
        if let Some(thread) = self.thread.take_if(|thread| thread.is_finished()) {
            thread.join().unwrap_or_else(|_| Err(StorageError::Io("reclaiming space panicked".into())))?;
        }
        let mut exchange = self.shared.lock();
        exchange.progress = progress;
        self.shared.changed.notify_all();
        Ok(exchange.wanted)
    }

    #[cfg(test)]
    pub fn settled(&self) -> Sequence {
        self.shared.lock().settled
    }
}

impl Drop for Reclaimer {
    fn drop(&mut self) {
        // Under the lock, so that the thread cannot miss it between a look and a wait.
        let exchange = self.shared.lock();
        self.shared.cancelled.store(true, Ordering::Relaxed);
        drop(exchange);
        self.shared.changed.notify_all();
        // The directory stays locked while the thread runs. A cancelled compaction fails, and changes nothing.
        drop(self.thread.take().map(JoinHandle::join));
    }
}

struct Worker {
    tables: Arc<Tables>,
    shared: Arc<Shared>,
    spare: u64,
}

/// What the tables took and needed at one moment.
#[derive(Clone, Copy)]
struct Measurement {
    size: Size,
    live: Size,
    sequence: Sequence,
    written: u64,
    took: Duration,
}

impl Worker {
    fn run(self) -> Result<(), StorageError> {
        while !self.shared.is_cancelled() {
            let began = Instant::now();
            let last = self.reclaim()?;
            #[cfg(test)]
            {
                self.shared.lock().settled = last.sequence;
            }
            let room = limit(last.live.total(), self.spare).saturating_sub(last.size.total());
            // A compaction that reached its goal was paid for by the space that it freed.
            let pause = if room > 0 {
                last.took * PAUSE_FACTOR
            } else {
                (began.elapsed() * PAUSE_FACTOR).clamp(RETRY.0, RETRY.1)
            };
            let resume_at = Instant::now() + pause;
            self.wait_until(|progress| {
                let written = progress.written - last.written;
                // A write frees about as much as it takes in a buffer, unless it hides a large value.
                let is_much = written >= room.max(last.live.total() / 8).max(self.spare / 2);
                let may_be_over = room == 0 || (written > 0 && 2 * (last.size.values + 2 * written) > room);
                is_much || (may_be_over && Instant::now() >= resume_at)
            })?;
        }
        Ok(())
    }

    /// Compacts until the tables are within their limit, or that proves impossible for now.
    fn reclaim(&self) -> Result<Measurement, StorageError> {
        let (mut now, mut compactions, mut fruitless) = (self.measure()?, 0, 0);
        while now.size.total() > limit(now.live.total(), self.spare)
            && fruitless < MAX_FRUITLESS
            && !self.shared.is_cancelled()
        {
            self.shared.lock().wanted = now.sequence;
            self.wait_until(|progress| progress.durable >= now.sequence)?;
            // The first compaction drops whole files, which is often enough, and learns how stale the others are.
            // fjall never copies fewer than four of them, so the last ones need a copy of all.
            let is_stale = now.size.values >= now.live.values + now.live.values / 3;
            let is_due = (compactions > 0 && now.live.values <= COPIED_BYTES) || fruitless + 1 == MAX_FRUITLESS;
            if !self.compact(now.live, is_stale && is_due)? {
                break;
            }
            let before = std::mem::replace(&mut now, self.measure()?);
            let freed = (before.size.total() + now.written - before.written).saturating_sub(now.size.total());
            fruitless = if freed < before.size.total() / 64 { fruitless + 1 } else { 0 };
            compactions += 1;
        }
        Ok(now)
    }

    fn measure(&self) -> Result<Measurement, StorageError> {
        let began = Instant::now();
        let Progress { sequence, written, buffers, .. } = self.shared.lock().progress.clone();
        let size = self.tables.size();
        let live = self.tables.live_size(&buffers, &self.shared.cancelled)?;
        Ok(Measurement { size, live, sequence, written, took: began.elapsed() })
    }

    /// Compacts all tables, and waits until the old files are gone, so that copies never pile up behind a long-lived
    /// snapshot. Returns false if the disk has no room for that: a full disk would stop the replica.
    fn compact(&self, live: Size, copies_values: bool) -> Result<bool, StorageError> {
        let free = self.tables.free_bytes().unwrap_or(u64::MAX).saturating_sub(self.spare);
        let needed = live.tables + live.values / 4;
        if needed > free {
            tracing::warn!(needed, free, "too few bytes are free on the disk to compact the state");
            return Ok(false);
        }
        let began = Instant::now();
        // A file is deleted with its last reference. That is slow, so it should not be fjall's, which holds up reads.
        let old_files = self.tables.keyspace.tree.current_version();
        let copies_values = copies_values && live.total() <= free;
        let compacted = self.tables.compact_all(copies_values, &self.shared.cancelled)?;
        tracing::debug!(live = live.total(), copies_values, took = ?began.elapsed(), "compacted the state");
        self.wait_until(|_| self.tables.oldest_snapshot() >= compacted)?;
        drop(old_files);
        Ok(true)
    }

    /// Looks at `is_done` after each report, and deletes what files it can meanwhile. It also ends when cancelled.
    fn wait_until(&self, is_done: impl Fn(&Progress) -> bool) -> Result<(), StorageError> {
        loop {
            let exchange = self.shared.lock();
            if self.shared.is_cancelled() {
                return Ok(());
            }
            let exchange = self.shared.changed.wait(exchange).unwrap_or_else(PoisonError::into_inner);
            let done = is_done(&exchange.progress);
            drop(exchange);
            self.tables.delete_unused_files()?;
            if done {
                return Ok(());
            }
        }
    }
}
