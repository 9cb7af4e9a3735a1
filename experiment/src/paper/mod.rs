//! The paper's experiments, E0 to E8.

pub mod clustering;
pub mod failures;
pub mod reconfiguration;
pub mod stages;

use std::time::Duration;

use anyhow::Result;

use crate::figure::{Figure, Source};
use crate::live::{Load, Network};
use crate::variant::Variant;
use crate::{Method, progress};

/// Measures throughput over `seconds` on each variant of `clusters`, while `script` acts at each of `marks`.
/// The script gets the number of the mark.
async fn timeline(
    (name, title): (&str, &str),
    method: Method,
    clusters: &str,
    (seconds, marks): (u64, &[u64]),
    script: impl AsyncFn(&Network, usize) -> Result<()>,
) -> Result<Figure> {
    let mut figure = Figure::new(name, Source::Measured, title, "seconds", "writes/s");
    figure.marks = marks.iter().map(|mark| *mark as f64).collect();
    for (run, variant) in (1..=method.runs).flat_map(|run| Variant::ALL.map(|variant| (run, variant))) {
        let network = Network::start(clusters, variant, false).await?;
        let load = Load::writes(400, Duration::from_secs(seconds));
        let start = tokio::time::Instant::now() + load.warmup;
        let acts = async {
            for (number, mark) in marks.iter().enumerate() {
                tokio::time::sleep_until(start + Duration::from_secs(*mark)).await;
                script(&network, number).await?;
            }
            anyhow::Ok(())
        };
        let (report, ()) = tokio::try_join!(network.bench(&load), acts)?;
        progress(format_args!("{name}, {variant}, run {run}: {:.0} writes/s", report.per_second));
        report.timeline().for_each(|(at, rate)| figure.add(variant, at, rate));
        network.stop().await?;
    }
    Ok(figure)
}
