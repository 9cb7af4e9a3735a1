//! Whole clusters are lost, frozen, slowed and cut off, in a network that is to survive some of them.

use std::time::Duration;

use hamava_protocol::Version;

use crate::check::{Violation, ensure};
use crate::nemesis::regional_storm;
use crate::{Attack, ClusterPlan, Plan, SimRng, Task, World};

const NAMES: [&str; 5] = ["eu", "us", "asia", "africa", "oceania"];
/// After a storm, timeouts may have grown, and liars may lead in turn in every cluster.
const RECOVERY: Duration = Duration::from_secs(90);

pub(super) fn plan(rng: &mut SimRng) -> Plan {
    let (mut plan, count, hostile) = (Plan::random(rng), rng.pick(&[2, 3, 3, 3, 3, 3, 3, 3, 4, 5]), rng.chance(60));
    plan.clusters.clear();
    for name in NAMES.into_iter().take(count) {
        let mut cluster = ClusterPlan::random(name, if rng.chance(10) { 5 } else { 4 }, hostile, rng);
        cluster
            .attacks
            .iter_mut()
            .filter(|_| rng.chance(30))
            .for_each(|(_, attack)| *attack = Attack::FalseNotes(None));
        plan.clusters.push(cluster);
    }
    plan.version = if rng.chance(10) { Version::V1 } else { Version::V2 };
    plan.drift = rng.pick(&[0, 1, 10]);
    plan
}

pub(super) fn run(world: &mut World, mut rng: SimRng) -> Result<(), Violation> {
    if world.version() < Version::V2 {
        world.upgrade(Version::V2);
        world.run_until("the network has switched", |world| world.version() == Version::V2)?;
    }
    world.survive(rng.pick(&[1, 2, 2]));
    // Otherwise the storm meets the start of the first era.
    if rng.chance(75) {
        world.settle_roster()?;
    }
    regional_storm(world, rng.fork())?;
    if rng.chance(40) { lose_for_good(world, &mut rng) } else { Ok(()) }
}

/// Loses as many clusters as the roster allows, whatever state the storm has left. The rest must serve without them.
fn lose_for_good(world: &mut World, rng: &mut SimRng) -> Result<(), Violation> {
    world.heal()?;
    let Some(roster) = world.settle_roster()? else { return Ok(()) };
    let mut names: Vec<String> = roster.seats.iter().map(|seat| world.registry.newest(*seat).name.clone()).collect();
    let lost: Vec<String> = (0..roster.survive).map(|_| names.remove(rng.below(names.len()))).collect();
    lost.iter().for_each(|name| world.crash_region(name));
    world.counters.add("clusters lost for a long time", lost.len() as u64);
    let clients: Vec<_> = names.iter().map(|name| world.client(name)).collect();
    clients.iter().for_each(|client| world.assign(*client, [Task::Write, Task::Read]));
    let is_served = world.run_at_most(RECOVERY, |world| clients.iter().all(|client| world.is_idle(*client)))?;
    ensure!(is_served, Progress, "the clusters do not go on without {lost:?}\n{}", world.describe());
    for name in &lost {
        if rng.chance(30) && world.remove_cluster(name) {
            world.destroy_region(name);
            world.counters.count("clusters removed after their loss");
        }
    }
    Ok(())
}

/// Three clusters with liars on a timely network.
pub(super) fn timely_plan(rng: &mut SimRng) -> Plan {
    let mut plan = super::timely::plan_of(3, Version::V2, rng);
    let attacks = plan.clusters.iter_mut().flat_map(|cluster| &mut cluster.attacks);
    attacks.filter(|_| rng.chance(30)).for_each(|(_, attack)| *attack = Attack::FalseNotes(None));
    plan
}

pub(super) fn run_timely(world: &mut World, rng: SimRng) -> Result<(), Violation> {
    world.survive(1);
    world.settle_roster()?;
    super::timely::run(world, rng)
}
