//! One faulty replica costs a cluster at most half of its throughput, and correct leaders are left to work.

use std::time::Duration;

use hamava_protocol::simulation::Fault;
use hamava_protocol::{Config, Engine};
use hamava_sim::{Attack, Plan, Property, Speed, Task, Violation, World};

use crate::script::*;

/// One writer, and so many that every round has a batch of them.
const LOADS: [usize; 2] = [1, 12];

fn loaded(engine: Engine, attack: Option<Attack>, writers: usize, task: &Task) -> Result<World, Violation> {
    loaded_with(Config::default(), engine, attack, writers, task)
}

fn loaded_with(
    config: Config,
    engine: Engine,
    attack: Option<Attack>,
    writers: usize,
    task: &Task,
) -> Result<World, Violation> {
    let mut plan = Plan { config, encoded: false, ..one_cluster(4, engine) };
    plan.clusters[0].attacks.extend(attack.map(|attack| (0, attack)));
    let mut world = found(plan)?;
    for _ in 0..writers {
        let client = world.client("eu");
        world.assign(client, vec![task.clone(); 2000]);
    }
    Ok(world)
}

fn writes_in(world: &mut World, span: Duration) -> Result<u64, Violation> {
    let before = world.counters().get("writes: acknowledged");
    world.run_for(span)?;
    Ok(world.counters().get("writes: acknowledged") - before)
}

#[test]
fn a_leader_that_would_halve_the_throughput_is_replaced() {
    for writers in LOADS {
        catches_in(2, Fault::SlowLeaderStays, Property::Timeliness, |seed| {
            let engine = engine_of(seed);
            // Any member can keep a cluster off the fast path, so the engine sets the standard.
            let config = Config { fast_path: false, ..Config::default() };
            let usual = writes_in(&mut loaded_with(config, engine, None, writers, &Task::Write)?, seconds(2))?;
            // A round takes 15 to 40 ms, and these delays are 20 to 850 ms.
            for percent in [85, 10, 5, 3, 2] {
                let mut world = loaded(engine, Some(Attack::DelayProposals(percent)), writers, &Task::Write)?;
                world.run_at_most(seconds(40), |world| world.counters().get("leader changes") > 0)?;
                world.run_for(seconds(1))?;
                let done = writes_in(&mut world, seconds(2))?;
                let detail = format!("{engine:?}, {writers} writers, {percent}% delay: {done} writes, not {usual}");
                require(2 * done >= usual, Property::Timeliness, &detail)?;
            }
            Ok(())
        });
    }
}

#[test]
fn a_cluster_whose_machines_are_all_slow_settles_on_a_leader() -> Verdict {
    let hindrances: [fn(&mut World, _); 4] = [
        |world, host| world.set_sync_time(host, Duration::from_millis(80)),
        |world, host| world.set_speed(host, Speed { signature: Duration::from_millis(8), ..Speed::default() }),
        |world, host| world.set_speed(host, Speed { disk: 100_000, ..Speed::default() }),
        |world, host| world.set_speed(host, Speed { link: 100_000, ..Speed::default() }),
    ];
    for (engine, index) in ENGINES.into_iter().flat_map(|engine| (0..4).map(move |index| (engine, index))) {
        let mut world = loaded(engine, None, 6, &Task::Bulk(1, 4000))?;
        world.hosts().into_iter().for_each(|host| hindrances[index](&mut world, host));
        world.run_for(seconds(200))?;
        let before = world.counters().get("leader changes");
        assert!(writes_in(&mut world, seconds(300))? > 0);
        // Timeouts and allowances that have grown are tried at a smaller size now and then.
        let changes = world.counters().get("leader changes") - before;
        assert!(changes <= 5, "{engine:?}, hindrance {index}: {changes} changes\n{}", world.counters());
    }
    Ok(())
}
