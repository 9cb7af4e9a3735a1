//! Hamava beside etcd, under the same generator and through the same API, and beside CometBFT.

use std::time::Duration;

use anyhow::{Context, Result};

use super::{Running, Store};
use crate::figure::{Figure, Source};
use crate::live::{Load, Report, require, usage};
use crate::variant::Region;
use crate::{Method, progress};

const WRITERS: [(&str, usize); 5] =
    [("1 writer", 1), ("16 writers", 16), ("64 writers", 64), ("256 writers", 256), ("1,000 writers", 1000)];
/// The callers of the mix and of the equal load, in each region.
const CALLERS: usize = 1000;
const MIX_READ_PERCENT: u32 = 85;
/// The share of etcd's peak at which latencies are compared.
const EQUAL_LOAD: f64 = 0.7;
/// How often CPU time is read.
const CPU_PERIOD: Duration = Duration::from_millis(100);

/// Each store starts once in a run. All then take the same loads in the same order, from few callers to many, so that
/// no light load meets the background work of a heavy one.
pub async fn nearby(method: Method) -> Result<Vec<Figure>> {
    let mut stores = Store::BOTH.to_vec();
    match require("cometbft") {
        Ok(()) => stores.push(Store::CometBft),
        Err(cause) => progress(format_args!("CometBFT is left out: {cause}")),
    }
    let figure = |kind: &str, x, y| {
        Figure::new(&format!("etcd-{kind}"), Source::Measured, "One region, and one fault survived", x, y)
    };
    let loads = "1 KiB values; the mix is 1,000 callers with 85% linearizable reads";
    let mut sweep = Sweep {
        throughput: figure("throughput", loads, "requests/s"),
        median: figure("median", loads, "median latency, ms"),
        cpu: figure("cpu", loads, "CPU time for each request, µs"),
    };
    let mut latency = figure("latency", "writes at 70% of etcd's peak", "ms");
    for run in 1..=method.runs {
        // etcd goes first.
        let mut etcd_peak: f64 = 0.0;
        for &store in &stores {
            let running = store.start(false).await?;
            for (name, writers) in WRITERS {
                // CometBFT may answer later than the load generator waits, which must not end the others' comparison.
                let load = Load { may_fail: store == Store::CometBft, ..Load::writes(writers, method.duration) };
                let report = sweep.measure((store, &running), name, run, &load).await?;
                sweep.median.add(store.name(), name, report.writes.p50_ms);
                if store == Store::Etcd {
                    etcd_peak = etcd_peak.max(report.per_second);
                }
            }
            if store != Store::CometBft {
                let mix = Load { read_percent: MIX_READ_PERCENT, ..Load::writes(CALLERS, method.duration) };
                let report = sweep.measure((store, &running), "mix", run, &mix).await?;
                sweep.median.add(store.name(), "mix: reads", report.reads.p50_ms);
                sweep.median.add(store.name(), "mix: writes", report.writes.p50_ms);
                let report = running.bench(&equal_load(etcd_peak, method)).await?;
                add_percentiles(&mut latency, store, run, &report);
            }
            running.stop().await?;
        }
    }
    let figures = [sweep.throughput, sweep.median, sweep.cpu, latency];
    Ok(figures.into_iter().filter(|figure| !figure.points.is_empty()).collect())
}

struct Sweep {
    throughput: Figure,
    median: Figure,
    /// It stays empty on a system without `/proc`.
    cpu: Figure,
}

