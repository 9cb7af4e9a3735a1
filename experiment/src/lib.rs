//! `hamava experiment`: the paper's experiments, and the comparisons with etcd and CometBFT.
//! `docs/concepts/performance.md` has the results.
//!
//! A figure is either measured on real processes (`live`) or simulated by running the real protocol code under a
//! model of CPU time and bandwidth (`model`), and says which.
//!
//! This crate is internal to the workspace.

mod calibration;
mod figure;
mod live;
mod model;
mod paper;
mod plot;
mod targets;
mod variant;

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use clap::ValueEnum;

use crate::figure::Figure;

/// The flags of `hamava experiment`.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// The experiments to run
    #[arg(value_enum, required = true)]
    experiments: Vec<Experiment>,
    /// Where to write a CSV file and an SVG plot for each figure
    #[arg(long, value_name = "DIR", default_value = "hamava-results")]
    output_dir: PathBuf,
    /// How often each measured figure is taken; the median is plotted, with the range [default: 5, and 1 for region-loss and soak]
    #[arg(long, value_name = "N")]
    runs: Option<NonZeroUsize>,
    /// For how many seconds each run is measured [default: 5, 10 for etcd, and 900 for soak]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..=3600))]
    seconds: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum Experiment {
    /// Each of the others but soak, which runs only if it is named
    All,
    /// 96 replicas in 2 to 12 clusters, in one region (simulated)
    E0,
    /// The same in three regions (simulated)
    E1,
    /// Latency by stage (measured)
    E2,
    /// Clusters of different sizes (simulated)
    E3,
    /// Throughput through crashes (measured) and a withholding leader (simulated)
    E4,
    /// Throughput through joins and leaves (measured); reconfiguration beside ordering or inside it (simulated)
    E5,
    /// Against GeoBFT's design (simulated)
    E6,
    /// Continuous reconfiguration (measured)
    E7,
    /// The same with a machine for each replica (simulated)
    E7Model,
    /// Continuous reconfiguration as the round trip grows (simulated)
    E8,
    /// The model's error against real processes
    Calibration,
    /// Against etcd with 1 to 1,000 callers, through the etcd API; needs etcd on PATH, and adds cometbft if it is there
    Etcd,
    /// Against etcd with the paper's delays, under 1,000 callers and under one; needs etcd on PATH
    EtcdWan,
    /// Against etcd, with go-ycsb as the load; needs both on PATH
    Ycsb,
    /// Throughput and latency with the paper's delays
    Wan,
    /// The same latencies with a machine for each replica (simulated)
    WanModel,
    /// The throughput of four replicas on 2 cores and on 8 (simulated)
    Cores,
    /// Throughput with 100 MiB and 1 GiB of data, and a joiner's catch-up
    Data,
    /// A region that is lost, slow or cut off, with the paper's delays; needs etcd on PATH
    RegionLoss,
    /// The longest stall of writes when the leader is restarted or killed; needs etcd on PATH
    Leader,
    /// Throughput, p99, memory and disk through 15 minutes of overwrites and deletes; not a part of all
    Soak,
}

/// How measured figures are taken.
#[derive(Clone, Copy, Debug)]
struct Method {
    runs: usize,
    duration: Duration,
}

/// Runs the experiments, and writes each figure as soon as it is done. Dropping the future stops their processes.
pub async fn run(args: Args) -> Result<()> {
    let chosen = Experiment::expand(&args.experiments);
    // A missing program should not end a run hours after its start.
    chosen.iter().flat_map(|experiment| experiment.programs()).try_for_each(|program| live::require(program))?;
    let directory = &args.output_dir;
    std::fs::create_dir_all(directory).with_context(|| format!("--output-dir {}", directory.display()))?;
    for experiment in chosen {
        let runs = args.runs.map_or(experiment.default_runs(), NonZeroUsize::get);
        let duration = Duration::from_secs(args.seconds.unwrap_or(experiment.default_seconds()));
        let (method, start) = (Method { runs, duration }, Instant::now());
        for figure in experiment.figures(method).await.with_context(|| format!("experiment {experiment:?}"))? {
            figure.write(directory)?;
            println!("{figure}");
        }
        if experiment != Experiment::All {
            progress(format_args!("{experiment:?} took {} s", start.elapsed().as_secs()));
        }
    }
    Ok(())
}

impl Experiment {
    /// The experiments to run when these are named.
    fn expand(named: &[Self]) -> Vec<Self> {
        if !named.contains(&Self::All) {
            return named.to_vec();
        }
        Self::value_variants().iter().copied().filter(|it| *it != Self::Soak || named.contains(it)).collect()
    }

    fn default_runs(self) -> usize {
        if matches!(self, Self::RegionLoss | Self::Soak) { 1 } else { 5 }
    }

    fn default_seconds(self) -> u64 {
        match self {
            Self::Etcd => 10,
            Self::Soak => 15 * 60,
            _ => 5,
        }
    }

    fn programs(self) -> &'static [&'static str] {
        match self {
            Self::Etcd | Self::EtcdWan | Self::RegionLoss | Self::Leader => &["etcd"],
            Self::Ycsb => &["etcd", "go-ycsb"],
            _ => &[],
        }
    }

    async fn figures(self, method: Method) -> Result<Vec<Figure>> {
        match self {
            Self::All => Ok(Vec::new()),
            Self::E0 => paper::clustering::e0().await,
            Self::E1 => paper::clustering::e1().await,
            Self::E2 => paper::stages::e2(method).await,
            Self::E3 => paper::clustering::e3().await,
            Self::E4 => paper::failures::e4(method).await,
            Self::E5 => paper::reconfiguration::e5(method).await,
            Self::E6 => paper::clustering::e6().await,
            Self::E7 => paper::reconfiguration::e7(method).await,
            Self::E7Model => paper::reconfiguration::e7_simulated().await,
            Self::E8 => paper::reconfiguration::e8().await,
            Self::Calibration => calibration::run(method).await,
            Self::Etcd => targets::etcd::nearby(method).await,
            Self::EtcdWan => targets::etcd::far(method).await,
            Self::Ycsb => targets::ycsb::run(method).await,
            Self::Wan => targets::wan::run(method).await,
            Self::WanModel => targets::wan::simulated().await,
            Self::Cores => targets::cores::simulated().await,
            Self::Data => targets::data::run(method).await,
            Self::RegionLoss => targets::region_loss::run(method).await,
            Self::Leader => targets::leader::run(method).await,
            Self::Soak => targets::soak::run(method).await,
        }
    }
}

fn progress(line: std::fmt::Arguments) {
    eprintln!("  {line}");
}

#[cfg(test)]
mod tests {
    use super::Experiment::{self, All, Leader, Soak};

    #[test]
    fn the_soak_runs_only_if_it_is_named() {
        let all = Experiment::expand(&[All]);
        assert!(all.contains(&Leader) && !all.contains(&Soak));
        assert_eq!(Experiment::expand(&[Soak, All]), [all, vec![Soak]].concat());
    }
}
