//! One run of `hamava bench`.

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
    /// More flags of `hamava bench`.
    pub flags: Vec<String>,
}

/// The step of a report's timeline.
const STEP: Duration = Duration::from_millis(500);

impl Load {
    pub fn writes(callers: usize, duration: Duration) -> Self {
        Self { read_percent: 0, callers, rate: None, warmup: Duration::from_secs(2), duration, flags: Vec::new() }
    }

    /// Sends it to these endpoints of an etcd API.
    pub async fn through_etcd(&self, endpoints: &[String]) -> Result<Report> {
        self.run(hamava("bench")?.args(["--etcd", &endpoints.join(",")])).await
    }

    /// A run in which any request fails is an error, since its figures would flatter.
    pub(super) async fn run(&self, bench: &mut Command) -> Result<Report> {
        bench.args(["--output=json".into(), format!("--reads={}", self.read_percent)]);
        bench.arg(format!("--concurrency={}", self.callers)).args(self.rate.map(|rate| format!("--rate={rate}")));
        for (flag, time) in [("warmup", self.warmup), ("duration", self.duration), ("interval", STEP)] {
            bench.arg(format!("--{flag}={}ms", time.as_millis()));
        }
        let BenchOutput { total } = serde_json::from_str(&output_of(bench.args(&self.flags)).await?)?;
        let failed = total.errors + total.unanswered;
        ensure!(failed == 0, "{failed} requests failed: {}", total.first_error.as_deref().unwrap_or("no answer"));
        Ok(total)
    }
}

#[derive(Deserialize)]
struct BenchOutput {
    total: Report,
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
    timeline: Vec<Interval>,
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Latency {
    pub mean_ms: f64,
    pub p50_ms: f64,
    pub p99_ms: f64,
}

#[derive(Debug, Deserialize)]
struct Interval {
    at: f64,
    reads: u64,
    writes: u64,
}

impl Report {
    /// Requests a second in each step, by the second at which it begins.
    pub fn timeline(&self) -> impl Iterator<Item = (f64, f64)> {
        self.timeline.iter().map(|step| (step.at, (step.reads + step.writes) as f64 / STEP.as_secs_f64()))
    }
}
