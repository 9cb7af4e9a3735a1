//! A replica restarts under a load of many pages a second, and must gain on it whatever a liar does.

use std::time::Duration;

use hamava_protocol::{Config, Engine, Version};

use crate::check::Violation;
use crate::{Attack, Bounds, ClusterPlan, Dice, Plan, Task, World};

pub(super) fn plan(dice: &mut Dice) -> Plan {
    let attack = dice.pick(&[Attack::StarveCatchUp, Attack::StarveCatchUp, Attack::StarveCatchUp, Attack::Boast]);
    let cluster = ClusterPlan::new("eu", 4, dice.pick(&[Engine::HotStuff, Engine::BftSmart])).with(3, attack);
    let mut plan = Plan { encoded: false, config: Config::default(), ..Plan::new([cluster]) };
    (plan.seed, plan.version) = (dice.roll(), dice.pick(&[Version::V1, Version::V2]));
    plan.window = dice.pick(&[2, 8]);
    plan
}

pub(super) fn run(world: &mut World, mut dice: Dice) -> Result<(), Violation> {
    let (victim, writer) = (world.members("eu")[dice.within(1..=2) as usize], world.client("eu"));
    world.assign(writer, vec![Task::Bulk(1, dice.pick(&[400, 500]) << 10); 400]);
    world.run_for(dice.millis(0..=50))?;
    world.crash(victim);
    world.run_for(dice.millis(1000..=1500))?;
    world.restart(victim)?;
    let bounds = Bounds { catch_up: Duration::from_secs(3), ..Bounds::of(&world.plan) };
    world.require(Some(bounds));
    let is_level = |world: &World| world.host(victim).executed() >= Some(world.roster.executed);
    world.run_at_most(bounds.catch_up + Duration::from_secs(1), is_level)?;
    world.cancel(writer);
    Ok(())
}
