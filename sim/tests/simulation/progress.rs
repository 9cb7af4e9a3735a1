//! Progress while a fault lasts.

use std::time::Duration;

use hamava_protocol::simulation::Fault;
use hamava_protocol::{Config, Version};
use hamava_sim::{Attack, Bounds, ClusterPlan, Plan, Property, Task, Violation, World};

use crate::script::*;

/// Founds the network with `attack` as the first leader of `eu`, and holds it to its bounds.
pub fn attacked(mut plan: Plan, attack: Attack) -> Result<World, Violation> {
    plan.clusters[0].attacks.push((0, attack));
    let bounds = Bounds::of(&plan);
    let mut world = found(Plan { encoded: false, bundle_lifetime: 1 << 16, ..plan })?;
    world.require(Some(bounds));
    Ok(world)
}

#[test]
fn a_leader_that_buries_a_client_behind_its_own_bundles_is_replaced() {
    for version in [Version::V1, Version::V2] {
        catches_in(2, Fault::WatchesOldestBundleOnly, Property::Timeliness, |seed| {
            let mut world = attacked(Plan { seed, version, ..one_cluster(4, engine_of(seed)) }, Attack::Flood(1000))?;
            world.run_for(seconds(1))?;
            write(&mut world, "eu", 1)
        });
    }
}

#[test]
fn a_replica_catches_up_under_load_though_a_peer_offers_rounds_and_gives_none() {
    catches_in(2, Fault::WaitsForSilentPeers, Property::Timeliness, |seed| {
        let eu = ClusterPlan::new("eu", 4, engine_of(seed)).with(3, Attack::StarveCatchUp);
        let plan = Plan { seed, config: Config::default(), encoded: false, ..Plan::new([eu]) };
        let (bounds, mut world) = (Bounds { catch_up: seconds(3), ..Bounds::of(&plan) }, found(plan)?);
        let (laggard, peer, writer) = (world.named("eu-2"), world.named("eu-1"), world.client("eu"));
        world.assign(writer, vec![Task::Bulk(1, 1 << 19); 400]);
        world.crash(laggard);
        world.run_for(seconds(3) / 2)?;
        world.restart(laggard)?;
        world.require(Some(bounds));
        let is_level = |world: &World| world.host(laggard).executed() >= world.host(peer).executed();
        require(world.run_at_most(bounds.catch_up, is_level)?, Property::Timeliness, "the laggard stays behind")
    });
}

#[test]
fn a_complaint_that_is_replayed_after_the_batch_has_arrived_deposes_nobody() {
    catches_in(2, Fault::StaleComplaintCounts, Property::Stability, |seed| {
        let mut world = attacked(Plan { seed, ..two_clusters(engine_of(seed)) }, Attack::ComplainLate)?;
        for _ in 0..3 {
            write(&mut world, "eu", 1)?;
            world.run_for(seconds(4))?;
        }
        assert!(world.counters().get("remote complaints received") > 0);
        Ok(())
    });
}

#[test]
fn a_cut_link_between_two_of_three_regions_makes_writes_less_than_three_times_slower() -> Verdict {
    let time_for_writes = |is_cut: bool| -> Result<Duration, Violation> {
        let clusters =
            ["eu", "us", "asia"].into_iter().zip(0..).map(|(name, n)| ClusterPlan::new(name, 4, engine_of(n)));
        let mut world = found(Plan { window: 8, encoded: false, ..Plan::new(clusters) })?;
        let (eu, us) = (world.members("eu"), world.members("us"));
        let joins = move |one, other| eu.contains(&one) && us.contains(&other);
        world.drop_if(move |packet| is_cut && (joins(packet.from, packet.to) || joins(packet.to, packet.from)));
        let mut began = Duration::ZERO;
        // The first writes give the replicas time to notice the cut.
        for count in [6, 15] {
            began = world.now();
            let writers = ["eu", "us", "asia"].map(|cluster| begin_writes(&mut world, cluster, count));
            world.run_until("all is written", |world| writers.iter().all(|writer| world.is_idle(*writer)))?;
        }
        Ok(world.now() - began)
    };
    let (whole, cut) = (time_for_writes(false)?, time_for_writes(true)?);
    assert!(cut < 3 * whole, "the writes take {cut:?}, and {whole:?} without the cut");
    Ok(())
}
