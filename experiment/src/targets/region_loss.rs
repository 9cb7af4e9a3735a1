//! What the loss of a region costs, and what it costs to be ready for one, with the paper's delays.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tokio::time::{Instant, sleep_until};

use super::THREE_REGIONS;
use super::wan::farthest_ms;
use crate::figure::{Figure, Source};
use crate::live::{Etcd, Load, Network, Report};
use crate::variant::{Region, Variant};
use crate::{Method, progress};

/// The times of the loss, of the restart and of the end, after the warm-up.
const LOSS: Duration = Duration::from_secs(4);
const RESTART: Duration = Duration::from_secs(14);
const END: Duration = Duration::from_secs(30);
/// The resolution with which a stall is measured.
const STEP: Duration = Duration::from_millis(50);
/// How long a slow region is given to be suspended, before latency is measured.
const SETTLING: Duration = Duration::from_secs(10);

/// The region whose latency is measured, and the one that is slow or cut off from it.
const NEAR: Region = Region::Us;
const FAR: Region = Region::Asia;

struct Figures {
    timeline: Figure,
    stalls: Figure,
    lone: Figure,
    throughput: Figure,
    latency: Figure,
}

pub async fn run(method: Method) -> Result<Vec<Figure>> {
    let figure = |kind: &str, title, x, y| Figure::new(&format!("region-loss-{kind}"), Source::Measured, title, x, y);
    let mut figures = Figures {
        timeline: figure("timeline", "One region of three is lost, and returns", "seconds", "writes/s"),
        stalls: figure("stalls", "The longest time without a write", "phase", "seconds"),
        lone: figure("lone-write", "A lone write, all regions healthy", "setting", "round trips"),
        throughput: figure("throughput", "Throughput, all regions healthy", "setting", "writes/s"),
        latency: figure("latency", "A slow region, and a cut link", "fault", "mean write latency, ms"),
    };
    figures.timeline.marks = vec![LOSS.as_secs_f64(), RESTART.as_secs_f64()];
    for _ in 0..method.runs {
        let lost = lose_etcd_leader(&mut figures).await.context("etcd")?;
        lose_cluster(lost, &mut figures).await.context("Hamava")?;
        for survive in [0, 1] {
            let network = Network::surviving(survive, THREE_REGIONS, Variant::DEFAULT, true).await?;
            healthy(&network, survive, method, &mut figures).await?;
            if survive > 0 {
                impaired(&network, method, &mut figures.latency).await?;
            }
            network.stop().await?;
        }
    }
    let Figures { timeline, stalls, lone, throughput, latency } = figures;
    Ok(vec![timeline, stalls, lone, throughput, latency])
}

/// Returns the region that had the leader.
async fn lose_etcd_leader(figures: &mut Figures) -> Result<Region> {
    let mut etcd = Etcd::start(true).await?;
    let (leader, mut endpoints) = (etcd.leader().await?, etcd.endpoints().to_vec());
    let lost = endpoints.iter().position(|endpoint| *endpoint == leader).context("the leader is no member")?;
    endpoints.remove(lost);
    let outage = async |start: Instant| {
        sleep_until(start + LOSS).await;
        etcd.kill(lost).await?;
        sleep_until(start + RESTART).await;
        etcd.restart(lost).await
    };
    measure_outage("etcd", &endpoints, outage, figures).await?;
    etcd.stop().await?;
    Ok(Region::PAPER[lost])
}

async fn lose_cluster(lost: Region, figures: &mut Figures) -> Result<()> {
    progress(format_args!("etcd's leader was in {0}, so Hamava loses {0} too", lost.name()));
    let network = Network::surviving(1, THREE_REGIONS, Variant::DEFAULT, true).await?;
    let survivors = Region::PAPER.into_iter().filter(|region| *region != lost);
    let endpoints = survivors.map(|region| Ok(network.cluster(region.name())?.etcd)).collect::<Result<Vec<_>>>()?;
    let outage = async |start: Instant| {
        sleep_until(start + LOSS).await;
        network.kill(lost.name())?;
        sleep_until(start + RESTART).await;
        network.restart(lost.name()).await?;
        network.all_active().await
    };
    measure_outage("Hamava", &endpoints, outage, figures).await?;
    network.stop().await
}

