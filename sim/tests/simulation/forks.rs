//! `asia` is captured, and certifies two blocks at one height.

use hamava_kv::{Command, Put};
use hamava_protocol::Payload;
use hamava_protocol::authority::Action;
use hamava_protocol::simulation::Fault;
use hamava_sim::{HostId, Kind, Property, Task, Violation, World};

use crate::captured::{SEEDS, correct, idle};
use crate::era_script::*;
use crate::script::*;
use crate::stolen_keys::approval;

/// Gives each branch of `asia` a key to write, and tries for so many milliseconds.
fn put(world: &mut World, writes: &[(usize, &'static str)], millis: u32) -> Verdict {
    let mut clients = Vec::new();
    for (branch, key) in writes {
        clients.push(world.client_of_branch("asia", *branch));
        world.assign(clients[clients.len() - 1], [Task::Command(Command::Put(Put::new(*key, "value")))]);
    }
    world.run_for(seconds(1) * millis / 1000)?;
    clients.into_iter().for_each(|client| world.abandon(client));
    Ok(())
}

fn all_have_proof(world: &World) -> bool {
    let asia = world.membership("asia");
    correct(world).into_iter().all(|host| match &world.status(host).forks[..] {
        [fork] => fork.membership == *asia && fork.signers().count() >= asia.weak_quorum(),
        _ => false,
    })
}

fn until_proven(world: &mut World) -> Verdict {
    for _ in 0..40 {
        if all_have_proof(world) {
            return Ok(());
        }
        world.run_for(seconds(1) / 2)?;
    }
    require(false, Property::Progress, &format!("some replica has no proof of the fork\n{}", world.describe()))
}

/// Both branches get further writes, before and after all correct replicas lose power.
fn nothing_more_executes(world: &mut World) -> Verdict {
    for _ in 0..2 {
        put(world, &[(0, "late"), (1, "late")], 3000)?;
        let has_executed = correct(world).into_iter().any(|host| world.has_key(host, "late"));
        require(!has_executed, Property::Validity, "a write of a cluster executed after its fork was proven")?;
        for cluster in ["eu", "us"] {
            world.crash_region(cluster);
            restart_region(world, cluster)?;
        }
        assert!(all_have_proof(world));
    }
    Ok(())
}

/// Each side may execute its branch before it learns of the other.
fn forks_towards(seed: u64, has_eras: bool, deceived: impl Fn(&World) -> Vec<HostId>) -> Verdict {
    let mut world = idle(three_regions(seed), has_eras)?;
    world.allow_divergence();
    world.fork("asia", deceived(&world))?;
    put(&mut world, &[(0, "first"), (1, "second")], 2000)?;
    until_proven(&mut world)?;
    nothing_more_executes(&mut world)
}

#[test]
fn two_clusters_that_got_different_batches_find_the_fork_by_comparing_chains() {
    for has_eras in [false, true] {
        catches_in(SEEDS, Fault::ChainsNotCompared, Property::Progress, |seed| {
            forks_towards(seed, has_eras, |world| world.region("us"))
        });
    }
}

#[test]
fn nothing_more_of_a_cluster_executes_once_replicas_of_another_have_proven_its_fork() {
    for has_eras in [false, true] {
        catches_in(SEEDS, Fault::ForkIgnored, Property::Validity, |seed| {
            forks_towards(seed, has_eras, |world| ["us-0", "us-2"].map(|name| world.named(name)).into())
        });
    }
}

/// One replica of `us` gets the second branch and is not heard to pass it on, so only the first is acknowledged.
fn one_branch_is_acknowledged(seed: u64) -> Result<World, Violation> {
    let mut world = idle(three_regions(seed), true)?;
    let (lone, asia) = (world.named("us-3"), world.membership("asia").cluster);
    world.fork("asia", vec![lone])?;
    let others: Vec<HostId> = correct(&world).into_iter().filter(|host| *host != lone).collect();
    let kept = world.withhold_if(move |host, batch| batch.cluster == asia && others.contains(&host));
    put(&mut world, &[(0, "first"), (1, "second")], 1200)?;
    let silent = world.drop_if(move |packet| packet.from == lone && packet.kind != Kind::Complaint);
    let apart = world.withhold_if(move |host, batch| batch.cluster == asia && host == lone);
    world.lift(kept);
    until_proven(&mut world)?;
    [silent, apart].into_iter().for_each(|rule| world.lift(rule));
    Ok(world)
}

#[test]
fn with_one_branch_acknowledged_the_others_go_on_and_the_root_expels_the_cluster() {
    catches_in(SEEDS, Fault::AcknowledgementIgnoresDigest, Property::Agreement, |seed| {
        let mut world = one_branch_is_acknowledged(seed)?;
        ["eu", "us"].into_iter().try_for_each(|cluster| write_within(&mut world, 15, cluster))?;
        within(&mut world, 15, "asia is suspended", |world| world.is_suspended("asia"))?;
        assert!(world.has_key(world.named("eu-0"), "first"));
        let lone = world.named("us-3");
        within(&mut world, 10, "the deceived replica goes on", |world| world.has_key(lone, "first"))?;
        nothing_more_executes(&mut world)?;
        let expel = Action::Expel(world.membership("asia").cluster, "asia".into());
        let order = Payload::Approval(approval(&world, 0, expel, &[world.first_key()]).into());
        assert!(world.remove_cluster_by("asia", order));
        world.complete_changes()?;
        world.destroy_region("asia");
        world.settle()?;
        assert!(correct(&world).into_iter().all(|host| !world.has_key(host, "second")));
        Ok(())
    });
}

#[test]
fn with_no_branch_acknowledged_the_others_drop_both_and_go_on() -> Verdict {
    (0..SEEDS).try_for_each(|seed| {
        let mut world = idle(three_regions(seed), true)?;
        world.fork("asia", world.region("us"))?;
        let others = correct(&world);
        let undecided = world.drop_if(move |packet| packet.kind == Kind::Proposal && others.contains(&packet.from));
        let witness = world.named("eu-0");
        let shown = Tap::on(&mut world, |packet| packet.kind == Kind::Inter);
        put(&mut world, &[(0, "first"), (1, "second")], 500)?;
        shown.take().into_iter().for_each(|(from, _, message)| world.deliver(from, witness, message));
        until_proven(&mut world)?;
        world.lift(undecided);
        ["eu", "us"].into_iter().try_for_each(|cluster| write_within(&mut world, 15, cluster))?;
        let has_either = |host| world.has_key(host, "first") || world.has_key(host, "second");
        assert!(!correct(&world).into_iter().any(has_either));
        Ok(())
    })
}

#[test]
fn a_cluster_that_holds_the_branch_which_nobody_acknowledged_never_executes_it() -> Verdict {
    (0..SEEDS).try_for_each(|seed| {
        let mut world = idle(three_regions(seed), true)?;
        let us = world.region("us");
        world.fork("asia", us.clone())?;
        let (asia, eu) = (world.membership("asia").cluster, world.region("eu"));
        // `us` gets its branch first, and neither acknowledges it nor passes it on.
        let unheard = world.drop_if(move |packet| {
            us.contains(&packet.from) && (packet.kind == Kind::Proposal || packet.remote && packet.kind == Kind::Fetch)
        });
        let kept = world.withhold_if(move |host, batch| batch.cluster == asia && eu.contains(&host));
        put(&mut world, &[(0, "first"), (1, "second")], 500)?;
        world.lift(kept);
        until_proven(&mut world)?;
        world.lift(unheard);
        begin_writes(&mut world, "eu", 1);
        world.run_for(seconds(10))?;
        assert!(world.has_key(world.named("eu-0"), "first"));
        assert!(!correct(&world).into_iter().any(|host| world.has_key(host, "second")));
        Ok(())
    })
}