impl Sweep {
    /// Runs one load, and adds its throughput and its CPU time.
    async fn measure(
        &mut self,
        (store, running): (Store, &Running),
        name: &str,
        run: usize,
        load: &Load,
    ) -> Result<Report> {
        let store = store.name();
        let pids = if usage::has_proc() { running.pids()? } else { Vec::new() };
        let measured = usage::sampled(CPU_PERIOD, || usage::cpu_seconds(&pids), running.bench(load)).await;
        let (report, samples) = measured.with_context(|| format!("{store}, {name}"))?;
        self.throughput.add(store, name, report.per_second);

        let seconds = load.duration.as_secs_f64();
        let used = |after: f64| usage::interpolate(&samples, report.measured_from + after);
        let mut cpu = String::new();
        if let (Some(before), Some(after), false) = (used(0.0), used(seconds), pids.is_empty()) {
            let micros = (after - before) * 1e6 / (report.per_second * seconds);
            self.cpu.add(store, name, micros);
            cpu = format!(", {micros:.0} µs of CPU time each");
        }
        let (rate, median) = (report.per_second, report.writes.p50_ms);
        progress(format_args!("{store}, {name}, run {run}: {rate:.0} a second{cpu}, median write {median:.2} ms"));
        if let failed @ 1.. = report.failed() {
            progress(format_args!("{store}, {name}, run {run}: {failed} requests failed or had no answer"));
        }
        Ok(report)
    }
}

fn equal_load(etcd_peak: f64, method: Method) -> Load {
    Load { rate: Some(EQUAL_LOAD * etcd_peak), ..Load::writes(CALLERS, method.duration) }
}

fn add_percentiles(figure: &mut Figure, store: Store, run: usize, report: &Report) {
    progress(format_args!("{}, equal load, run {run}: p99 {:.1} ms", store.name(), report.writes.p99_ms));
    figure.add(store.name(), "p50", report.writes.p50_ms);
    figure.add(store.name(), "p99", report.writes.p99_ms);
}

pub async fn far(method: Method) -> Result<Vec<Figure>> {
    let figure = |kind: &str, x, y| {
        Figure::new(&format!("etcd-wan-{kind}"), Source::Measured, "etcd and Hamava in three regions", x, y)
    };
    let mut throughput = figure("throughput", "1 KiB values, 1,000 callers in each region", "requests/s");
    let mut latency = figure("latency", "writes at 70% of etcd's peak", "ms");
    let mut lone_write = figure("lone-write", "region", "median of a lone write, ms");
    let mut lone_read = figure("lone-read", "region", "median of a lone linearizable read, ms");
    for run in 1..=method.runs {
        let mut etcd_peak = 0.0;
        for (mix, read_percent) in [("writes", 0), ("85% linearizable reads", MIX_READ_PERCENT)] {
            for store in Store::BOTH {
                let load = Load { read_percent, ..Load::writes(CALLERS, method.duration) };
                let per_second =
                    store.with(true, async |endpoints| load.through_etcd(endpoints).await).await?.per_second;
                progress(format_args!("{}, {mix}, run {run}: {per_second:.0} a second", store.name()));
                throughput.add(store.name(), mix, per_second);
                if (store, read_percent) == (Store::Etcd, 0) {
                    etcd_peak = per_second;
                }
            }
        }
        for store in Store::BOTH {
            let running = store.start(true).await?;
            for (region, endpoint) in Region::PAPER.map(Region::name).into_iter().zip(running.endpoints().await?) {
                let (write, read) = lone(endpoint, method).await?;
                progress(format_args!(
                    "{}, {region}, run {run}: lone write {write:.1} ms, read {read:.1} ms",
                    store.name()
                ));
                lone_write.add(store.name(), region, write);
                lone_read.add(store.name(), region, read);
            }
            add_percentiles(&mut latency, store, run, &running.bench(&equal_load(etcd_peak, method)).await?);
            running.stop().await?;
        }
    }
    Ok(vec![throughput, latency, lone_write, lone_read])
}

/// The median milliseconds of a write and of a linearizable read, when the store has no other caller. Those of etcd
/// depend on the region of its leader, which each run elects anew.
async fn lone(endpoint: String, method: Method) -> Result<(f64, f64)> {
    let (second, endpoints) = (Duration::from_secs(1), [endpoint]);
    let one = Load { warmup: second, flags: vec!["--keys=1".into()], ..Load::writes(1, method.duration) };
    // The network comes to rest between two writes. Reads follow each other at once, because the timer of a fixed
    // rate would add up to a millisecond.
    let write = Load { rate: Some(1.0), ..one.clone() };
    let read = Load { read_percent: 100, duration: 2 * second, ..one };
    Ok((write.through_etcd(&endpoints).await?.writes.p50_ms, read.through_etcd(&endpoints).await?.reads.p50_ms))
}
