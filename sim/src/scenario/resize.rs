//! Several members leave and join at once, while others lag or restart and clients read.
//!
//! A minority that was behind can so become the majority, which changes of one member at a time never bring about.

use hamava_protocol::limits::MIN_MEMBERS;
use hamava_protocol::{Phase, Version};

use crate::check::Violation;
use crate::{ClusterPlan, HostId, Kind, Plan, SimRng, Task, World};

pub(super) fn plan(rng: &mut SimRng) -> Plan {
    let (size, hostile) = (rng.pick(&[6, 7, 9, 9, 10]), rng.chance(20));
    let mut clusters = vec![ClusterPlan::random("eu", size, hostile, rng)];
    if rng.chance(15) {
        clusters.push(ClusterPlan::random("us", 4, hostile, rng));
    }
    let mut plan = Plan { encoded: false, ..Plan::new(clusters) };
    (plan.seed, plan.version) = (rng.roll(), rng.pick(&[Version::V1, Version::V2]));
    plan.window = rng.pick(&[1, 1, 1, 2, 8]);
    plan.config.retained_rounds = rng.pick(&[1, 1000]);
    plan.config.chunk_bytes = 4000;
    plan
}

pub(super) fn run(world: &mut World, mut rng: SimRng) -> Result<(), Violation> {
    let mut members = world.members("eu");
    // The first leader mostly comes last, and so does not lag.
    members.rotate_left(rng.pick(&[0, 1, 1, 1, 2]));
    let spare = members.len() - world.membership("eu").quorum();
    let laggards = &members[..spare - usize::from(rng.chance(25))];
    let behind: u128 = laggards.iter().map(|host| host.bit()).sum();
    let lags = move |host: HostId| behind & host.bit() != 0;
    let writer = world.client("eu");
    let write = |world: &mut World, rng: &mut SimRng, count: u64| {
        world.assign(writer, (0..count).map(|_| Task::Write));
        world.run_at_most(rng.millis(500..=1500), |world| world.is_idle(writer)).map(drop)
    };

    // The laggards vote in a round, do not hear that it was decided, and then hear nothing.
    let decides = |kind| matches!(kind, Kind::Quorum(Phase::Commit) | Kind::Vote(Phase::Commit) | Kind::Fetch);
    let mut rules = vec![world.drop_if(move |packet| lags(packet.to) && decides(packet.kind))];
    let count = u64::from(rng.chance(75));
    write(world, &mut rng, count)?;
    rules.push(world.drop_if(move |packet| lags(packet.to) || lags(packet.from)));
    let crashes = rng.pick(&[0, 0, 0, 50, 100]);
    laggards.iter().filter(|_| rng.chance(crashes)).for_each(|host| world.crash(*host));
    // A short log is cut after four windows.
    let count = if world.plan.config.retained_rounds == 1 { rng.within(6..=14) } else { rng.within(1..=4) };
    write(world, &mut rng, count)?;
    world.run_for(rng.millis(0..=600))?;

    let stayers = rng.pick(&[MIN_MEMBERS, MIN_MEMBERS, MIN_MEMBERS, MIN_MEMBERS + 1, members.len() - 2]);
    let first_leaver = rng.pick(&[stayers, stayers, stayers, 1]);
    for leaver in members.iter().skip(first_leaver).take(members.len() - stayers) {
        world.leave(*leaver);
    }
    for _ in 0..rng.pick(&[0, 0, 0, 1, 3]) {
        world.join("eu", &[]);
    }
    world.run_at_most(rng.millis(300..=2000), World::changes_are_made)?;

    for _ in 0..rng.within(1..=3) {
        world.run_for(rng.millis(0..=200))?;
        let reader = world.client("eu");
        world.assign(reader, [Task::Read, Task::Watch]);
    }
    world.run_for(rng.millis(0..=200))?;
    if rng.chance(25) {
        let victim = rng.pick(&members);
        world.crash(victim);
    }
    rules.into_iter().for_each(|rule| world.lift(rule));
    laggards.iter().try_for_each(|host| world.restart(*host))?;
    write(world, &mut rng, 1)
}
