//! E4: throughput through failures, with two clusters of ten.

use std::time::Duration;

use anyhow::Result;

use super::timeline;
use crate::Method;
use crate::figure::{Figure, Source};
use crate::live::Network;
use crate::model::{Length, Scenario};
use crate::variant::{Region, Variant};

const CLUSTERS: &str = "us=10,eu=10";

pub async fn e4(method: Method) -> Result<Vec<Figure>> {
    let kill_follower = async |network: &Network, number: usize| {
        for cluster in ["us", "eu"] {
            network.by_rank(cluster).await?.iter().rev().skip(number).take(1).try_for_each(|last| last.kill())?;
        }
        anyhow::Ok(())
    };
    let kill_leader =
        async |network: &Network, _| network.by_rank("eu").await?.iter().take(1).try_for_each(|leader| leader.kill());
    let followers = ("e4-followers", "E4: three followers of each cluster crash");
    Ok(vec![
        timeline(followers, method, CLUSTERS, (8, &[2, 4, 6]), kill_follower).await?,
        timeline(("e4-leader", "E4: a leader crashes"), method, CLUSTERS, (7, &[2]), kill_leader).await?,
        withholding().await?,
    ])
}

/// No released replica can be told to misbehave, so here the model's wires drop what the leader sends abroad.
async fn withholding() -> Result<Figure> {
    let title = "E4: a leader withholds its batches from the other cluster";
    let mut figure = Figure::new("e4-withholding", Source::Simulated, title, "seconds", "writes/s");
    let start = Duration::from_secs(1);
    figure.marks.push(start.as_secs_f64());
    for variant in Variant::ALL {
        let scenario = Scenario::new(variant, [(Region::Us, 10), (Region::Us, 10)]);
        let scenario = Scenario { withholds_from: Some(start), length: Length::Time(5 * start), ..scenario };
        scenario.run().await?.timeline(start / 4).for_each(|(at, rate)| figure.add(variant, at, rate));
    }
    Ok(figure)
}
