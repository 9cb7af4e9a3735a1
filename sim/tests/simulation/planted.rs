//! Proof that the checks can fail. Each schedule passes, and breaks a property once its fault is planted.

use hamava_protocol::simulation::Fault;
use hamava_protocol::wire::{Message, SyncResponse};
use hamava_protocol::{Engine, Phase, Role, Round, View};
use hamava_sim::{Attack, HostId, Kind, Packet, Plan, Property, Task, Violation, World};

use crate::crashes::everyone_dies_just_after_voting;
use crate::script::*;

/// Where a schedule leaves something to chance, such as how much a power cut loses, it is tried with several seeds.
const SEEDS: u64 = 12;

fn catches(fault: Fault, property: Property, schedule: impl Fn(u64) -> Verdict) {
    catches_in(SEEDS, fault, property, schedule);
}

/// Loses the votes of one phase in one view, so that they exist and nobody knows.
fn lose_votes(world: &mut World, phase: Phase, view: u64, spared: Option<HostId>) {
    world.drop_if(move |packet| {
        let ballot = hamava_sim::vote_in(packet.message).map(|vote| (vote.ballot.phase, vote.ballot.slot.view));
        ballot == Some((phase, View(view))) && Some(packet.to) != spared
    });
}

#[test]
fn quorums_of_2f_plus_1_let_both_halves_of_six_replicas_decide() {
    catches(Fault::SmallQuorum, Property::Agreement, |seed| {
        let mut world = found(Plan { seed, ..one_cluster(6, Engine::BftSmart) })?;
        let half = world.members("eu")[..3].to_vec();
        world.drop_if(move |packet| half.contains(&packet.from) != half.contains(&packet.to));
        lose_votes(&mut world, Phase::Commit, 0, None);
        begin_writes(&mut world, "eu", 1);
        world.run_for(seconds(1) / 10)?;
        begin_writes(&mut world, "eu", 1);
        world.run_for(seconds(15))?;
        world.settle().map(drop)
    });
}

#[test]
fn brd_that_forgets_its_lock_delivers_two_sets() {
    catches(Fault::BrdForgetsLock, Property::Agreement, |seed| {
        let mut world = found(Plan { seed, ..one_cluster(5, Engine::HotStuff) })?;
        lose_votes(&mut world, Phase::Ready, 0, None);
        world.leave(world.named("eu-4"));
        world.complete_changes()?;
        world.settle().map(drop)
    });
}

#[test]
fn brd_that_echoes_any_attested_set_goes_back_to_an_old_one() {
    catches(Fault::BrdEchoesAnySet, Property::Agreement, |seed| {
        let mut plan = Plan { seed, ..one_cluster(5, Engine::HotStuff) };
        plan.clusters[0].attacks.push((2, Attack::StaleSets));
        let mut world = found(plan)?;
        // Only the third leader sees the first set attested. A quorum is then Ready for the second.
        let third = world.named("eu-2");
        lose_votes(&mut world, Phase::Echo, 0, Some(third));
        lose_votes(&mut world, Phase::Ready, 1, None);
        world.leave(world.named("eu-4"));
        world.complete_changes()?;
        world.settle().map(drop)
    });
}

/// Has `us` complain about the first round of `eu`, and returns the complaints, of which `eu` has heard none.
fn complaint_held_back(world: &mut World) -> Result<Tap, Violation> {
    let eu = world.members("eu");
    let complaints = Tap::on(world, |packet| packet.remote && packet.kind == Kind::Complaint);
    let silence =
        world.drop_if(move |packet| packet.remote && (eu.contains(&packet.from) || packet.kind == Kind::Complaint));
    let client = begin_writes(world, "us", 1);
    world.run_until("us complains", |_| complaints.len() > 0)?;
    world.run_for(seconds(1) / 2)?;
    world.lift(silence);
    assert!(!world.is_idle(client));
    Ok(complaints)
}

#[test]
fn a_replica_that_changes_view_by_itself_on_a_complaint_is_lost_to_its_cluster() {
    catches(Fault::UnilateralViewChange, Property::Progress, |seed| {
        let mut world = found(Plan { seed, ..two_clusters(Engine::HotStuff) })?;
        let (accuser, _, complaint) = complaint_held_back(&mut world)?.take().remove(0);
        // One replica hears the complaint, and the others do not hear from it for a while.
        let lone = world.named("eu-3");
        let unheard =
            world.drop_if(move |packet| packet.from == lone || packet.remote && packet.kind == Kind::Complaint);
        world.deliver(accuser, lone, complaint);
        world.run_for(seconds(3))?;
        world.crash(world.named("eu-2"));
        let client = begin_writes(&mut world, "eu", 1);
        world.run_for(seconds(5))?;
        world.lift(unheard);
        world.run_until("the write is done", |world| world.is_idle(client))
    });
}

