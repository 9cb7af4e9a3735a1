//! What clients see while regions fail and return.

use std::time::Duration;

use hamava_kv::{Command, Lease};
use hamava_protocol::wire::Refusal;
use hamava_sim::{Attack, ClientId, Task, Violation, World};

use crate::era_script::*;
use crate::script::*;

/// Runs until `done`, or for `span`, and returns the longest time in which one of `clients` finished nothing.
fn longest_stall(
    world: &mut World,
    clients: &[ClientId],
    span: Duration,
    done: impl Fn(&World) -> bool,
) -> Result<Duration, Violation> {
    let mut last: Vec<_> = clients.iter().map(|client| (world.finished(*client).len(), world.now())).collect();
    let mut longest = Duration::ZERO;
    world.run_at_most(span, |world| {
        for (client, (count, since)) in clients.iter().zip(&mut last) {
            longest = longest.max(world.now() - *since);
            if world.finished(*client).len() > *count {
                (*count, *since) = (world.finished(*client).len(), world.now());
            }
        }
        done(world)
    })?;
    Ok(longest)
}

#[test]
fn the_others_write_again_within_5_s_of_a_loss_and_the_return_stalls_them_for_under_1_s() -> Verdict {
    for seed in 0..2 {
        let mut world = in_first_era(three_regions(seed))?;
        let clients = load(&mut world, &REGIONS);
        world.run_for(seconds(1))?;
        world.crash_region("asia");
        let stall = longest_stall(&mut world, &clients[..2], seconds(6), |_| false)?;
        assert!(stall < seconds(5) && world.is_suspended("asia"), "{stall:?}");

        restart_region(&mut world, "asia")?;
        let before = world.finished(clients[2]).len();
        let is_back = |world: &World| world.finished(clients[2]).len() > before + 3;
        let stall = longest_stall(&mut world, &clients[..2], seconds(10), is_back)?;
        assert!(stall < seconds(1) && is_back(&world) && !world.is_suspended("asia"), "{stall:?}");
    }
    Ok(())
}

#[test]
fn a_region_that_runs_a_tenth_of_each_second_less_than_doubles_the_latency_of_the_others() -> Verdict {
    let mut world = in_first_era(three_regions(0))?;
    let clients = load(&mut world, &["eu", "us"]);
    // Each client has one write under way, so the mean latency is inverse to their number.
    let mut writes_in = |span: u64, is_frozen: bool| {
        let count = |world: &World| clients.iter().map(|client| world.finished(*client).len()).sum::<usize>();
        let before = count(&world);
        for _ in 0..span {
            if is_frozen {
                world.freeze_region("asia", seconds(9) / 10);
            }
            world.run_for(seconds(1))?;
        }
        Ok::<_, Violation>((count(&world) - before) as f64 / span as f64)
    };
    let usual = writes_in(3, false)?;
    writes_in(12, true)?;
    let settled = writes_in(12, true)?;
    assert!(2.0 * settled > usual, "{settled} writes a second, and usually {usual}");
    Ok(())
}

/// Requires that every region goes on writing, and that the first era lasts.
fn suspends_nobody(mut world: World) -> Verdict {
    let clients = load(&mut world, &REGIONS);
    let stall = longest_stall(&mut world, &clients, seconds(10), |_| false)?;
    assert!(stall < seconds(4) && era(&world) == 1, "{stall:?} {:?}", world.roster());
    Ok(())
}

#[test]
fn a_cut_link_suspends_nobody() -> Verdict {
    let mut world = in_first_era(three_regions(0))?;
    world.cut_link("eu", "asia");
    suspends_nobody(world)
}

#[test]
fn a_dead_leader_suspends_nobody() -> Verdict {
    let mut world = in_first_era(three_regions(1))?;
    world.crash(world.named("asia-0"));
    suspends_nobody(world)
}

#[test]
fn a_withholding_leader_suspends_nobody() -> Verdict {
    let mut plan = three_regions(0);
    plan.clusters[2].attacks.push((0, Attack::WithholdBatches));
    suspends_nobody(in_first_era(plan)?)?;

    let mut world = in_first_era(three_regions(1))?;
    let leader = world.named("asia-0");
    world.drop_if(move |packet| packet.remote && packet.from == leader);
    suspends_nobody(world)
}

#[test]
fn with_two_of_three_regions_lost_the_third_says_why_it_refuses_and_resumes_with_either() -> Verdict {
    let mut world = in_first_era(three_regions(0))?;
    ["us", "asia"].into_iter().for_each(|cluster| world.crash_region(cluster));
    let (writer, reader, local) = (begin_writes(&mut world, "eu", 1), world.client("eu"), world.client("eu"));
    within(&mut world, 5, "a refusal", |world| world.counters().get("refusals: no majority") > 0)?;
    world.assign(reader, [Task::Read]);
    world.assign(local, [Task::LocalRead]);
    world.run_for(seconds(1))?;
    assert_eq!([writer, reader, local].map(|client| world.is_idle(client)), [false, false, true]);
    assert_eq!(world.status(world.named("eu-1")).era.unwrap().refusal, Some(Refusal::NoMajority));

    restart_region(&mut world, "us")?;
    within(&mut world, 6, "service resumes", |world| world.is_idle(writer) && world.is_idle(reader))?;
    assert!(world.is_suspended("asia"));
    Ok(())
}

#[test]
fn a_region_returns_after_the_logs_were_cut_and_every_cluster_has_changed_members() -> Verdict {
    for seed in 0..2 {
        let mut plan = three_regions(seed);
        plan.config.retained_rounds = 1;
        let mut world = in_first_era(plan)?;
        let cut = world.isolate_region("asia");
        write_within(&mut world, 5, "eu")?;
        let joiners = REGIONS.map(|cluster| world.join(cluster, &[]).unwrap());
        // The rule knows only the hosts that there were.
        world.lift(cut);
        let cut = world.isolate_region("asia");
        world.complete_changes()?;
        REGIONS.into_iter().for_each(|cluster| assert!(world.leave(world.members(cluster)[0])));
        world.complete_changes()?;
        write(&mut world, "eu", 25)?;
        world.crash_region("asia");

        let installed = |world: &World| world.counters().get("snapshots installed over an older state");
        let before = installed(&world);
        world.lift(cut);
        restart_region(&mut world, "asia")?;
        write_within(&mut world, 10, "asia")?;
        assert!(installed(&world) >= before + 3 && world.members("asia").contains(&joiners[2]));
        world.crash_region("us");
        write_within(&mut world, 5, "asia")?;
        world.settle()?;
    }
    Ok(())
}

#[test]
fn a_lease_that_is_renewed_through_another_region_outlives_the_outage_of_its_own() -> Verdict {
    const ID: i64 = 0x1ea5e;
    let mut world = in_first_era(three_regions(0))?;
    let holder = world.client("asia");
    world.perform(holder, Task::Command(Command::Grant(Lease { id: ID, ttl: 3 })))?;
    world.assign(holder, (0..12).flat_map(|_| [Task::Pause(seconds(1)), Task::Command(Command::Renew(ID))]));
    // `asia` runs on, and sees no renewal for more than twice the lease's life.
    let cut = world.isolate_region("asia");
    world.run_for(seconds(3) / 2)?;
    world.move_client(holder, "eu");
    world.run_for(seconds(7))?;
    world.lift(cut);
    within(&mut world, 15, "the holder is done", |world| world.is_idle(holder))?;
    assert!(world.has_lease(ID) && !world.is_suspended("asia"));
    within(&mut world, 8, "the lease ends", |world| !world.has_lease(ID))
}
