//! Schedules that once broke the protocol.

use std::collections::BTreeSet;

use hamava_protocol::wire::{ComplaintCertificate, Consensus, HotStuff, Message, SyncRequest, SyncResponse};
use hamava_protocol::{Engine, Epoch, Phase, Role, View, codec};
use hamava_sim::{Attack, Kind, Plan, Task};

use crate::script::*;

#[test]
fn members_that_know_of_the_next_epoch_and_lack_its_last_batch_still_elect_a_leader() -> Verdict {
    let mut world = found(one_cluster(5, Engine::HotStuff))?;
    let (leader, others) = (world.named("eu-0"), world.members("eu")[1..4].to_vec());
    // The leader alone completes the round. It hands out the commit proof and not the batch, and dies.
    world.drop_if(move |packet| {
        packet.from == leader && matches!(packet.kind, Kind::Quorum(Phase::Commit) | Kind::Fetch)
    });
    assert!(world.leave(world.named("eu-4")));
    world.run_until("all hold the seal", |world| {
        others.iter().all(|host| world.status(*host).membership.epoch == Epoch(1))
    })?;
    world.crash(leader);
    write(&mut world, "eu", 1)?;
    world.settle().map(drop)
}

#[test]
fn a_request_does_not_outlive_an_epoch_that_a_snapshot_skips() -> Verdict {
    for engine in ENGINES {
        let mut world = found(one_cluster(6, engine))?;
        let sleeper = world.named("eu-3");
        // It collects the first leave from the authority, and hears no more.
        let asleep = world.isolate(sleeper);
        assert!(world.leave(world.named("eu-5")));
        world.complete_changes()?;
        write(&mut world, "eu", 40)?;
        world.run_for(seconds(1))?;
        world.lift(asleep);
        world.run_until("it has a snapshot", |world| world.counters().get("snapshots installed") > 0)?;

        world.crash(world.named("eu-2"));
        assert!(world.leave(world.named("eu-4")));
        world.complete_changes()?;
        world.settle()?;
    }
    Ok(())
}

#[test]
fn a_member_that_slept_through_its_own_leave_is_told_and_released() -> Verdict {
    for engine in ENGINES {
        let mut world = found(one_cluster(5, engine))?;
        let sleeper = world.named("eu-4");
        world.crash(sleeper);
        assert!(world.leave(sleeper));
        world.complete_changes()?;
        write(&mut world, "eu", 5)?;
        world.restart(sleeper)?;
        assert_eq!(world.status(sleeper).role, Role::Member);
        world.run_until("it is released", |world| world.host(sleeper).is_gone())?;
    }
    Ok(())
}

#[test]
fn a_laggard_outwaits_donors_that_take_long_to_hash_their_state() -> Verdict {
    let mut plan = Plan { encoded: false, ..one_cluster(4, Engine::BftSmart) };
    plan.config.chunk_bytes = 1;
    let mut world = found(plan)?;
    let (laggard, load) = (world.named("eu-3"), world.client("eu"));
    world.crash(laggard);
    world.perform(load, Task::Bulk(1200, 0))?;
    write(&mut world, "eu", 20)?;
    // The logs are cut meanwhile.
    world.run_for(seconds(1))?;
    // Hashing now takes six seconds, and the rounds go on, so that a second attempt would be at another snapshot.
    world.members("eu").into_iter().for_each(|host| world.set_sync_time(host, seconds(1) / 10));
    world.assign(load, (0..60).flat_map(|_| [Task::Write, Task::Pause(seconds(1))]));
    let asks = Tap::on(&mut world, |packet| matches!(packet.message, Message::Ask(SyncRequest::Manifest(_))));
    world.restart(laggard)?;
    world.run_until("it has a snapshot", |world| world.counters().get("snapshots installed") > 0)?;
    assert!(!world.is_idle(load), "it succeeded only once the rounds had stopped");
    let hashed: BTreeSet<_> = asks.take().into_iter().map(|(_, donor, ask)| (donor, codec::encode(&ask))).collect();
    assert_eq!(hashed.len(), 2, "f + 1 members hash one snapshot each");
    Ok(())
}

