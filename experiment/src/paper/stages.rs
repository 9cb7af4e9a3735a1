//! E2: where a request's time goes, with three clusters of four in one, two and three regions.

use anyhow::Result;

use crate::figure::{Figure, Source};
use crate::live::{Load, Network};
use crate::variant::Variant;
use crate::{Method, progress};

const PLACES: [(&str, &str); 3] = [
    ("1 region", "asia=4,asia-b=4,asia-c=4"),
    ("2 regions", "asia=4,asia-b=4,eu=4"),
    ("3 regions", "asia=4,eu=4,us=4"),
];
const STAGES: [(&str, &str); 3] =
    [("local ordering", "ordering"), ("inter-cluster broadcast", "inter_cluster"), ("execution", "execution")];

pub async fn e2(method: Method) -> Result<Vec<Figure>> {
    // The paper's mix, with its immediate reads, and few enough callers that nothing queues for a core.
    let load = Load { read_percent: 85, rate: Some(600.0), ..Load::writes(200, method.duration) };
    let load = Load { flags: vec!["--local-reads".into(), "--keys=100".into()], ..load };
    let mut figures = Vec::new();
    for variant in Variant::ALL {
        let title = format!("E2: latency by stage in Asia, {variant}");
        let mut figure = Figure::new(&format!("e2-{}", variant.slug()), Source::Measured, &title, "place", "mean, ms");
        for (run, (place, clusters)) in (1..=method.runs).flat_map(|run| PLACES.map(|place| (run, place))) {
            let network = Network::start(clusters, variant, true).await?;
            let report = network.bench(&load).await?;
            progress(format_args!("{variant}, {place}, run {run}: a write takes {:.1} ms", report.writes.mean_ms));
            for leader in network.by_rank("asia").await?.iter().take(1) {
                for (name, stage) in STAGES {
                    let label = format!("stage=\"{stage}\"");
                    let sum = leader.metric("hamava_stage_duration_seconds_sum", &label).await?;
                    let count = leader.metric("hamava_stage_duration_seconds_count", &label).await?;
                    figure.add(name, place, 1000.0 * sum / count);
                }
            }
            figure.add("whole write, all regions", place, report.writes.mean_ms);
            figure.add("local read, all regions", place, report.reads.mean_ms);
            network.stop().await?;
        }
        figures.push(figure);
    }
    Ok(figures)
}