/// Writes to `endpoints` while `outage` runs. That gets the end of the warm-up, and returns once the region is back.
async fn measure_outage(
    store: &str,
    endpoints: &[String],
    outage: impl AsyncFnOnce(Instant) -> Result<()>,
    figures: &mut Figures,
) -> Result<()> {
    // etcd holds a write that went to a dead leader for longer than an election takes. A closed loop would count that
    // as a stall, so the rate is fixed, and there are callers to spare.
    let load = Load { rate: Some(200.0), step: STEP, may_fail: true, ..Load::writes(2000, END) };
    let start = Instant::now() + load.warmup;
    let (report, back) =
        tokio::try_join!(load.through_etcd(endpoints), async { outage(start).await.map(|()| start.elapsed()) })?;
    let seconds = back.saturating_sub(RESTART).as_secs_f64();
    ensure!(back + Duration::from_secs(2) < END, "the region took {seconds:.1} s to return, which outlasts the load");
    progress(format_args!("{store}: {} writes failed, and the return took {seconds:.1} s", report.failed()));

    report.timeline().for_each(|(at, rate)| figures.timeline.add(store, at, rate));
    let phases = [("before the loss", LOSS), ("after the loss", RESTART), ("at the return", END)];
    let mut from = Duration::ZERO;
    for (phase, until) in phases {
        let stalls = report.regions.iter().flat_map(Report::stalls);
        // By its end, since the load's clock starts a little after ours, and so may see a stall begin before its cause.
        let longest = stalls.filter(|stall| stall.end > from && stall.end <= until).map(|it| it.end - it.start).max();
        figures.stalls.add(store, phase, longest.unwrap_or_default().as_secs_f64());
        from = until;
    }
    Ok(())
}

async fn healthy(network: &Network, survive: u8, method: Method, figures: &mut Figures) -> Result<()> {
    let setting = format!("survive {survive}");
    let lone = Load { rate: Some(1.0), warmup: Duration::from_secs(1), ..Load::writes(1, method.duration) };
    let round_trips = network.bench_in(NEAR.name(), &lone).await?.writes.p50_ms / farthest_ms(NEAR);
    let per_second = network.bench(&Load::writes(1000, method.duration)).await?.per_second;
    progress(format_args!("{setting}: a lone write takes {round_trips:.2} round trips; {per_second:.0} writes/s"));
    figures.lone.add(format_args!("median in {}", NEAR.name()), &setting, round_trips);
    figures.throughput.add("1,000 callers in each region", &setting, per_second);
    Ok(())
}

async fn impaired(network: &Network, method: Method, figure: &mut Figure) -> Result<()> {
    let (near, far) = (NEAR.name(), FAR.name());
    let load = Load { rate: Some(100.0), ..Load::writes(1000, method.duration) };
    let mut measure = async |fault: &str, warmup: Duration| {
        let mean_ms = network.bench_in(near, &Load { warmup, ..load.clone() }).await?.writes.mean_ms;
        progress(format_args!("{fault}: {mean_ms:.0} ms, suspended: [{}]", network.suspended(near).await?.join(", ")));
        figure.add(format_args!("100 writes/s in {near}"), fault, mean_ms);
        anyhow::Ok(())
    };
    network.all_active().await?;
    measure("none", load.warmup).await?;

    network.control(&["cut", near, far]).await?;
    measure(&format!("{near} to {far} cut"), 2 * load.warmup).await?;
    network.control(&["mend"]).await?;
    network.all_active().await?;

    let fault = format!("{far} runs 10% of the time");
    tokio::select! {
        measured = measure(&fault, SETTLING) => measured,
        failed = network.throttle(far, Duration::from_millis(100), Duration::from_millis(900)) => failed,
    }
}
