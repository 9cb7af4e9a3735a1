//! What pipelined rounds and local reads gain, with the paper's delays.

use std::time::Duration;

use anyhow::Result;

use super::THREE_REGIONS;
use crate::figure::{Figure, Source};
use crate::live::{Load, Network};
use crate::model::{Length, Scenario};
use crate::variant::{Region, Settings, Variant};
use crate::{Method, progress};

/// The callers of all regions together make this many writes a second when they are busy.
const BUSY: f64 = 3000.0;

pub async fn run(method: Method) -> Result<Vec<Figure>> {
    let title = "Three regions with the paper's delays";
    let mut throughput = Figure::new("wan-throughput", Source::Measured, title, "settings", "writes/s");
    let mut latency = Figure::new("wan-latency", Source::Measured, title, "region", "median, ms");
    for run in 1..=method.runs {
        for (name, settings) in [("window 1, batches of 100", Settings::Paper), ("defaults", Settings::Default)] {
            let network = Network::start(
                THREE_REGIONS,
                Variant { settings, fast_path: settings == Settings::Default, ..Variant::DEFAULT },
                true,
            )
            .await?;
            let per_second = network.bench(&Load::writes(1000, method.duration)).await?.per_second;
            progress(format_args!("{name}, run {run}: {per_second:.0} writes/s"));
            throughput.add("1,000 callers in each region", name, per_second);
            network.stop().await?;
        }
        latencies(method, &mut latency).await?;
    }
    Ok(vec![throughput, latency])
}

/// The same latencies with a machine for each replica. Twelve real ones fill two cores with their rounds alone.
pub async fn simulated() -> Result<Vec<Figure>> {
    /// The client library's pace.
    const INTERVAL: Duration = Duration::from_millis(10);
    let title = "Three regions with the paper's delays, a machine for each replica";
    let mut figure = Figure::new("wan-model", Source::Simulated, title, "region", "median, ms");
    let scenario = Scenario::new(Variant::DEFAULT, Region::PAPER.map(|region| (region, 4)));
    let scenario = Scenario { bundles: 0, length: Length::Time(Duration::from_secs(6)), ..scenario };
    let bundle_operations = (BUSY / 3.0 * INTERVAL.as_secs_f64()).round() as usize;
    let paced = (0..Region::PAPER.len()).map(|cluster| (cluster, INTERVAL)).collect();
    let busy = Scenario { paced, bundle_operations, ..scenario.clone() }.run().await?;
    for (cluster, region) in Region::PAPER.into_iter().enumerate() {
        let lone =
            Scenario { paced: vec![(cluster, Duration::from_secs(1))], bundle_operations: 1, ..scenario.clone() };
        figure.add("farthest round trip", region.name(), farthest_ms(region));
        figure.add("lone write", region.name(), lone.run().await?.median_ms(cluster)?);
        figure.add("write, all regions busy", region.name(), busy.median_ms(cluster)?);
    }
    Ok(vec![figure])
}

pub(super) fn farthest_ms(region: Region) -> f64 {
    Region::PAPER.map(|other| region.round_trip(other)).into_iter().max().unwrap_or_default().as_secs_f64() * 1000.0
}

async fn latencies(method: Method, figure: &mut Figure) -> Result<()> {
    let network = Network::start(THREE_REGIONS, Variant::DEFAULT, true).await?;
    let second = Duration::from_secs(1);
    // The network comes to rest between two lone writes.
    let lone = Load { rate: Some(1.0), warmup: second, ..Load::writes(1, method.duration) };
    let read =
        Load { read_percent: 100, rate: Some(50.0), duration: second, flags: vec!["--keys=1".into()], ..lone.clone() };
    let busy = Load { rate: Some(BUSY / 3.0), ..Load::writes(1000, method.duration) };
    let names = Region::PAPER.map(Region::name);
    let all_busy = futures::future::try_join_all(names.iter().map(|name| network.bench_in(name, &busy))).await?;
    for ((region, name), busy) in Region::PAPER.iter().zip(&names).zip(all_busy) {
        let read = network.bench_in(name, &read).await?.reads.p50_ms;
        let (lone, busy) = (network.bench_in(name, &lone).await?.writes.p50_ms, busy.writes.p50_ms);
        progress(format_args!("{name}: lone write {lone:.1} ms, busy {busy:.1} ms, read {read:.1} ms"));
        figure.add("farthest round trip", name, farthest_ms(*region));
        figure.add("lone write", name, lone);
        figure.add("write, all regions busy", name, busy);
        figure.add("linearizable read, idle", name, read);
    }
    network.stop().await
}
