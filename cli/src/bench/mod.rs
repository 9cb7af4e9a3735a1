//! A load generator: the paper's YCSB load against one or more regions at once.
//!
//! In a closed loop, each worker sends its next request when the last one is answered. At a fixed rate, each request
//! has a time at which it is due, and its latency counts from then. So a stall shows in every request that it delays,
//! and not only in the few that were in flight.

mod cometbft;
mod recorder;
mod report;
mod settings;
mod target;
mod workload;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use rand::SeedableRng;
use rand::rngs::SmallRng;
use tokio::task::JoinSet;
use tokio::time::{Instant, MissedTickBehavior, sleep_until, timeout_at};

use recorder::Recorder;
pub use report::{Figures, Interval, Latency, Region, Report};
pub use settings::{Popularity, Settings};
pub use target::Target;
use workload::{Operation, Workload};

/// How long after the end a request that was due may still be answered.
const GRACE: Duration = Duration::from_secs(10);
/// The most writes in flight while the keys are loaded, and the most bytes.
const LOAD_WRITES: usize = 512;
const LOAD_BYTES: usize = 4 << 20;

/// How far a run has come.
#[derive(Clone, Copy, Debug)]
pub enum Progress {
    /// The keys are being written for the first time.
    Loading {
        /// The keys that are written.
        done: u64,
    },
    Running {
        /// The time since the start of the warm-up.
        elapsed: Duration,
        /// The requests that have succeeded since.
        done: u64,
        /// Those that have failed.
        errors: u64,
    },
}

/// Runs the load against each named target, and calls `progress` a few times a second.
pub async fn run(
    settings: &Settings,
    targets: Vec<(String, Target)>,
    mut progress: impl FnMut(Progress),
) -> Result<Report> {
    settings.check()?;
    let (_, first) = targets.first().context("there is nothing to send the load to")?;
    let workload = Arc::new(Workload::new(settings)?);
    for (name, target) in &targets {
        target.perform(workload.probe(), false).await.with_context(|| format!("{name} does not serve"))?;
    }
    if settings.reads > 0.0 && !settings.no_load {
        load(settings, &workload, first, &mut progress).await.context("cannot write the keys to be read")?;
    }

    let (start, measured_from) = (Instant::now(), SystemTime::now() + settings.warmup);
    let mut workers = JoinSet::new();
    let mut regions = Vec::new();
    let mut seeds = SmallRng::seed_from_u64(settings.seed);
    let rate = settings.rate.map(|rate| rate / targets.len() as f64);
    for (name, target) in targets {
        let region = Arc::new(RegionLoad {
            target,
            workload: workload.clone(),
            recorder: Recorder::new(start + settings.warmup, settings),
            local_reads: settings.local_reads,
            start,
            end: start + settings.warmup + settings.duration,
            rate,
            taken: AtomicU64::new(0),
        });
        for _ in 0..settings.concurrency {
            workers.spawn(region.clone().work(SmallRng::from_rng(&mut seeds)));
        }
        regions.push((name, region));
    }
    supervise(workers, || {
        let counts = regions.iter().map(|(_, region)| region.recorder.counts());
        let (done, errors) = counts.fold((0, 0), |sum, (done, errors)| (sum.0 + done, sum.1 + errors));
        progress(Progress::Running { elapsed: start.elapsed(), done, errors });
    })
    .await?;
    Ok(Report::new(
        settings,
        measured_from,
        regions.iter().map(|(name, region)| (name.clone(), region.finish())).collect(),
    ))
}

async fn load(
    settings: &Settings,
    workload: &Arc<Workload>,
    target: &Target,
    progress: &mut impl FnMut(Progress),
) -> Result<()> {
    let (next, keys) = (Arc::new(AtomicU64::new(0)), settings.keys);
    let mut workers = JoinSet::new();
    for seed in 0..(LOAD_BYTES / settings.value_bytes.max(1)).clamp(1, LOAD_WRITES) {
        let (next, workload, target) = (next.clone(), workload.clone(), target.clone());
        workers.spawn(async move {
            let mut rng = SmallRng::seed_from_u64(seed as u64);
            loop {
                let rank = next.fetch_add(1, Ordering::Relaxed);
                if rank >= keys {
                    return Ok(());
                }
                target.perform(workload.write(rank, &mut rng), false).await?;
            }
        });
    }
    supervise(workers, || progress(Progress::Loading { done: next.load(Ordering::Relaxed).min(keys) })).await
}

