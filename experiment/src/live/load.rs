//! One run of `hamava bench`.

use std::ops::Range;
use std::time::Duration;

use anyhow::{Result, ensure};
use serde::Deserialize;
use tokio::process::Command;

use super::process::{hamava, output_of};

/// Values are 1 KiB.
#[derive(Clone, Debug)]
pub struct Load {
    pub read_percent: u32,
    /// In each region.
    pub callers: usize,
    /// Requests a second over all regions, unless the loop is closed.
    pub rate: Option<f64>,
    pub warmup: Duration,
    pub duration: Duration,
    /// The resolution of the report's timeline. For [`Report::timeline`], it divides half a second.
    pub step: Duration,
    /// Whether failed requests are part of what is measured. Otherwise one is an error, since the figures would flatter.
    pub may_fail: bool,
    /// More flags of `hamava bench`.
    pub flags: Vec<String>,
}

/// The step of a plotted timeline.
const STEP: Duration = Duration::from_millis(500);

impl Load {
    pub fn writes(callers: usize, duration: Duration) -> Self {
        let warmup = Duration::from_secs(2);
        Self { read_percent: 0, callers, rate: None, warmup, duration, step: STEP, may_fail: false, flags: Vec::new() }
    }

    /// Sends it to these endpoints of an etcd API.
    pub async fn through_etcd(&self, endpoints: &[String]) -> Result<Report> {
        self.through("--etcd", endpoints).await
    }

    /// Sends it to these endpoints of the API that `flag` of `hamava bench` names.
    pub async fn through(&self, flag: &str, endpoints: &[String]) -> Result<Report> {
        self.run(hamava("bench")?.args([flag, &endpoints.join(",")])).await
    }

    pub(super) async fn run(&self, bench: &mut Command) -> Result<Report> {
        bench.args(["--output=json".into(), format!("--reads={}", self.read_percent)]);
        bench.arg(format!("--concurrency={}", self.callers)).args(self.rate.map(|rate| format!("--rate={rate}")));
        for (flag, time) in [("warmup", self.warmup), ("duration", self.duration), ("interval", self.step)] {
            bench.arg(format!("--{flag}={}ms", time.as_millis()));
        }
        let BenchOutput { measured_from, total, regions } =
            serde_json::from_str(&output_of(bench.args(&self.flags)).await?)?;
        let failed = total.failed();
        let cause = total.first_error.as_deref().unwrap_or("no answer");
        ensure!(failed == 0 || self.may_fail, "{failed} requests failed: {cause}");
        Ok(Report { regions, measured_from, ..total })
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct BenchOutput {
    measured_from: f64,
    total: Report,
    regions: Vec<Report>,
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Report {
    pub per_second: f64,
    pub reads: Latency,
    pub writes: Latency,
    errors: u64,
    first_error: Option<String>,
    unanswered: u64,
    #[serde(rename = "timeline")]
    pub steps: Vec<Interval>,
    /// When the warm-up ended, by [`super::usage::now`]. Only the total has it.
    #[serde(skip)]
    pub measured_from: f64,
    /// The same for each target.
    #[serde(skip)]
    pub regions: Vec<Report>,
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Latency {
    pub mean_ms: f64,
    pub p50_ms: f64,
    pub p99_ms: f64,
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Interval {
    /// When it begins, in seconds after the warm-up.
    pub at: f64,
    reads: u64,
    pub writes: u64,
    pub p99_ms: f64,
}

impl Report {
    pub fn failed(&self) -> u64 {
        self.errors + self.unanswered
    }

    /// Requests a second in each half second, by the second at which it begins.
    pub fn timeline(&self) -> impl Iterator<Item = (f64, f64)> {
        let width = STEP.as_secs_f64();
        let start = move |step: &Interval| (step.at / width).floor() * width;
        self.steps.chunk_by(move |a, b| start(a) == start(b)).map(move |steps| {
            (start(&steps[0]), steps.iter().map(|step| step.reads + step.writes).sum::<u64>() as f64 / width)
        })
    }

    /// The periods in which no write succeeded.
    pub fn stalls(&self) -> impl Iterator<Item = Range<Duration>> {
        let at = |step: &Interval| Duration::from_millis((step.at * 1000.0).round() as u64);
        let width = self.steps.get(1).map(at).unwrap_or_default();
        let periods = self.steps.chunk_by(|a, b| (a.writes == 0) == (b.writes == 0));
        periods
            .filter(|steps| steps[0].writes == 0)
            .map(move |steps| at(&steps[0])..at(&steps[steps.len() - 1]) + width)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fine_timeline_gives_the_stalls_and_is_plotted_by_half_seconds() {
        let latency = || Latency { mean_ms: 0.0, p50_ms: 0.0, p99_ms: 0.0 };
        let steps = [3, 0, 0, 1, 2, 0].into_iter().zip(0..);
        let report = Report {
            per_second: 0.0,
            reads: latency(),
            writes: latency(),
            errors: 0,
            first_error: None,
            unanswered: 0,
            measured_from: 0.0,
            steps: steps
                .map(|(writes, n)| Interval { at: 0.25 * f64::from(n), reads: 0, writes, p99_ms: 0.0 })
                .collect(),
            regions: Vec::new(),
        };
        let ms = Duration::from_millis;
        assert_eq!(Vec::from_iter(report.stalls()), [ms(250)..ms(750), ms(1250)..ms(1500)]);
        assert_eq!(Vec::from_iter(report.timeline()), [(0.0, 6.0), (0.5, 2.0), (1.0, 4.0)]);
    }
}