/// No digest covers a bundle's signature, so a faulty member can spoil it in a batch that a quorum has prepared.
#[test]
fn a_restarted_leader_still_justifies_the_batch_that_it_proposes_again() -> Verdict {
    let mut plan = one_cluster(7, Engine::HotStuff);
    plan.clusters[0].attacks.push((6, Attack::ForwardSelectively));
    let mut world = found(plan)?;
    let [first, second, liar] = ["eu-0", "eu-1", "eu-6"].map(|name| world.named(name));
    // Only the liar sees the batch prepared.
    world.drop_if(move |packet| packet.from == first && matches!(packet.kind, Kind::Quorum(_)) && packet.to != liar);
    world.drop_if(move |packet| packet.from == first && packet.to == second && packet.kind == Kind::Proposal);
    let reports = Tap::on(&mut world, move |packet| packet.from == liar && packet.kind == Kind::NewView);
    world.drop_if(move |packet| packet.kind == Kind::NewView && [first, liar].contains(&packet.from));
    let wait = world.drop_if(|packet| packet.kind == Kind::NewView);
    let client = world.client("eu");
    world.assign(client, [Task::Write]);
    world
        .run_until("the second leader is elected", |world| reports.len() > 0 && world.status(second).view == View(1))?;

    let mut reports = reports.take().into_iter().map(|(_, _, report)| report);
    let mut report = reports.find(|it| matches!(it, Message::Consensus(_, Consensus::HotStuff(_)))).unwrap();
    let Message::Consensus(_, Consensus::HotStuff(HotStuff::NewView(Some(prepared)))) = &mut report else {
        panic!("{report:?} names no prepared batch");
    };
    let mut spoilt = codec::encode(&prepared.batch.bundles[0]);
    *spoilt.last_mut().unwrap() ^= 1;
    prepared.batch.bundles[0] = codec::decode(&spoilt).unwrap();
    world.deliver(liar, second, report);
    world.lift(wait);

    let proposals = Tap::on(&mut world, move |packet| packet.from == second && packet.kind == Kind::Proposal);
    let unheard = world.drop_if(|packet| packet.kind == Kind::Proposal);
    world.run_until("it proposes", |_| proposals.len() > 0)?;
    world.lift(unheard);
    // A restart empties the queue, whose copy of the bundle would vouch for the spoilt one.
    [second, world.named("eu-3")].into_iter().for_each(|host| world.kill(host));
    assert_eq!(world.settle()?, 1 + 1);
    Ok(())
}

/// A member that knows the accuser's epoch passes a complaint on without checking its commit proofs.
#[test]
fn a_member_is_not_blamed_for_a_bad_seal_in_a_complaint_that_it_passes_on() -> Verdict {
    let mut world = found(two_clusters(Engine::HotStuff))?;
    let us = world.members("us");
    let batches = Tap::on(&mut world, move |packet| packet.kind == Kind::Inter && us.contains(&packet.from));
    write(&mut world, "us", 1)?;
    let Some((_, _, Message::Inter(certified))) = batches.take().pop() else { panic!("us has sent no batch") };
    // The commit proof ends no epoch, so it cannot lead to the one that the complaint names.
    let mut accusation =
        ComplaintCertificate { votes: certified.seal.commit.clone(), changes: vec![certified.seal.clone()] };
    accusation.votes.ballot.slot.epoch = Epoch(1);
    world.deliver(world.named("eu-1"), world.named("eu-2"), Message::Complaint(accusation));
    world.settle()?;
    assert_eq!(world.counters().get("leader changes"), 0);
    Ok(())
}

#[test]
fn a_peer_that_keeps_asking_cannot_pin_a_snapshot_for_ever() -> Verdict {
    let mut world = found(one_cluster(4, Engine::HotStuff))?;
    let (asker, donor) = (world.named("eu-3"), world.named("eu-1"));
    write(&mut world, "eu", 3)?;
    world.run_for(seconds(1))?;
    let round = world.host(donor).executed().unwrap();
    world.deliver(asker, donor, Message::Ask(SyncRequest::Manifest(round)));
    world.run_for(seconds(1))?;
    let chunks = Tap::on(&mut world, |packet| matches!(packet.message, Message::Answer(SyncResponse::Chunk(..))));
    let refusals = Tap::on(&mut world, |packet| matches!(packet.message, Message::Answer(SyncResponse::NoSnapshot(_))));
    while refusals.len() == 0 {
        assert!(world.now() < seconds(3600), "the snapshot is still served");
        world.deliver(asker, donor, Message::Ask(SyncRequest::Chunk(round, 0)));
        world.run_for(seconds(2))?;
    }
    assert!(chunks.len() > 100, "it was let go after {} chunks", chunks.len());
    Ok(())
}
