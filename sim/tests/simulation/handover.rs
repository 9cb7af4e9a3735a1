//! A leader that stops or dies is replaced without a timeout, and no other member can bring that about.

use std::time::Duration;

use hamava_protocol::simulation::Fault;
use hamava_sim::{Attack, Plan, Property, Task, Violation, World};

use crate::script::*;

fn cluster(seed: u64, size: usize) -> Plan {
    let mut plan = Plan { seed, closes_links: true, ..one_cluster(size, engine_of(seed)) };
    plan.config.fast_path = true;
    plan
}

/// The time from `depart` until the cluster has a new leader and has executed a write that its members know of.
fn stall(plan: Plan, depart: impl Fn(&mut World) -> Verdict) -> Result<Duration, Violation> {
    let mut world = found(plan)?;
    let writer = world.client("eu");
    world.perform(writer, Task::Write)?;
    // After a pause, a client shows its bundle to every member.
    world.run_for(seconds(1) / 2)?;
    let began = world.now();
    depart(&mut world)?;
    world.perform(writer, Task::Write)?;
    assert!(world.counters().get("leader changes") > 0);
    Ok(world.now() - began)
}

#[test]
fn a_leader_that_resigns_stalls_writes_for_under_100_ms() -> Verdict {
    for seed in 0..8 {
        let stall = stall(cluster(seed, 4), |world| {
            let leader = world.named("eu-0");
            assert!(world.resign(leader) && !world.resign(world.named("eu-1")));
            world.run_until("it has a successor", |world| world.status(leader).leader != world.host(leader).key())?;
            world.kill(leader);
            Ok(())
        })?;
        assert!(stall < seconds(1) / 10, "{stall:?}");
    }
    Ok(())
}

#[test]
fn two_leaders_in_a_row_whose_links_closed_stall_writes_for_under_400_ms() -> Verdict {
    for seed in 0..8 {
        let stall = stall(cluster(seed, 7), |world| {
            ["eu-0", "eu-1"].into_iter().for_each(|name| world.kill(world.named(name)));
            Ok(())
        })?;
        assert!(stall < seconds(2) / 5, "{stall:?}");
    }
    Ok(())
}

/// Disks are slow enough for a round to count as late, while a follower feigns its departure.
fn a_follower_feigns_departure(seed: u64) -> Verdict {
    let mut plan = cluster(seed, 4);
    plan.clusters[0].attacks.push((2, Attack::FeignDeparture));
    let mut world = found(plan)?;
    world.hosts().into_iter().for_each(|host| world.set_sync_time(host, seconds(1) / 12));
    write(&mut world, "eu", 12)?;
    require(world.counters().get("leader changes") == 0, Property::Stability, "a correct leader was replaced")
}

#[test]
fn only_the_leader_can_resign() {
    catches_in(4, Fault::AnyMemberResigns, Property::Stability, a_follower_feigns_departure);
}

#[test]
fn only_the_links_of_the_leader_count_against_it() {
    catches_in(4, Fault::AnyLostLinkCounts, Property::Stability, a_follower_feigns_departure);
}
