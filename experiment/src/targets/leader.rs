//! How long writes stall when the leader of one cluster is restarted or killed, beside etcd.

use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::{ONE_REGION, Store};
use crate::figure::{Figure, Source};
use crate::live::{Etcd, Load, Network, usage};
use crate::variant::Variant;
use crate::{Method, progress};

/// The times of the signal and of the end, after the warm-up.
const SIGNAL: Duration = Duration::from_secs(2);
const END: Duration = Duration::from_secs(12);
/// One write is due in each step. A stall is counted in whole steps without a write.
const STEP: Duration = Duration::from_millis(2);
/// etcd holds a write that went to a dead leader for longer than an election takes, so there are callers to spare.
const CALLERS: usize = 4000;
/// The end of the load, by which all must be over.
const MARGIN: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Fault {
    /// SIGTERM, and a start as soon as the process has ended.
    Restart,
    /// SIGKILL, and no start.
    Kill,
}

/// The longest stalls before the signal and after it.
struct Stalls {
    before: Duration,
    after: Duration,
    failed: u64,
}

pub async fn run(method: Method) -> Result<Vec<Figure>> {
    let title = "The longest time without a write, at 500 writes/s";
    let mut figure = Figure::new("leader", Source::Measured, title, "the leader", "ms");
    for run in 1..=method.runs {
        for (name, fault) in [("is restarted", Fault::Restart), ("is killed", Fault::Kill)] {
            for store in Store::BOTH {
                let stalls = if store == Store::Etcd { etcd(fault).await } else { hamava(fault).await };
                let store = store.name();
                let Stalls { before, after, failed } = stalls.with_context(|| format!("{store}'s leader {name}"))?;
                let [before, after] = [before, after].map(|stall| stall.as_secs_f64() * 1000.0);
                progress(format_args!("{store}'s leader {name}, run {run}: {after:.0} ms, and {failed} writes failed"));
                figure.add(store, "is healthy", before);
                figure.add(store, name, after);
            }
        }
    }
    Ok(vec![figure])
}

/// The callers are at a follower, which outlives the leader as a gateway does.
async fn etcd(fault: Fault) -> Result<Stalls> {
    let mut etcd = Etcd::start(false).await?;
    let (leader, endpoints) = (etcd.leader().await?, etcd.endpoints().to_vec());
    let member = endpoints.iter().position(|endpoint| *endpoint == leader).context("the leader is no member")?;
    let follower = endpoints[(member + 1) % endpoints.len()].clone();
    let stalls = measure(follower, async || {
        ensure!(etcd.leader().await? == leader, "the leader changed before the signal");
        if fault == Fault::Kill {
            return etcd.kill(member).await;
        }
        etcd.terminate(member).await?;
        etcd.restart(member).await
    })
    .await?;
    etcd.stop().await.map(|()| stalls)
}

async fn hamava(fault: Fault) -> Result<Stalls> {
    let network = Network::start(ONE_REGION, Variant::DEFAULT, false).await?;
    let stalls = measure(network.cluster("eu")?.etcd, async || {
        let replicas = network.by_rank("eu").await?;
        let leader = replicas.first().context("a cluster has no replica")?;
        if fault == Fault::Kill {
            return leader.kill();
        }
        leader.terminate().await?;
        network.control(&["start", &leader.name]).await
    })
    .await?;
    network.stop().await.map(|()| stalls)
}

async fn measure(endpoint: String, fault: impl AsyncFnOnce() -> Result<()>) -> Result<Stalls> {
    let rate = Some(1.0 / STEP.as_secs_f64());
    let (load, endpoints) = (Load { rate, step: STEP, may_fail: true, ..Load::writes(CALLERS, END) }, [endpoint]);
    let timed = async {
        tokio::time::sleep(load.warmup + SIGNAL).await;
        let begun = usage::now();
        fault().await.map(|()| [begun, usage::now()])
    };
    let (report, times) = tokio::try_join!(load.through_etcd(&endpoints), timed)?;
    let [begun, done] = times.map(|time| Duration::try_from_secs_f64(time - report.measured_from).unwrap_or_default());
    ensure!(!begun.is_zero(), "the load began only after the signal");
    ensure!(done < END - MARGIN, "it took {:.1?}, which outlasts the load", done.saturating_sub(begun));
    ensure!(!report.stalls().any(|it| it.start < END - MARGIN && it.end >= END), "writes did not resume");
    let longest = |after: bool| {
        report.stalls().filter(|it| (it.end > begun) == after).map(|it| it.end - it.start).max().unwrap_or_default()
    };
    Ok(Stalls { before: longest(false), after: longest(true), failed: report.failed() })
}
