//! What more data costs: in throughput, and in the time that a joiner takes.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use crate::figure::{Figure, Source};
use crate::live::{Load, Network, copy_over_tls};
use crate::variant::Variant;
use crate::{Method, progress};

/// Writes a second while a replica joins.
const BACKGROUND: f64 = 2000.0;

pub async fn run(method: Method) -> Result<Vec<Figure>> {
    let title = "Four replicas, with keys chosen uniformly";
    let mut throughput = Figure::new("data-throughput", Source::Measured, title, "data", "requests/s");
    let (small, large) = (Filled::start("100 MiB", 100 << 10).await?, Filled::start("1 GiB", 1 << 20).await?);
    for (run, filled) in (1..=method.runs).flat_map(|run| [(run, &small), (run, &large)]) {
        for (mix, read_percent) in [("writes", 0), ("85% linearizable reads", 85)] {
            let per_second =
                filled.network.bench(&Load { read_percent, ..filled.load(method.duration) }).await?.per_second;
            progress(format_args!("{}, {mix}, run {run}: {per_second:.0} a second", filled.name));
            throughput.add(mix, filled.name, per_second);
        }
    }
    small.network.stop().await?;

    let title = "Moving 1 GiB under 2,000 writes/s";
    let mut catch_up = Figure::new("data-catch-up", Source::Measured, title, "way", "seconds");
    let load = Load { rate: Some(BACKGROUND), ..large.load(Duration::from_secs(3600)) };
    tokio::select! {
        moved = moves(&large.network, method, &mut catch_up) => moved?,
        report = large.network.bench(&load) => anyhow::bail!("the load ended before the joins: {:?}", report.err()),
    }
    large.network.stop().await?;
    Ok(vec![throughput, catch_up])
}

async fn moves(network: &Network, method: Method, figure: &mut Figure) -> Result<()> {
    for run in 1..=method.runs {
        let replica = network.cluster("eu")?.replicas.pop().context("a cluster has no replica")?;
        let copy = copy_over_tls(&replica.data_dir).await?.as_secs_f64();
        let start = Instant::now();
        network.scale("eu", 5).await?;
        let join = start.elapsed().as_secs_f64();
        progress(format_args!("run {run}: a copy takes {copy:.1} s, and a join {join:.1} s"));
        figure.add("time", "copying a replica's files", copy);
        figure.add("time", "a join", join);
        network.scale("eu", 4).await?;
    }
    Ok(())
}

struct Filled {
    name: &'static str,
    keys: u64,
    network: Network,
}

impl Filled {
    async fn start(name: &'static str, keys: u64) -> Result<Self> {
        progress(format_args!("writing {name}"));
        let network = Network::start("eu=4", Variant::DEFAULT, false).await?;
        // A load with reads writes each key first.
        let fill = Load {
            read_percent: 100,
            flags: vec![format!("--keys={keys}")],
            ..Load::writes(1, Duration::from_secs(1))
        };
        network.bench(&fill).await?;
        Ok(Self { name, keys, network })
    }

    fn load(&self, duration: Duration) -> Load {
        let flags = vec![format!("--keys={}", self.keys), "--distribution=uniform".into(), "--no-load".into()];
        Load { flags, ..Load::writes(1000, duration) }
    }
}