#[test]
fn complaints_that_name_no_round_depose_leader_after_leader() {
    catches(Fault::ComplaintReplay, Property::Stability, |seed| {
        let mut world = found(Plan { seed, ..two_clusters(Engine::HotStuff) })?;
        let (accuser, _, complaint) = complaint_held_back(&mut world)?.take().remove(0);
        write(&mut world, "eu", 5)?;
        world.run_for(seconds(3))?;
        let changes = world.counters().get("leader changes");
        for _ in 0..3 {
            world.members("eu").into_iter().for_each(|member| world.deliver(accuser, member, complaint.clone()));
            world.run_for(seconds(3))?;
        }
        require(world.counters().get("leader changes") == changes, Property::Stability, "a replay deposed a leader")
    });
}

#[test]
fn a_cluster_that_hears_complaints_about_its_own_round_only_never_learns_what_it_owes() {
    catches(Fault::SameRoundOnly, Property::Progress, |seed| {
        let mut plan = Plan { seed, window: 1, ..two_clusters(Engine::HotStuff) };
        plan.clusters[0].attacks.push((0, Attack::WithholdBatches));
        let mut world = found(plan)?;
        write(&mut world, "us", 1)
    });
}

#[test]
fn replicas_that_do_not_supply_a_batch_leave_too_few_to_complain() {
    catches(Fault::NoLocalSupply, Property::Progress, |seed| {
        let mut world = found(Plan { seed, window: 1, ..two_clusters(Engine::HotStuff) })?;
        // Each cluster has one faulty replica: a leader that sends to one receiver, which forwards to one peer.
        let [sender, receiver, favourite] = ["eu-0", "us-1", "us-0"].map(|name| world.named(name));
        let us = world.members("us");
        world.drop_if(move |packet| packet.from == sender && packet.remote && packet.to != receiver);
        world.drop_if(move |packet| {
            packet.from == receiver && packet.to != favourite && matches!(packet.kind, Kind::Local | Kind::Fetch)
        });
        begin_writes(&mut world, "eu", 1);
        world.run_until("all of us has executed", |world| {
            us.iter().all(|host| world.host(*host).executed() >= Some(Round(1)))
        })
    });
}

#[test]
fn a_receiver_that_does_not_pass_on_an_executed_batch_leaves_its_cluster_waiting() {
    catches(Fault::ExecutedBatchNotPassed, Property::Timeliness, |seed| {
        let mut world = found(Plan { seed, ..two_clusters(engine_of(seed)) })?;
        let (leader, us) = (world.named("eu-0"), world.members("us"));
        let copies = Tap::on(&mut world, move |packet| packet.kind == Kind::Inter && packet.from == leader);
        world
            .drop_if(move |packet| packet.kind == Kind::Fetch || (packet.kind == Kind::Inter && packet.from == leader));
        begin_writes(&mut world, "eu", 1);
        world.run_until("both copies are sent", |_| copies.len() >= 2)?;
        let [(sender, faulty, first), (_, correct, second), ..] = &copies.take()[..] else { unreachable!() };
        let (faulty, correct) = (*faulty, *correct);
        world.drop_if(move |packet| packet.kind == Kind::Local && packet.from == faulty && packet.to != correct);
        world.deliver(*sender, faulty, first.clone());
        let has_executed = |world: &World, host| world.host(host).executed() >= Some(Round(1));
        world.run_until("the correct receiver has executed", |world| has_executed(world, correct))?;
        world.deliver(*sender, correct, second.clone());
        let is_done = world.run_at_most(seconds(1) / 10, |world| us.iter().all(|host| has_executed(world, *host)))?;
        require(is_done, Property::Timeliness, "some members still lack the batch")
    });
}

