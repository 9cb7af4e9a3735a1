//! Power cuts and failing disks.

use hamava_protocol::{Engine, Phase};
use hamava_sim::{Kind, Plan, Task};

use crate::script::*;

/// The checkers see every vote that leaves, and every acknowledgement.
pub fn everyone_dies_just_after_voting(engine: Engine, phase: Phase, seed: u64) -> Verdict {
    let mut world = found(Plan { seed, ..one_cluster(4, engine) })?;
    write(&mut world, "eu", 2)?;
    let votes = Tap::on(&mut world, move |packet| packet.kind == Kind::Vote(phase));
    begin_writes(&mut world, "eu", 1);
    let all = if engine == Engine::HotStuff { 3 } else { 9 };
    world.run_until("they have voted", |_| votes.len() >= all)?;
    world.hosts().into_iter().for_each(|host| world.crash(host));
    world.run_for(seconds(1) / 10)?;

    // The restarted leader hears of another bundle first.
    world.heal()?;
    begin_writes(&mut world, "eu", 1);
    assert_eq!(world.settle()?, 2 + 2 + 1);
    Ok(())
}

#[test]
fn nobody_contradicts_a_vote_or_loses_a_write_when_everyone_dies_just_after_voting() -> Verdict {
    for seed in 0..8 {
        for phase in [Phase::Prepare, Phase::Commit] {
            ENGINES.into_iter().try_for_each(|engine| everyone_dies_just_after_voting(engine, phase, seed))?;
        }
        everyone_dies_just_after_voting(Engine::HotStuff, Phase::PreCommit, seed)?;
    }
    Ok(())
}

#[test]
fn states_agree_after_a_crash_at_every_storage_call() -> Verdict {
    for (engine, name) in [(Engine::HotStuff, "eu-0"), (Engine::BftSmart, "eu-1"), (Engine::HotStuff, "eu-5")] {
        for call in 0.. {
            let mut plan = Plan { seed: call, window: 1, encoded: false, ..one_cluster(5, engine) };
            plan.config.retained_rounds = 1;
            let mut world = found(plan)?;
            // The load covers votes, a cut of the log, a snapshot and two reconfigurations.
            world.join("eu", &[]).unwrap();
            assert!(world.leave(world.named("eu-4")));
            let client = begin_writes(&mut world, "eu", 5);
            let victim = world.named(name);
            world.host(victim).disk().fail_after(call, call % 2 == 0);
            let failed = |world: &hamava_sim::World| world.host(victim).disk().has_failed();
            world.run_until("the disk fails or all is done", |world| {
                failed(world) || world.is_idle(client) && world.counters().get("epochs") > 0 && world.now() > seconds(2)
            })?;
            if !failed(&world) {
                assert!(call > 20, "{name} made only {call} calls");
                break;
            }
            world.crash(victim);
            assert_eq!(world.settle()?, 5 + 1);
        }
    }
    Ok(())
}

#[test]
fn no_vote_or_reply_follows_a_failed_write_or_sync_and_nothing_is_lost() -> Verdict {
    for engine in ENGINES {
        // A first vote takes two appends and a sync.
        for calls in 0..3 {
            let mut world = found(one_cluster(4, engine))?;
            write(&mut world, "eu", 3)?;
            world.run_for(seconds(1))?;
            let (full, reader) = ([world.named("eu-2"), world.named("eu-3")], world.client("eu"));
            full.iter().for_each(|host| world.host(*host).disk().fail_after(calls, false));
            let votes =
                Tap::on(&mut world, move |packet| full.contains(&packet.from) && matches!(packet.kind, Kind::Vote(_)));
            let client = begin_writes(&mut world, "eu", 1);
            world.run_for(seconds(5))?;
            world.assign(reader, [Task::Read]);
            world.run_for(seconds(5))?;
            assert_eq!(votes.len(), 0);
            assert!(!world.is_idle(client) && !world.is_idle(reader), "two replicas make no quorum");
            assert!(full.iter().all(|host| !world.host(*host).is_up()));
            assert_eq!(world.settle()?, 3 + 1 + 1);
        }
    }
    Ok(())
}
