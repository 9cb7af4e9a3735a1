//! What the scripts about eras share.

use hamava_protocol::eras::Standing;
use hamava_protocol::{Batch, Engine};
use hamava_sim::{Attack, ClientId, ClusterPlan, Plan, Property, RuleId, Task, Violation, World};

use crate::script::*;

pub const REGIONS: [&str; 3] = ["eu", "us", "asia"];

/// Clusters of four. Their logs are long, so that no snapshot passes a block that a script withholds.
pub fn regions(names: &[&str], engine: Engine, seed: u64) -> Plan {
    let mut plan = Plan::new(names.iter().map(|name| ClusterPlan::new(name, 4, engine)));
    (plan.seed, plan.encoded, plan.config.retained_rounds) = (seed, false, 1000);
    plan
}

pub fn three_regions(seed: u64) -> Plan {
    regions(&REGIONS, engine_of(seed), seed)
}

/// The first leader of `eu` alters its notes. Under BFT-SMaRt, the others can decide such a block without its vote.
pub fn false_notes(variant: u8, seed: u64) -> Plan {
    let mut plan = regions(&REGIONS, Engine::BftSmart, seed);
    plan.clusters[0].attacks.push((0, Attack::FalseNotes(Some(variant))));
    plan
}

/// Founds a network that survives as much as it can, and returns once it is idle in its first era.
pub fn in_first_era(plan: Plan) -> Result<World, Violation> {
    let mut world = found(plan)?;
    world.survive(2);
    world.settle_roster()?;
    world.run_for(seconds(1) / 2)?;
    Ok(world)
}

pub fn era(world: &World) -> u64 {
    world.roster().map_or(0, |roster| roster.era.0)
}

/// Requires that `done` holds within so many seconds.
pub fn within(world: &mut World, limit: u64, what: &str, done: impl FnMut(&World) -> bool) -> Verdict {
    let is_done = world.run_at_most(seconds(limit), done)?;
    require(is_done, Property::Progress, &format!("{limit} s pass before {what}\n{}", world.describe()))
}

pub fn write_within(world: &mut World, limit: u64, cluster: &str) -> Verdict {
    let client = begin_writes(world, cluster, 1);
    within(world, limit, "a write is done", |world| world.is_idle(client))
}

/// Starts a client in each of `clusters` that writes without end.
pub fn load(world: &mut World, clusters: &[&str]) -> Vec<ClientId> {
    clusters.iter().map(|cluster| begin_writes(world, cluster, 2000)).collect()
}

/// Reads through `cluster` for half a second. The checkers judge the result, if there is one.
pub fn try_read(world: &mut World, cluster: &str, task: Task) -> Verdict {
    let reader = world.client(cluster);
    world.assign(reader, [task]);
    world.run_for(seconds(1) / 2)
}

pub fn restart_region(world: &mut World, cluster: &str) -> Verdict {
    world.region(cluster).into_iter().try_for_each(|host| world.restart(host))
}

pub fn until_sealed(world: &mut World, cluster: &str) -> Verdict {
    within(world, 15, "a seal", |world| world.standing(cluster).is_some_and(Standing::is_sealed))
}

pub fn states(batch: &Batch, test: impl Fn(&Standing) -> bool) -> bool {
    batch.note().is_some_and(|note| test(&note.standing))
}

/// Keeps from `to` the blocks of `of` whose standing passes `test`.
pub fn withhold(world: &mut World, of: &str, to: &str, test: impl Fn(&Standing) -> bool + 'static) -> RuleId {
    let (of, to) = (world.membership(of).cluster, world.region(to));
    world.withhold_if(move |host, batch| batch.cluster == of && to.contains(&host) && states(batch, &test))
}

/// Requires that no era so far has suspended a cluster.
pub fn nobody_was_suspended(world: &World) -> Verdict {
    let eras = world.counters().get("eras: with a suspended cluster");
    require(eras == 0, Property::Stability, "a healthy cluster was suspended")
}