async fn supervise(mut workers: JoinSet<Result<()>>, mut report: impl FnMut()) -> Result<()> {
    let mut ticks = tokio::time::interval(Duration::from_millis(250));
    ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
    loop {
        tokio::select! {
            _ = ticks.tick() => report(),
            ended = workers.join_next() => match ended {
                Some(result) => result??,
                None => return Ok(()),
            },
        }
    }
}

/// The load on one target.
struct RegionLoad {
    target: Target,
    workload: Arc<Workload>,
    recorder: Recorder,
    local_reads: bool,
    start: Instant,
    end: Instant,
    /// Requests a second, unless the loop is closed.
    rate: Option<f64>,
    /// At a fixed rate, how many places in the schedule the workers have taken.
    taken: AtomicU64,
}

impl RegionLoad {
    async fn work(self: Arc<Self>, mut rng: SmallRng) -> Result<()> {
        let requests = async {
            while let Some(due) = self.next_due().await {
                let operation = self.workload.draw(&mut rng);
                let is_read = matches!(operation, Operation::Read(_));
                let result = self.target.perform(operation, self.local_reads).await;
                let failed = result.is_err();
                self.recorder.record(is_read, due, result);
                if failed && self.rate.is_none() {
                    // A refusal is instant, and a loop of them would take the core from the store.
                    tokio::time::sleep(Duration::from_millis(10)).await;
                }
            }
        };
        if timeout_at(self.end + GRACE, requests).await.is_err() {
            self.recorder.abandon(1);
        }
        Ok(())
    }

    async fn next_due(&self) -> Option<Instant> {
        let now = Instant::now();
        let Some(rate) = self.rate else {
            return (now < self.end).then_some(now);
        };
        let place = self.taken.fetch_add(1, Ordering::Relaxed);
        let offset = Duration::try_from_secs_f64(place as f64 / rate).ok()?;
        let due = self.start.checked_add(offset).filter(|due| *due < self.end)?;
        if due > now {
            sleep_until(due).await;
        }
        Some(due)
    }

    fn finish(&self) -> recorder::Record {
        if let Some(rate) = self.rate {
            let scheduled = ((self.end - self.start).as_secs_f64() * rate) as u64;
            self.recorder.abandon(scheduled.saturating_sub(self.taken.load(Ordering::Relaxed)));
        }
        self.recorder.take()
    }
}

impl Settings {
    pub(crate) fn check(&self) -> Result<()> {
        ensure!((0.0..=100.0).contains(&self.reads), "--reads is {}; expected a percentage from 0 to 100", self.reads);
        let deletes = self.deletes;
        ensure!((0.0..=100.0).contains(&deletes), "--deletes is {deletes}; expected a percentage from 0 to 100");
        ensure!(self.keys > 0, "--keys is 0; expected at least 1");
        ensure!(self.value_bytes <= 1 << 20, "--value-bytes is {}; expected at most 1048576", self.value_bytes);
        let concurrency = self.concurrency;
        ensure!((1..=100_000).contains(&concurrency), "--concurrency is {concurrency}; expected 1 to 100000");
        ensure!(self.rate.is_none_or(|rate| rate.is_finite() && rate > 0.0), "--rate: expected a number above 0");
        let week = Duration::from_hours(7 * 24);
        ensure!(!self.duration.is_zero() && self.duration <= week, "--duration: expected more than 0, up to 7 days");
        ensure!(self.warmup <= week, "--warmup: expected at most 7 days");
        let intervals = self.duration.div_duration_f64(self.interval);
        ensure!(intervals <= 1e6, "--interval: expected at least a millionth of --duration");
        Ok(())
    }
}
