//! Whether one cluster keeps its speed, memory and disk use through a long time of overwrites and deletes.
//!
//! The cluster has a new network's settings, so it compacts by itself once its history is over the default limit.

use std::ops::Range;
use std::time::Duration;

use anyhow::{Context, Result};

use super::ONE_REGION;
use crate::figure::{Figure, Source};
use crate::live::{Load, Network, usage};
use crate::variant::Variant;
use crate::{Method, progress};

/// About 100 MiB. The first minute writes nearly all of them, and fills the history.
const KEYS: u64 = 100_000;
const DELETE_PERCENT: u32 = 10;
const CALLERS: usize = 1000;
const MIB: f64 = (1 << 20) as f64;

/// The parts of a run, in seconds.
#[derive(Debug, PartialEq)]
struct Schedule {
    step: u64,
    /// The length of the two periods that are compared: a minute, or a third of a short run.
    period: u64,
    /// A whole number of steps.
    end: u64,
}

impl Schedule {
    fn new(seconds: u64) -> Self {
        let step = if seconds >= 180 { 5 } else { 1 };
        let end = seconds.next_multiple_of(step).max(3);
        Self { step, period: (end / 3).min(60), end }
    }

    /// The mean of the last period's values, as a percentage of the second period's.
    fn last_against_second(&self, values: &[(f64, f64)]) -> Option<f64> {
        let mean = |times: Range<u64>| {
            let times = times.start as f64..times.end as f64;
            let within = Vec::from_iter(values.iter().filter(|(at, _)| times.contains(at)).map(|(_, value)| *value));
            within.iter().sum::<f64>() / within.len() as f64
        };
        let percent = 100.0 * mean(self.end - self.period..self.end) / mean(self.period..2 * self.period);
        percent.is_finite().then_some(percent)
    }
}

pub async fn run(method: Method) -> Result<Vec<Figure>> {
    let schedule = Schedule::new(method.duration.as_secs());
    let (step, period) = (Duration::from_secs(schedule.step), schedule.period);
    let title = "Four replicas under overwrites and deletes";
    let figure = |kind: &str, y| Figure::new(&format!("soak-{kind}"), Source::Measured, title, "seconds", y);
    let (mut throughput, mut p99) = (figure("throughput", "writes/s"), figure("p99", "p99 of writes, ms"));
    let (mut memory, mut disk) = (figure("memory", "resident memory, MiB"), figure("disk", "disk use, MiB"));
    let title = format!("The last {period} s of the soak against the second {period} s");
    let mut drift = Figure::new("soak-drift", Source::Measured, &title, "mean of", "percent");

    let flags = vec![format!("--keys={KEYS}"), format!("--deletes={DELETE_PERCENT}"), "--distribution=uniform".into()];
    let writes = Load::writes(CALLERS, Duration::from_secs(schedule.end));
    // A failed write is reported, but does not cost the whole run.
    let load = Load { step, flags, may_fail: true, ..writes };
    for run in 1..=method.runs {
        progress(format_args!("run {run} takes {} s", schedule.end));
        let network = Network::start(ONE_REGION, Variant::DEFAULT, false).await?;
        let cluster = network.cluster("eu")?;
        let probe = || {
            let each = cluster.replicas.iter().map(|replica| {
                let resident = usage::resident_bytes(replica.pid).with_context(|| replica.name.clone())?;
                Ok([resident, usage::disk_bytes(&replica.data_dir)].map(|bytes| bytes as f64 / MIB))
            });
            each.collect::<Result<Vec<_>>>()
        };
        let gateway = [cluster.gateway.clone()];
        let (report, samples) = usage::sampled(step, probe, load.through("--gateway", &gateway)).await?;
        network.stop().await?;

        let rates = Vec::from_iter(report.steps.iter().map(|it| (it.at, it.writes as f64 / step.as_secs_f64())));
        rates.iter().for_each(|(at, rate)| throughput.add("Hamava", at, *rate));
        report.steps.iter().filter(|it| it.writes > 0).for_each(|it| p99.add("Hamava", it.at, it.p99_ms));
        let share = schedule.last_against_second(&rates).context("no write succeeded in the second period")?;
        drift.add("Hamava", "throughput", share);
        progress(format_args!(
            "run {run}: the last {period} s had {share:.0}% of the throughput of the second {period} s; {} writes failed",
            report.failed()
        ));

        for (kind, (name, figure)) in [("memory", &mut memory), ("disk use", &mut disk)].into_iter().enumerate() {
            let mut all = Vec::new();
            for (place, replica) in cluster.replicas.iter().enumerate() {
                let own =
                    Vec::from_iter(samples.iter().map(|(at, each)| (at - report.measured_from, each[place][kind])));
                let values = report.steps.iter().filter_map(|it| Some((it.at, usage::interpolate(&own, it.at)?)));
                for (at, mib) in values {
                    figure.add(&replica.name, at, mib);
                    all.push((at, mib));
                }
            }
            if let Some(share) = schedule.last_against_second(&all) {
                drift.add("Hamava", name, share);
            }
        }
    }
    Ok(vec![throughput, p99, memory, disk, drift])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_minute_is_compared_with_the_second() {
        let schedule = Schedule::new(900);
        let by_minute = |at: u32| match at / 60 {
            1 => 200.0,
            14 => 150.0,
            _ => 999.0,
        };
        let values = Vec::from_iter((0..900).step_by(5).map(|at| (f64::from(at), by_minute(at))));
        assert_eq!(schedule.last_against_second(&values), Some(75.0));
        assert_eq!(schedule.last_against_second(&[]), None);
    }

    #[test]
    fn a_run_has_whole_steps_and_at_least_three_periods() {
        assert_eq!(Schedule::new(1), Schedule { step: 1, period: 1, end: 3 });
        assert_eq!(Schedule::new(30), Schedule { step: 1, period: 10, end: 30 });
        assert_eq!(Schedule::new(182), Schedule { step: 5, period: 60, end: 185 });
    }
}
