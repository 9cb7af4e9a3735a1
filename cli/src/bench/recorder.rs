//! Counts and latencies of one region's requests.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use hdrhistogram::Histogram;
use tokio::time::Instant;

use super::{Interval, Settings};

/// What was measured.
#[derive(Clone)]
pub(super) struct Record {
    /// Latencies in microseconds, of the requests that were due after the warm-up and succeeded.
    pub(super) reads: Histogram<u64>,
    pub(super) writes: Histogram<u64>,
    /// What ended in each interval of the measured time.
    pub(super) timeline: Vec<Interval>,
    /// The latest interval in which a request succeeded, and the latencies of those that did.
    latest: (usize, Histogram<u64>),
    /// All that succeeded, from the start of the warm-up.
    pub(super) done: u64,
    pub(super) errors: u64,
    pub(super) first_error: Option<String>,
    pub(super) unanswered: u64,
}

impl Record {
    pub(super) fn new(settings: &Settings) -> Self {
        let histogram = || Histogram::new(3).expect("3 digits is a valid precision");
        let intervals = settings.duration.as_nanos().div_ceil(settings.interval.as_nanos()) as u32;
        let interval = |index: u32| Interval { at: (settings.interval * index).as_secs_f64(), ..Interval::default() };
        Self {
            reads: histogram(),
            writes: histogram(),
            timeline: (0..intervals).map(interval).collect(),
            latest: (0, Histogram::new(2).expect("2 digits is a valid precision")),
            done: 0,
            errors: 0,
            first_error: None,
            unanswered: 0,
        }
    }

    /// Adds a latency to the interval `index`. Earlier intervals get no more.
    fn add_to_interval(&mut self, index: usize, micros: u64) {
        if index != self.latest.0 {
            self.summarize_latest();
            self.latest.0 = index;
            self.latest.1.reset();
        }
        self.latest.1 += micros;
    }

    fn summarize_latest(&mut self) {
        let (index, latencies) = &self.latest;
        if let Some(interval) = self.timeline.get_mut(*index) {
            interval.p99_ms = latencies.value_at_quantile(0.99) as f64 / 1000.0;
        }
    }

    pub(super) fn add(&mut self, other: &Record) {
        self.reads += &other.reads;
        self.writes += &other.writes;
        for (sum, part) in self.timeline.iter_mut().zip(&other.timeline) {
            sum.reads += part.reads;
            sum.writes += part.writes;
            sum.errors += part.errors;
            sum.p99_ms = sum.p99_ms.max(part.p99_ms);
        }
        self.done += other.done;
        self.errors += other.errors;
        self.unanswered += other.unanswered;
        self.first_error = self.first_error.take().or_else(|| other.first_error.clone());
    }
}

pub(super) struct Recorder {
    /// The end of the warm-up.
    from: Instant,
    duration: Duration,
    interval: Duration,
    record: Mutex<Record>,
}

impl Recorder {
    pub(super) fn new(from: Instant, settings: &Settings) -> Self {
        let record = Mutex::new(Record::new(settings));
        Self { from, duration: settings.duration, interval: settings.interval, record }
    }

    fn lock(&self) -> MutexGuard<'_, Record> {
        self.record.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Notes a request that ends now. It counts towards throughput by when it ends, and towards latency by when it
    /// was due: a slow request is then neither extra throughput nor missing from the percentiles.
    pub(super) fn record(&self, is_read: bool, due: Instant, result: anyhow::Result<()>) {
        let record = &mut *self.lock();
        // Read under the lock, so that requests are noted in the order of their intervals.
        let now = Instant::now();
        let measured = now.checked_duration_since(self.from).filter(|elapsed| *elapsed < self.duration);
        let index = measured.map(|elapsed| (elapsed.as_nanos() / self.interval.as_nanos()) as usize);
        let mut outside = Interval::default();
        let interval = index.and_then(|index| record.timeline.get_mut(index)).unwrap_or(&mut outside);
        if let Err(error) = result {
            interval.errors += 1;
            record.errors += 1;
            record.first_error.get_or_insert_with(|| format!("{error:#}"));
            return;
        }
        record.done += 1;
        let (count, latencies) =
            if is_read { (&mut interval.reads, &mut record.reads) } else { (&mut interval.writes, &mut record.writes) };
        *count += 1;
        let micros = (now - due).as_micros() as u64;
        if due >= self.from {
            *latencies += micros;
        }
        if let Some(index) = index {
            record.add_to_interval(index, micros);
        }
    }

    /// Notes requests that were due and had no answer when the run ended.
    pub(super) fn abandon(&self, requests: u64) {
        self.lock().unanswered += requests;
    }

    /// The requests that have succeeded, and those that have failed.
    pub(super) fn counts(&self) -> (u64, u64) {
        let record = self.lock();
        (record.done, record.errors)
    }

    pub(super) fn take(&self) -> Record {
        let mut record = self.lock().clone();
        record.summarize_latest();
        record
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_interval_has_its_own_p99() {
        let mut record = Record::new(&Settings { duration: Duration::from_secs(4), ..Settings::default() });
        for (index, micros) in [(1, 200), (1, 50), (3, 100)] {
            record.add_to_interval(index, micros);
        }
        record.summarize_latest();
        assert_eq!(Vec::from_iter(record.timeline.iter().map(|step| step.p99_ms)), [0.0, 0.2, 0.0, 0.1]);
    }
}
