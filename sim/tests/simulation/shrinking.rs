//! A cluster of ten shrinks to four in one epoch, and three of the four are behind.

use hamava_protocol::simulation::Fault;
use hamava_protocol::{Phase, Role};
use hamava_sim::{Kind, Plan, Property, RuleId, Task, Violation, World};

use crate::script::*;

/// Returns the rule that still cuts the three off. They voted in the first write's round, and have heard no more.
fn shrink(seed: u64, retained_rounds: u64, writes: usize) -> Result<(World, RuleId), Violation> {
    let mut plan = Plan { seed, window: 1, encoded: false, ..one_cluster(10, engine_of(seed)) };
    plan.config.retained_rounds = retained_rounds;
    let mut world = found(plan)?;
    let members = world.members("eu");
    let laggards = [members[1], members[2], members[3]];
    let decides = |kind| matches!(kind, Kind::Quorum(Phase::Commit) | Kind::Vote(Phase::Commit) | Kind::Fetch);
    let deaf = world.drop_if(move |packet| laggards.contains(&packet.to) && decides(packet.kind));
    write(&mut world, "eu", 1)?;
    let cut = world.drop_if(move |packet| laggards.contains(&packet.to) || laggards.contains(&packet.from));
    world.lift(deaf);
    write(&mut world, "eu", writes)?;
    world.run_for(seconds(1))?;
    assert!(members[4..].iter().all(|leaver| world.leave(*leaver)));
    world.complete_changes()?;
    world.run_for(seconds(1) / 3)?;
    Ok((world, cut))
}

#[test]
fn a_read_that_waited_at_the_laggards_sees_the_writes_that_they_missed() {
    catches_in(2, Fault::ReadKeepsOldHigh, Property::Linearizability, |seed| {
        let (mut world, cut) = shrink(seed, 1000, 5)?;
        let reader = world.client("eu");
        world.assign(reader, [Task::Read]);
        world.run_for(seconds(1) / 7)?;
        world.lift(cut);
        world.run_until("the read is done", |world| world.is_idle(reader))
    });
}

#[test]
fn the_leavers_give_the_laggards_a_snapshot() {
    catches_in(4, Fault::NoSnapshotFromLeavers, Property::Progress, |seed| {
        let (mut world, cut) = shrink(seed, 1, 12)?;
        // The laggards learn of the new epoch before they hear from any leaver.
        let stayers = world.members("eu");
        let unheard = world.drop_if(move |packet| !stayers.contains(&packet.from));
        world.lift(cut);
        world.run_for(seconds(2))?;
        world.lift(unheard);
        write(&mut world, "eu", 1)?;
        world.settle()?;
        assert!(world.counters().get("snapshots installed") > 0);
        assert!(world.hosts().into_iter().all(|host| world.status(host).role == Role::Member));
        Ok(())
    });
}
