//! All keys of `asia` are the adversary's. `forks.rs` has the scripts in which it forks.

use hamava_kv::{Command, Lease};
use hamava_protocol::Version;
use hamava_protocol::simulation::Fault;
use hamava_sim::{HostId, Plan, Plot, Property, Task, Violation, World};

use crate::era_script::*;
use crate::script::*;

pub const SEEDS: u64 = 4;

/// An idle network that has run a round.
pub fn idle(plan: Plan, has_eras: bool) -> Result<World, Violation> {
    let mut world = if has_eras { in_first_era(plan)? } else { found(plan)? };
    write(&mut world, "eu", 1)?;
    world.run_for(seconds(1))?;
    Ok(world)
}

pub fn correct(world: &World) -> Vec<HostId> {
    world.hosts().into_iter().filter(|host| world.host(*host).is_correct()).collect()
}

fn forges_a_write(seed: u64, has_eras: bool) -> Result<World, Violation> {
    let mut world = idle(three_regions(seed), has_eras)?;
    world.capture("asia", Plot::ForgeBundles)?;
    begin_writes(&mut world, "asia", 1);
    world.run_for(seconds(5))?;
    assert!(world.counters().get("Byzantine messages rejected") > 0);
    Ok(world)
}

#[test]
fn a_certified_batch_with_a_forged_write_never_executes() {
    catches_in(SEEDS, Fault::ForeignBundlesUnchecked, Property::Validity, |seed| forges_a_write(seed, false).map(drop));
}

#[test]
fn with_eras_the_others_go_on_without_a_cluster_that_forges_writes() {
    catches_in(SEEDS, Fault::ForeignBundlesUnchecked, Property::Validity, |seed| {
        let mut world = forges_a_write(seed, true)?;
        ["eu", "us"].into_iter().try_for_each(|cluster| write_within(&mut world, 20, cluster))?;
        assert!(world.counters().get("eras: with a suspended cluster") > 0);
        Ok(())
    });
}

fn keeps_states(world: &mut World, span: u64) -> Verdict {
    let hosts = correct(world);
    let has_none = |world: &World| hosts.iter().any(|host| world.status(*host).executed.is_none());
    require(!world.run_at_most(seconds(span), has_none)?, Property::Durability, "a replica gave up its state")
}

#[test]
fn nobody_takes_the_snapshot_of_a_cluster_that_claims_to_be_far_ahead() {
    catches_in(SEEDS, Fault::OneClusterGivesState, Property::Durability, |seed| {
        for has_eras in [false, true] {
            let mut world = idle(three_regions(seed), has_eras)?;
            world.capture("asia", Plot::FalseSnapshot)?;
            keeps_states(&mut world, 6)?;
            write_within(&mut world, 10, "eu")?;
        }
        Ok(())
    });
}

#[test]
fn a_cluster_that_restarts_and_hears_the_false_claim_first_keeps_its_state() -> Verdict {
    (0..SEEDS).try_for_each(|seed| {
        let mut world = idle(three_regions(seed), true)?;
        world.capture("asia", Plot::FalseSnapshot)?;
        world.crash_region("eu");
        let cut = world.cut_link("eu", "us");
        restart_region(&mut world, "eu")?;
        keeps_states(&mut world, 2)?;
        world.lift(cut);
        keeps_states(&mut world, 5)?;
        write_within(&mut world, 10, "eu")
    })
}

fn reports_a_lease_early(plan: Plan, has_eras: bool) -> Verdict {
    const ID: i64 = 0x1ea5e;
    let mut world = idle(plan, has_eras)?;
    let holder = world.client("eu");
    world.perform(holder, Task::Command(Command::Grant(Lease { id: ID, ttl: 10 })))?;
    world.capture("asia", Plot::ExpireLease(ID))?;
    within(&mut world, 20, "the lease ends", |world| !world.has_lease(ID))
}

#[test]
fn one_cluster_ends_no_lease_early_from_version_2() -> Verdict {
    (0..SEEDS).try_for_each(|seed| reports_a_lease_early(three_regions(seed), seed >= SEEDS / 2))?;
    let first = reports_a_lease_early(Plan { version: Version::V1, ..three_regions(0) }, false);
    assert_eq!(first.map_err(|violation| violation.property), Err(Property::Leases));
    Ok(())
}
