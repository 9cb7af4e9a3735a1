//! The figures of a run, as JSON and as a table.

use std::fmt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use hdrhistogram::Histogram;
use serde::Serialize;

use super::Settings;
use super::recorder::Record;
use crate::output::Table;

/// The result of a run.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Report {
    pub settings: Settings,
    /// When the warm-up ended, in seconds since 1970.
    pub measured_from: f64,
    /// All regions together.
    pub total: Figures,
    pub regions: Vec<Region>,
}

/// The result for one target.
#[derive(Clone, Debug, Serialize)]
pub struct Region {
    pub name: String,
    #[serde(flatten)]
    pub figures: Figures,
}

/// Throughput and latency.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Figures {
    /// Requests a second that succeeded.
    pub per_second: f64,
    pub reads: Latency,
    pub writes: Latency,
    /// Requests that failed, the warm-up included. They are in no other figure.
    pub errors: u64,
    /// The cause of the first.
    pub first_error: Option<String>,
    /// Requests that were due, and had no answer ten seconds after the end. If there are any, the percentiles are
    /// too low.
    pub unanswered: u64,
    /// What ended in each interval.
    pub timeline: Vec<Interval>,
}

/// The figures for one kind of request. Times are in milliseconds.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Latency {
    /// How many succeeded within the measured time.
    pub count: u64,
    /// How many that is in a second.
    pub per_second: f64,
    pub mean_ms: f64,
    pub p50_ms: f64,
    pub p99_ms: f64,
    pub p999_ms: f64,
    pub max_ms: f64,
}

/// The requests that ended in one step of the timeline.
#[derive(Clone, Copy, Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Interval {
    /// When the step begins, in seconds after the warm-up.
    pub at: f64,
    /// Reads that succeeded.
    pub reads: u64,
    /// Writes that succeeded.
    pub writes: u64,
    /// Requests that failed.
    pub errors: u64,
    /// Of the reads and writes that succeeded, or 0 without any. For several regions, it is the highest of theirs.
    pub p99_ms: f64,
}

impl Report {
    pub(super) fn new(settings: &Settings, measured_from: SystemTime, records: Vec<(String, Record)>) -> Self {
        let mut total = Record::new(settings);
        records.iter().for_each(|(_, record)| total.add(record));
        let region =
            |(name, record): (String, Record)| Region { name, figures: Figures::new(record, settings.duration) };
        Self {
            settings: settings.clone(),
            measured_from: measured_from.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64(),
            total: Figures::new(total, settings.duration),
            regions: records.into_iter().map(region).collect(),
        }
    }
}

impl Figures {
    fn new(record: Record, duration: Duration) -> Self {
        let reads = Latency::new(&record.reads, record.timeline.iter().map(|step| step.reads).sum(), duration);
        let writes = Latency::new(&record.writes, record.timeline.iter().map(|step| step.writes).sum(), duration);
        let Record { errors, first_error, unanswered, timeline, .. } = record;
        Self {
            per_second: reads.per_second + writes.per_second,
            reads,
            writes,
            errors,
            first_error,
            unanswered,
            timeline,
        }
    }
}

impl Latency {
    fn new(micros: &Histogram<u64>, count: u64, duration: Duration) -> Self {
        let quantile = |quantile: f64| micros.value_at_quantile(quantile) as f64 / 1000.0;
        Self {
            count,
            per_second: count as f64 / duration.as_secs_f64(),
            mean_ms: micros.mean() / 1000.0,
            p50_ms: quantile(0.5),
            p99_ms: quantile(0.99),
            p999_ms: quantile(0.999),
            max_ms: quantile(1.0),
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut table = Table::new(["REGION", "KIND", "PER SECOND", "P50 MS", "P99 MS", "P99.9 MS", "MAX MS"]);
        let regions = self.regions.iter().map(|region| (region.name.as_str(), &region.figures));
        for (name, figures) in regions.chain((self.regions.len() > 1).then_some(("all", &self.total))) {
            for (kind, latency) in [("reads", &figures.reads), ("writes", &figures.writes)] {
                if latency.count > 0 {
                    let times = [latency.p50_ms, latency.p99_ms, latency.p999_ms, latency.max_ms];
                    let [p50, p99, p999, max] = times.map(|time| format!("{time:.1}"));
                    table.row([name.into(), kind.into(), format!("{:.0}", latency.per_second), p50, p99, p999, max]);
                }
            }
        }
        let Figures { per_second, errors, first_error, unanswered, .. } = &self.total;
        let duration = humantime::format_duration(self.settings.duration);
        write!(f, "{table}\n{per_second:.0} requests a second over {duration}, {errors} failed")?;
        if let Some(cause) = first_error {
            write!(f, "\nThe first failure: {cause}")?;
        }
        if *unanswered > 0 {
            write!(f, "\n{unanswered} requests were due and never answered, so the latencies are too low")?;
        }
        Ok(())
    }
}
