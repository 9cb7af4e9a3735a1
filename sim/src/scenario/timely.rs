//! Liars on a timely network, where clients, leases, laggards and correct leaders are held to [`Bounds`].

use std::time::Duration;

use hamava_kv::Command;
use hamava_protocol::{Engine, Version, quorum};

use crate::check::{Violation, ensure};
use crate::workload::{self, LEASES};
use crate::{Attack, Bounds, ClientId, ClusterPlan, HostId, Plan, SimRng, Task, World};

/// The attacks that aim at progress. Half of the liars have one of them.
const SLOWING: [Attack; 7] = [
    Attack::Flood(64),
    Attack::DelayProposals(85),
    Attack::DelayExports,
    Attack::DelayExports,
    Attack::ComplainLate,
    Attack::ComplainLate,
    Attack::StarveCatchUp,
];

pub(super) fn plan(rng: &mut SimRng) -> Plan {
    let version = rng.pick(&[Version::V1, Version::V2, Version::V2]);
    let count = rng.pick(&[1, 1, 1, 2, 2, 2, 2, 2, 2, 3]);
    plan_of(count, version, rng)
}

pub(super) fn plan_of(count: usize, version: Version, rng: &mut SimRng) -> Plan {
    let clusters = ["eu", "us", "asia"].into_iter().take(count).enumerate().map(|(index, name)| {
        let size = if index == 0 && rng.chance(12) { 7 } else { 4 };
        let mut cluster = ClusterPlan::new(name, size, rng.pick(&[Engine::HotStuff, Engine::BftSmart]));
        let liars = if rng.chance(if index == 0 { 92 } else { 25 }) { quorum::faults(size) } else { 0 };
        let first = rng.pick(&[0, 0, 0, 0, 1, 2]);
        for position in first..first + liars {
            let attack = if rng.chance(50) { rng.pick(&SLOWING) } else { rng.pick(&Attack::ALL) };
            // Version 1 keeps a slow leader, and a request may wait for a whole window of its rounds.
            let stays = version == Version::V1 && matches!(attack, Attack::DelayProposals(_));
            cluster.attacks.push((position, if stays { Attack::DelayProposals(10) } else { attack }));
        }
        cluster
    });
    let mut plan = Plan { encoded: false, bundle_lifetime: 1 << 16, ..Plan::new(clusters) };
    (plan.seed, plan.version) = (rng.roll(), version);
    (plan.window, plan.drift) = (rng.pick(&[1, 2, 2, 4, 8]), rng.pick(&[0, 1]));
    plan.config.retained_rounds = rng.pick(&[8, 1000]);
    plan.config.chunk_bytes = 4000;
    plan
}

pub(super) fn run(world: &mut World, mut rng: SimRng) -> Result<(), Violation> {
    let mut bounds = Bounds::of(&world.plan);
    let restarts = rng.chance(25);
    if restarts {
        restart(world, &mut rng)?;
        // With one more member down, a cluster may have had no quorum.
        bounds.keeps_leaders = false;
        // A leader that crashed before it sent a batch abroad may be found out only by a remote complaint.
        bounds.request += world.plan.config.remote_timeout;
    }
    world.require(Some(bounds));

    let length = rng.millis(2000..=5000);
    let clients: Vec<ClientId> = (0..rng.within(1..=3)).map(|_| client(world, &mut rng)).collect();
    // A complaint can be replayed only while the rounds stand still, so some loads have long pauses.
    let count = rng.pick(&[1, 2, 6]);
    for client in &clients {
        for _ in 0..count {
            let pause = Task::Pause(rng.millis(0..=2 * length.as_millis() as u64 / count));
            let task = if rng.chance(70) { Task::Write } else { Task::Read };
            world.assign(*client, [task, pause]);
        }
    }
    if world.plan.version == Version::V1 && rng.chance(50) {
        world.upgrade(Version::V2);
    }
    let stalls = world.plan.clusters.iter().flat_map(|cluster| &cluster.attacks).any(|it| it.1 == Attack::DelayExports);
    if rng.chance(if stalls { 70 } else { 25 }) {
        hold_leases(world, &mut rng)?;
    }
    world.run_for(length)?;
    clients.iter().for_each(|client| world.cancel(*client));
    world.run_until("the clients are done", |world| clients.iter().all(|client| world.is_idle(*client)))?;
    world.run_for(if restarts { bounds.catch_up.saturating_sub(length) } else { Duration::from_secs(2) })
}

fn client(world: &mut World, rng: &mut SimRng) -> ClientId {
    let cluster = world.registry.newest(rng.pick(&world.registry.open)).name.clone();
    world.client(&cluster)
}

/// Takes a correct replica down while writes go on, for long enough that it may need a snapshot.
fn restart(world: &mut World, rng: &mut SimRng) -> Result<(), Violation> {
    let correct: Vec<HostId> = world.hosts().into_iter().filter(|host| world.host(*host).is_correct()).collect();
    let (victim, writer) = (rng.pick(&correct), client(world, rng));
    world.assign(writer, vec![Task::Write; rng.pick(&[3, 20])]);
    world.run_for(rng.millis(0..=100))?;
    world.crash(victim);
    world.run_for(rng.millis(200..=1800))?;
    world.cancel(writer);
    world.restart(victim)
}

/// Abandons one lease and renews another, under steady writes, until the first has ended.
fn hold_leases(world: &mut World, rng: &mut SimRng) -> Result<(), Violation> {
    let [abandoned, renewed] = LEASES;
    let [leaver, holder] = [(); 2].map(|()| client(world, rng));
    // A cluster notices a stall only while a write of its own waits.
    let clusters = Vec::from_iter(world.plan.clusters.iter().map(|cluster| cluster.name.clone()));
    let writers = Vec::from_iter(clusters.iter().map(|name| world.client(name)));
    let pause = |millis| Task::Pause(Duration::from_millis(millis));
    world.assign(leaver, workload::lease(abandoned, rng.pick(&[2, 3, 4])));
    // A renewal may take as long as any request.
    world.assign(holder, workload::lease(renewed, Bounds::of(&world.plan).request.as_secs() as i64 + 2));
    world.assign(holder, (0..100).flat_map(|_| [pause(1500), Task::Command(Command::Renew(renewed))]));
    for writer in &writers {
        world.assign(*writer, (0..200).flat_map(|_| [Task::Write, pause(400), Task::Watch]));
    }
    world.run_until("a lease is granted", |world| world.is_idle(leaver) && world.has_lease(renewed))?;
    world.run_until("the abandoned lease ends", |world| !world.has_lease(abandoned))?;
    ensure!(world.has_lease(renewed), Leases, "a lease ended although its holder renewed it in time");
    writers.into_iter().chain([holder]).for_each(|client| world.cancel(client));
    world.assign(holder, [Task::Command(Command::Revoke(renewed))]);
    Ok(())
}
