//! The real protocol code on virtual time, with a price for each thing that it does.
//!
//! Each replica has a machine of two cores, as in the paper: one for the node, and one for its links. The load is
//! writes of 1 KiB, in a closed loop or at a pace; reads take no part in rounds, and are left out. Values exist only
//! as a price, so that 96 replicas fit one thread. Nothing is random, so one run is all runs.

mod authority;
mod client;
mod costs;
mod machine;
mod storage;
mod world;

use std::time::Duration;

use anyhow::{Context, Result};

use crate::variant::{Region, Variant};

/// When a run ends.
#[derive(Clone, Copy, Debug)]
pub enum Length {
    /// After so many rounds, of which the first third warms up.
    Rounds(u64),
    /// After this time, of which the first third warms up.
    Time(Duration),
}

#[derive(Clone, Debug)]
pub struct Scenario {
    /// The region of each replica of each cluster. A cluster's callers are where its first replica is.
    pub clusters: Vec<Vec<Region>>,
    pub variant: Variant,
    /// How many bundles are in flight, spread evenly over the clusters.
    pub bundles: usize,
    /// Each of these clusters also gets a bundle at this interval, however long the earlier ones take.
    pub paced: Vec<(usize, Duration)>,
    /// The writes in each, one for each caller.
    pub bundle_operations: usize,
    /// If all replicas and callers share one machine, as real processes do under `hamava dev`: its number of cores.
    pub shared: Option<u32>,
    /// Whether a replica keeps joining and leaving each cluster.
    pub churn: bool,
    pub reconfigures_beside: bool,
    /// From when the first cluster's first leader sends other clusters nothing.
    pub withholds_from: Option<Duration>,
    pub length: Length,
}

impl Scenario {
    /// Clusters that each lie in one region, under 2,400 callers.
    pub fn new(variant: Variant, clusters: impl IntoIterator<Item = (Region, usize)>) -> Self {
        Self {
            clusters: clusters.into_iter().map(|(region, size)| vec![region; size]).collect(),
            variant,
            bundles: 24,
            paced: Vec::new(),
            bundle_operations: 100,
            shared: None,
            churn: false,
            reconfigures_beside: true,
            withholds_from: None,
            length: Length::Rounds(72),
        }
    }

    pub async fn run(self) -> Result<Outcome> {
        // Its own thread has its own meter, and does not keep the program from ending.
        let (sender, outcome) = tokio::sync::oneshot::channel();
        std::thread::spawn(move || drop(sender.send(world::World::new(self).and_then(world::World::run))));
        outcome.await?
    }
}

/// One acknowledged bundle.
#[derive(Clone, Copy, Debug)]
struct Completion {
    cluster: usize,
    at: Duration,
    latency: Duration,
}

#[derive(Debug, Default)]
pub struct Outcome {
    completions: Vec<Completion>,
    bundle_operations: usize,
    /// When the warm-up ended, and when the run did.
    span: (Duration, Duration),
    /// How often a cluster's members changed.
    pub reconfigurations: usize,
}

impl Outcome {
    /// Writes a second, and their mean latency in milliseconds.
    pub fn figures(&self) -> (f64, f64) {
        let measured = || self.completions.iter().filter(|done| done.at >= self.span.0);
        let count = measured().count() as f64;
        let latency: Duration = measured().map(|done| done.latency).sum();
        let per_second = count * self.bundle_operations as f64 / (self.span.1 - self.span.0).as_secs_f64();
        (per_second, latency.as_secs_f64() * 1000.0 / count)
    }

    /// The median latency of one cluster's writes, in milliseconds.
    pub fn median_ms(&self, cluster: usize) -> Result<f64> {
        let measured = self.completions.iter().filter(|done| done.at >= self.span.0 && done.cluster == cluster);
        let mut latencies: Vec<Duration> = measured.map(|done| done.latency).collect();
        latencies.sort_unstable();
        Ok(latencies.get(latencies.len() / 2).context("no simulated write was acknowledged")?.as_secs_f64() * 1000.0)
    }

    /// Writes a second in each `step`, by the second at which it begins.
    pub fn timeline(&self, step: Duration) -> impl Iterator<Item = (f64, f64)> {
        (0..self.span.1.div_duration_f64(step) as u32).map(move |index| {
            let span = step * index..step * (index + 1);
            let writes =
                self.completions.iter().filter(|done| span.contains(&done.at)).count() * self.bundle_operations;
            (span.start.as_secs_f64(), writes as f64 / step.as_secs_f64())
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn two_regions(variant: Variant) -> Scenario {
        Scenario::new(variant, [(Region::Us, 4), (Region::Away(200), 4)])
    }

    #[tokio::test]
    async fn lock_step_carries_one_batch_of_each_cluster_in_a_one_way_delay() {
        let (per_second, mean_ms) = two_regions(Variant::ALL[0]).run().await.unwrap().figures();
        let ceiling = 2.0 * 100.0 / 0.1;
        assert!((0.85 * ceiling..=1.02 * ceiling).contains(&per_second), "{per_second}");
        let callers = per_second * mean_ms / 1000.0;
        assert!((2200.0..2600.0).contains(&callers), "Little's law gives {callers} callers");
    }

    #[tokio::test]
    async fn a_lone_write_takes_a_round_trip_and_one_among_many_takes_less() {
        let median = async |paced| {
            let length = Length::Time(Duration::from_secs(3));
            let scenario =
                Scenario { bundles: 0, bundle_operations: 1, paced, length, ..two_regions(Variant::DEFAULT) };
            scenario.run().await.unwrap().median_ms(0).unwrap()
        };
        let (rarely, often) = (Duration::from_secs(1), Duration::from_millis(20));
        let (lone, busy) = (median(vec![(0, rarely)]).await, median(vec![(0, often), (1, often)]).await);
        assert!((200.0..230.0).contains(&lone) && (100.0..160.0).contains(&busy), "{lone} ms and {busy} ms");
    }

    #[tokio::test]
    async fn replicas_keep_joining_and_leaving() {
        let outcome =
            Scenario { churn: true, length: Length::Time(Duration::from_secs(6)), ..two_regions(Variant::DEFAULT) };
        assert!(outcome.run().await.unwrap().reconfigurations >= 8);
    }

    #[tokio::test]
    async fn a_withholding_leader_stops_writes_until_it_is_replaced() {
        let second = Duration::from_secs(1);
        let scenario =
            Scenario { withholds_from: Some(second), length: Length::Time(6 * second), ..two_regions(Variant::ALL[0]) };
        let rates: Vec<f64> = scenario.run().await.unwrap().timeline(second).map(|(_, rate)| rate).collect();
        assert!(rates[0] > 0.0 && rates[2] == 0.0 && rates[5] > 0.0, "{rates:?}");
    }
}