#[test]
fn a_laggard_that_asks_only_for_named_clusters_never_gets_the_batches_of_a_removed_one() {
    catches(Fault::RemovedClusterUnclaimed, Property::Progress, |seed| {
        let mut world = found(Plan { seed, window: 4, ..two_clusters(engine_of(seed)) })?;
        // A member would get them by complaining, so the laggard is kept a learner.
        world.drop_if(|packet| packet.kind == Kind::Change);
        let (leader, learner, us) = (world.named("eu-0"), world.join("eu", &[]).unwrap(), world.members("us"));
        world.run_for(seconds(2))?;
        let removed = world.membership("us").cluster;
        let is_page = |packet: &Packet<'_>| matches!(packet.message, Message::Answer(SyncResponse::Rounds(_)));
        let (pages, loss) = (Tap::on(&mut world, is_page), world.drop_if(is_page));
        assert!(world.remove_cluster("us"));
        world.run_until("us is released", |world| us.iter().all(|host| world.host(*host).is_gone()))?;
        world.run_for(seconds(2))?;
        // A faulty member serves every batch but those of the removed cluster.
        for (from, to, message) in pages.take() {
            let Message::Answer(SyncResponse::Rounds(mut page)) = message else { continue };
            page.retain(|certified| certified.batch.cluster != removed);
            world.deliver(from, to, Message::Answer(SyncResponse::Rounds(page)));
        }
        world.run_for(seconds(2))?;
        world.lift(loss);
        world.run_until("it has caught up", |world| world.host(learner).executed() == world.host(leader).executed())
    });
}

#[test]
fn a_view_that_outlives_its_epoch_gives_a_joiner_another_leader() {
    catches(Fault::NoReelection, Property::UniformMembership, |seed| {
        let mut world = found(Plan { seed, ..one_cluster(4, Engine::HotStuff) })?;
        world.crash(world.named("eu-0"));
        write(&mut world, "eu", 1)?;
        let (joiner, old) = (world.join("eu", &[]).unwrap(), world.named("eu-2"));
        world.run_until("it has joined", |world| {
            world.host(joiner).is_up() && world.status(joiner).role == Role::Member
        })?;
        require(world.status(joiner).leader == world.status(old).leader, Property::UniformMembership, "two leaders")
    });
}

#[test]
fn a_vote_that_leaves_before_the_sync_is_contradicted_after_a_power_cut() {
    for engine in ENGINES {
        catches(Fault::NoSyncBeforeVote, Property::OneVote, |seed| {
            everyone_dies_just_after_voting(engine, Phase::Commit, seed)
        });
    }
}

/// A batch is decided in view 0 and nobody knows. The next leader proposes another.
fn a_leader_ignores_the_lock(engine: Engine, seed: u64) -> Verdict {
    let mut plan = Plan { seed, ..one_cluster(4, engine) };
    plan.clusters[0].attacks.push((1, Attack::Equivocate));
    let mut world = found(plan)?;
    lose_votes(&mut world, Phase::Commit, 0, None);
    write(&mut world, "eu", 1)?;
    world.settle().map(drop)
}

#[test]
fn hotstuff_without_its_lock_decides_twice() {
    catches(Fault::HotStuffNoLock, Property::Agreement, |seed| a_leader_ignores_the_lock(Engine::HotStuff, seed));
}

#[test]
fn bftsmart_without_its_synchronisation_decides_twice() {
    catches(Fault::BftSmartNoLock, Property::Agreement, |seed| a_leader_ignores_the_lock(Engine::BftSmart, seed));
}

#[test]
fn a_signer_that_counts_several_times_certifies_a_batch_alone() {
    catches(Fault::RepeatedSigners, Property::Agreement, |seed| {
        let mut plan = Plan { seed, ..two_clusters(Engine::HotStuff) };
        plan.clusters[0].attacks.push((2, Attack::ForgeCertificates));
        let mut world = found(plan)?;
        world.run_for(seconds(5))?;
        world.settle().map(drop)
    });
}

#[test]
fn a_read_that_ignores_commit_votes_misses_a_write_that_another_region_acknowledged() {
    catches(Fault::ReadsIgnoreVotes, Property::Linearizability, |seed| {
        let mut world = found(Plan { seed, window: 1, ..two_clusters(Engine::HotStuff) })?;
        // Only the leader of `eu` learns of the decision that it exports.
        let eu = world.members("eu");
        world.drop_if(move |packet| {
            eu.contains(&packet.to) && matches!(packet.kind, Kind::Quorum(Phase::Commit) | Kind::Fetch)
        });
        write(&mut world, "us", 1)?;
        let reader = world.client("eu");
        world.assign(reader, vec![Task::Read; 4]);
        world.run_for(seconds(1) / 2)?;
        world.settle().map(drop)
    });
}

#[test]
fn a_retry_in_another_cluster_takes_effect_twice_without_the_retry_table() {
    catches(Fault::NoRetryTable, Property::ExactlyOnce, |seed| {
        let mut world = found(Plan { seed, ..two_clusters(Engine::HotStuff) })?;
        world.drop_if(|packet| packet.remote);
        let client = begin_writes(&mut world, "eu", 1);
        world.move_client(client, "us");
        world.run_for(seconds(1))?;
        world.settle().map(drop)
    });
}
