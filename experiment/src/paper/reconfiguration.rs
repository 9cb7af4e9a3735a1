//! What joins and leaves cost: E5, E7 and E8.

use std::cell::Cell;
use std::time::Duration;

use anyhow::Result;

use super::timeline;
use crate::figure::{Figure, Pair, Source};
use crate::live::{Load, Network, Report};
use crate::model::{Length, Scenario};
use crate::variant::{Region, Variant};
use crate::{Method, progress};

/// E7's load, as a share of the peak.
const BELOW_PEAK: f64 = 0.7;

pub async fn e5(method: Method) -> Result<Vec<Figure>> {
    let resize = async |network: &Network, number: usize| {
        let size = [8, 9, 10, 9, 8, 7][number];
        network.scale("us", size).await?;
        network.scale("eu", size).await
    };
    let name = ("e5-timeline", "E5: three joins, then three leaves, in each of two clusters of seven");
    let mut figures = vec![timeline(name, method, "us=7,eu=7", (22, &[2, 6, 10, 15, 17, 19]), resize).await?];

    let title = "E5: continuous reconfiguration of clusters of 10 and 8";
    let mut pair = Pair::new("e5-workflows", Source::Simulated, title, "variant");
    for variant in Variant::ALL {
        for (series, churn, reconfigures_beside) in
            [("none", false, true), ("beside ordering", true, true), ("in place of a batch", true, false)]
        {
            let scenario = Scenario::new(variant, [(Region::Us, 10), (Region::Us, 8)]);
            let length = Length::Time(Duration::from_secs(3));
            pair.add(
                series,
                variant,
                Scenario { churn, reconfigures_beside, length, ..scenario }.run().await?.figures(),
            );
        }
    }
    figures.extend(pair.figures());
    Ok(figures)
}

/// Two clusters of ten at 70% of their peak, while a replica joins and leaves one of them without a pause.
pub async fn e7(method: Method) -> Result<Vec<Figure>> {
    let mut pair = Pair::new("e7", Source::Measured, "E7: continuous joins and leaves at 70% of peak", "variant");
    for variant in (0..method.runs).flat_map(|_| Variant::ALL) {
        let start = async || Network::start("us=10,eu=10", variant, false).await;
        let load = Load { flags: vec!["--keys=1000".into()], ..Load::writes(500, method.duration) };
        let network = start().await?;
        let peak = network.bench(&load).await?.per_second;
        network.stop().await?;
        let load = Load { rate: Some(BELOW_PEAK * peak), callers: 2000, ..load };
        for churn in [false, true] {
            let network = start().await?;
            let report = if churn { churning(&network, &load).await? } else { network.bench(&load).await? };
            let series = if churn { "continuous" } else { "none" };
            pair.add(series, variant, (report.per_second, report.writes.mean_ms));
            network.stop().await?;
        }
    }
    Ok(pair.figures())
}

/// The same with a machine for each replica, so that a joiner takes no core from the members. Both clusters change.
pub async fn e7_simulated() -> Result<Vec<Figure>> {
    let title = "E7: continuous joins and leaves at 70% of peak, a machine for each replica";
    let mut pair = Pair::new("e7-model", Source::Simulated, title, "variant");
    for variant in Variant::ALL {
        let scenario = Scenario::new(variant, [(Region::Us, 10), (Region::Us, 10)]);
        let (peak, _) = scenario.clone().run().await?.figures();
        let interval = Duration::try_from_secs_f64(2.0 * scenario.bundle_operations as f64 / (BELOW_PEAK * peak))?;
        let (paced, length) = (vec![(0, interval), (1, interval)], Length::Time(Duration::from_secs(4)));
        let scenario = Scenario { bundles: 0, paced, length, ..scenario };
        pair.add("none", variant, scenario.clone().run().await?.figures());
        let churning = Scenario { churn: true, ..scenario }.run().await?;
        progress(format_args!("{} joins and leaves", churning.reconfigurations));
        pair.add("continuous", variant, churning.figures());
    }
    Ok(pair.figures())
}

async fn churning(network: &Network, load: &Load) -> Result<Report> {
    let running = Cell::new(true);
    let bench = async {
        let report = network.bench(load).await;
        running.set(false);
        report
    };
    let changes = async {
        let mut changes = 0;
        while running.get() {
            network.scale("eu", 11 - changes % 2).await?;
            changes += 1;
        }
        Ok(changes)
    };
    let (report, changes) = tokio::try_join!(bench, changes)?;
    progress(format_args!("{changes} joins and leaves"));
    Ok(report)
}

pub async fn e8() -> Result<Vec<Figure>> {
    let mut pair = Pair::new("e8", Source::Simulated, "E8: continuous reconfiguration", "round trip, ms");
    let title = "E8: what continuous reconfiguration costs";
    let mut cost = Figure::new("e8-cost", Source::Simulated, title, "round trip, ms", "% of throughput without it");
    for variant in Variant::ALL {
        for round_trip in [52, 91, 142, 219] {
            let scenario = Scenario::new(variant, [(Region::Us, 10), (Region::Away(round_trip), 10)]);
            let quiet = Scenario { length: Length::Time(Duration::from_secs(9)), ..scenario };
            let churning = Scenario { churn: true, ..quiet.clone() }.run().await?.figures();
            pair.add(variant, round_trip, churning);
            cost.add(variant, round_trip, 100.0 * churning.0 / quiet.run().await?.figures().0);
        }
    }
    Ok(pair.figures().into_iter().chain([cost]).collect())
}
