//! Joins, leaves, and clusters that come and go.

use hamava_protocol::{Engine, Role};
use hamava_sim::{ClusterPlan, Finished, Task, World};

use crate::script::*;

fn resize(world: &mut World, cluster: &str, size: usize) -> Verdict {
    let members = world.members(cluster);
    for _ in members.len()..size {
        world.join(cluster, &[]).expect("a correct replica may join");
    }
    for leaver in members.into_iter().rev().skip(size) {
        assert!(world.leave(leaver));
    }
    world.complete_changes()
}

#[test]
fn survivors_that_restart_after_a_snapshot_and_a_leave_keep_the_membership() -> Verdict {
    for engine in ENGINES {
        let mut world = found(one_cluster(4, engine))?;
        write(&mut world, "eu", 30)?;
        resize(&mut world, "eu", 5)?;
        assert!(world.counters().get("snapshots installed") > 0);
        assert!(world.leave(world.named("eu-1")));
        world.complete_changes()?;
        world.run_for(seconds(2))?;

        let membership = world.membership("eu").clone();
        for _ in 0..3 {
            world.members("eu").into_iter().for_each(|host| world.crash(host));
            world.heal()?;
            write(&mut world, "eu", 1)?;
            world.run_for(seconds(2))?;
            assert!(world.members("eu").into_iter().all(|host| world.status(host).membership == membership));
        }
        assert_eq!(world.settle()?, 30 + 3 + 1);
    }
    Ok(())
}

#[test]
fn thresholds_follow_a_cluster_from_4_to_10_and_back() -> Verdict {
    for engine in ENGINES {
        let mut world = found(two_clusters(engine))?;
        for (size, faults) in [(7, 2), (10, 3), (7, 2), (4, 1)] {
            resize(&mut world, "eu", size)?;
            write(&mut world, "us", 3)?;
            let seen_from_us = world.status(world.named("us-1")).clusters;
            assert!(seen_from_us.iter().any(|cluster| cluster.name == "eu" && cluster.members.len() == size));

            let members = world.members("eu");
            members[..faults].iter().for_each(|host| world.crash(*host));
            write(&mut world, "eu", 1)?;
            write(&mut world, "us", 1)?;

            world.crash(members[faults]);
            let client = begin_writes(&mut world, "eu", 1);
            world.run_for(seconds(5))?;
            assert!(!world.is_idle(client), "{size} replicas went on without a quorum");
            world.settle()?;
        }
    }
    Ok(())
}

#[test]
fn a_replica_joins_a_network_that_has_never_run_a_round_and_one_that_is_idle() -> Verdict {
    for engine in ENGINES {
        for writes in [0, 3, 40] {
            let mut world = found(two_clusters(engine))?;
            write(&mut world, "eu", writes)?;
            world.run_for(seconds(10))?;
            let joiner = world.join("eu", &[]).unwrap();
            world.run_until("it has joined", |world| {
                world.host(joiner).is_up() && world.status(joiner).role == Role::Member
            })?;
            world.settle()?;
        }
    }
    Ok(())
}

#[test]
fn a_lost_disk_is_replaced_under_the_same_name() -> Verdict {
    for engine in ENGINES {
        let mut world = found(one_cluster(4, engine))?;
        write(&mut world, "eu", 20)?;
        let heir = world.replace(world.named("eu-0")).unwrap();
        world.complete_changes()?;
        assert_eq!((world.members("eu").len(), world.named("eu-0")), (4, heir));
        world.crash(world.named("eu-1"));
        write(&mut world, "eu", 1)?;
        world.settle()?;
    }
    Ok(())
}

#[test]
fn the_network_moves_to_a_new_cluster_and_releases_the_old_one() -> Verdict {
    let mut world = found(one_cluster(4, Engine::HotStuff))?;
    write(&mut world, "eu", 20)?;
    assert!(world.add_cluster(&ClusterPlan::new("us", 4, Engine::BftSmart), "eu"));
    world.complete_changes()?;
    let old = world.members("eu");
    assert!(world.remove_cluster("eu"));
    world.run_until("eu is released", |world| old.iter().all(|host| world.host(*host).is_gone()))?;
    assert_eq!(world.settle()?, 21);
    Ok(())
}

#[test]
fn a_request_that_is_resent_anywhere_takes_effect_once_or_has_expired() -> Verdict {
    for engine in ENGINES {
        let mut world = found(two_clusters(engine))?;
        let client = world.client("eu");
        let outcome = world.perform(client, Task::Write)?;

        world.hosts().into_iter().for_each(|host| world.crash(host));
        world.heal()?;
        assert_eq!(world.perform(client, Task::Resend)?, outcome, "after a restart");

        world.move_client(client, "us");
        assert_eq!(world.perform(client, Task::Resend)?, outcome, "in another cluster");

        // The one member that is left of those that executed it cannot prove the outcome alone.
        write(&mut world, "us", 10)?;
        for old in world.members("us").into_iter().skip(1) {
            world.replace(old).unwrap();
            world.complete_changes()?;
            world.run_for(seconds(1))?;
        }
        assert!(world.counters().get("snapshots installed") >= 3);
        assert_eq!(world.perform(client, Task::Resend)?, outcome, "from replicas that joined by snapshot");

        write(&mut world, "us", 130)?;
        assert_eq!(world.perform(client, Task::Resend)?, Finished::Expired);
        assert_eq!(world.settle()?, 1 + 10 + 130 + 2);
    }
    Ok(())
}
