//! Laggards and learners.

use hamava_protocol::Role;
use hamava_protocol::wire::{Message, SyncResponse};
use hamava_sim::{Attack, Kind, Plan, Task};

use crate::script::*;

#[test]
fn a_replica_that_was_down_for_longer_than_the_log_is_kept_catches_up() -> Verdict {
    for engine in ENGINES {
        let mut world = found(two_clusters(engine))?;
        let (sleeper, peer) = (world.named("eu-3"), world.named("eu-1"));
        world.crash(sleeper);
        write(&mut world, "eu", 30)?;
        let log = world.host(peer).disk().log_bytes();
        write(&mut world, "eu", 120)?;
        world.run_for(seconds(2))?;
        let status = world.status(peer);
        assert_eq!((status.queued_bytes, status.buffered_bytes), (0, 0));
        assert!(world.host(peer).disk().log_bytes() < 2 * log, "the log waits for a dead replica");
        world.settle()?;
        assert_eq!(world.counters().get("snapshots installed"), 1);
    }
    Ok(())
}

#[test]
fn a_join_completes_though_the_donor_dies_and_snapshots_roll_over() -> Verdict {
    for engine in ENGINES {
        let mut world = found(one_cluster(4, engine))?;
        write(&mut world, "eu", 60)?;
        let chunks = Tap::on(&mut world, |packet| matches!(packet.message, Message::Answer(SyncResponse::Chunk(..))));
        let joiner = world.join("eu", &[]).unwrap();
        world.run_until("a chunk is on its way", |_| chunks.len() > 0)?;
        let stall = world.drop_if(|packet| packet.kind == Kind::Snapshot);
        world.crash(chunks.take()[0].0);

        // The others go far past the snapshot, and forget it.
        write(&mut world, "eu", 60)?;
        assert_eq!(world.host(joiner).executed(), None);
        for host in world.members("eu").into_iter().filter(|host| world.host(*host).is_up()).collect::<Vec<_>>() {
            world.kill(host);
            world.restart(host)?;
        }
        let load = world.client("eu");
        world.assign(load, (0..100).flat_map(|_| [Task::Write, Task::Pause(seconds(1) / 20)]));
        world.lift(stall);
        world.run_until("it has joined", |world| world.status(joiner).role == Role::Member)?;
        world.settle()?;
    }
    Ok(())
}

#[test]
fn a_join_completes_though_a_member_gives_false_snapshots() -> Verdict {
    for seed in 0..12 {
        let mut plan = Plan { seed, ..one_cluster(4, ENGINES[0]) };
        plan.clusters[0].attacks.push((seed as usize % 4, Attack::FalseSnapshots));
        let mut world = found(plan)?;
        write(&mut world, "eu", 20)?;
        world.join("eu", &[]).unwrap();
        world.settle()?;
        assert!(world.counters().get("snapshots installed") > 0);
    }
    Ok(())
}

#[test]
fn a_peer_that_claims_a_far_higher_round_sets_no_target() -> Verdict {
    for engine in ENGINES {
        let mut plan = one_cluster(4, engine);
        plan.clusters[0].attacks.push((2, Attack::Boast));
        let mut world = found(plan)?;
        write(&mut world, "eu", 5)?;
        world.join("eu", &[]).unwrap();
        world.complete_changes()?;
        world.run_for(seconds(2))?;
        let snapshots = world.counters().get("snapshots installed");
        for _ in 0..20 {
            world.run_for(seconds(1) / 2)?;
            for host in world.hosts().into_iter().filter(|host| world.host(*host).is_correct()) {
                let status = world.status(host);
                assert_eq!((status.caught_up, status.lag, status.transfer), (true, 0, None));
            }
        }
        assert_eq!(
            (world.counters().get("snapshots installed"), world.counters().get("leader changes")),
            (snapshots, 0)
        );
        world.settle()?;
    }
    Ok(())
}
