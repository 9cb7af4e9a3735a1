//! A replica restarts under a load of many pages a second, and must gain on it whatever a liar does.

use std::time::Duration;

use hamava_protocol::{Config, Engine, Version};

use crate::check::Violation;
use crate::{Attack, Bounds, ClusterPlan, Plan, SimRng, Task, World};

pub(super) fn plan(rng: &mut SimRng) -> Plan {
    let attack = rng.pick(&[Attack::StarveCatchUp, Attack::StarveCatchUp, Attack::StarveCatchUp, Attack::Boast]);
    let cluster = ClusterPlan::new("eu", 4, rng.pick(&[Engine::HotStuff, Engine::BftSmart])).with(3, attack);
    let mut plan = Plan { encoded: false, config: Config::default(), ..Plan::new([cluster]) };
    (plan.seed, plan.version) = (rng.roll(), rng.pick(&[Version::V1, Version::V2]));
    plan.window = rng.pick(&[2, 8]);
    plan
}

pub(super) fn run(world: &mut World, mut rng: SimRng) -> Result<(), Violation> {
    let (victim, writer) = (world.members("eu")[rng.within(1..=2) as usize], world.client("eu"));
    world.assign(writer, vec![Task::Bulk(1, rng.pick(&[400, 500]) << 10); 400]);
    world.run_for(rng.millis(0..=50))?;
    world.crash(victim);
    world.run_for(rng.millis(1000..=1500))?;
    world.restart(victim)?;
    let bounds = Bounds { catch_up: Duration::from_secs(3), ..Bounds::of(&world.plan) };
    world.require(Some(bounds));
    let is_level = |world: &World| world.host(victim).executed() >= Some(world.registry.executed);
    world.run_at_most(bounds.catch_up + Duration::from_secs(1), is_level)?;
    world.cancel(writer);
    Ok(())
}
