//! Schedules against the fast path that random runs are unlikely to find.

use std::collections::BTreeSet;
use std::time::Duration;

use hamava_protocol::wire::{Consensus, FastPath, FastReport, Message};
use hamava_protocol::{Batch, Bundle, Digest, Engine, Genesis, NetworkId, Payload, Phase, Round, Slot};
use hamava_sim::{Attack, HostId, Kind, Plan, Property, SimRng, Task, Violation, World};

use crate::script::*;

const DENY_VOTE: Attack = Attack::AbuseFastPath(Some(0));

fn four(seed: u64, attacks: &[(usize, Attack)]) -> Plan {
    let mut plan = one_cluster(4, Engine::HotStuff);
    (plan.seed, plan.config.fast_path) = (seed, true);
    plan.clusters[0].attacks.extend(attacks);
    plan
}

fn open_slot(world: &World, host: HostId) -> Slot {
    let (members, status) = (world.membership("eu"), world.status(host));
    let round = status.executed.unwrap_or_default().next();
    Slot { cluster: members.cluster, epoch: members.epoch, round, view: status.view }
}

fn on_fast_path(slot: Slot, step: FastPath) -> Message {
    Message::Consensus(slot, Consensus::FastPath(step))
}

/// The disk of `host` takes so many `records` and fails at their sync. The host then starts again after a power cut.
fn lose_power_at_sync(world: &mut World, host: HostId, records: u64) -> Result<bool, Violation> {
    world.host(host).disk().fail_after(records, false);
    let has_failed = world.run_at_most(seconds(1) / 10, |world| !world.host(host).is_up())?;
    world.crash(host);
    world.host(host).disk().repair();
    world.restart(host)?;
    Ok(has_failed)
}

/// The leader proposes, and loses its own vote. After the restart it has the other three votes before it proposes the
/// batch again, so its own vote completes the decision. It may lose that vote too.
fn the_leaders_vote_comes_last(seed: u64, loses_it: bool) -> Verdict {
    let mut world = found(four(seed, &[(1, Attack::Equivocate), (1, DENY_VOTE)]))?;
    let [leader, _, other, witness] = world.members("eu")[..] else { unreachable!() };
    world.run_for(seconds(1) / 10)?;
    let proposals = Tap::on(&mut world, |packet| packet.kind == Kind::Proposal);
    world.drop_if(move |packet| {
        let is_hidden = packet.kind == Kind::Quorum(Phase::Commit) && packet.from == leader && packet.to != witness;
        is_hidden || matches!(packet.kind, Kind::Probe | Kind::Fetch | Kind::Forward | Kind::Local)
    });
    let writer = begin_writes(&mut world, "eu", 1);
    assert!(lose_power_at_sync(&mut world, leader, 2)?);
    world.abandon(writer);
    let Some((.., Message::Consensus(_, Consensus::FastPath(FastPath::Propose(batch))))) = proposals.take().pop()
    else {
        panic!("the proposal leaves before the sync");
    };
    world.run_for(seconds(1) / 20)?;
    world.deliver(other, leader, Message::Forward { bundle: batch.bundles[0].clone(), overdue: false });
    lose_power_at_sync(&mut world, leader, if loses_it { 3 } else { 4 })?;
    world.isolate(witness);
    begin_writes(&mut world, "eu", 1);
    world.run_for(seconds(5))?;
    world.settle().map(drop)
}

#[test]
fn a_decision_does_not_leave_before_the_leaders_own_vote_is_synced() -> Verdict {
    (0..32).try_for_each(|seed| the_leaders_vote_comes_last(seed, false)).expect("a synced vote keeps the decision");
    (0..32).try_for_each(|seed| the_leaders_vote_comes_last(seed, true))
}

/// Only the last signature of the reported batch is false, so a leader that rejects the report has checked them all.
/// With that signature valid too, the follower would not even lose its link.
#[test]
fn a_follower_cannot_make_a_settled_leader_check_a_batch_of_signatures() -> Verdict {
    let plan = four(0, &[(3, DENY_VOTE)]);
    let mut world = found(plan.clone())?;
    let (leader, liar) = (world.named("eu-0"), world.named("eu-3"));
    let mut rng = SimRng::new(plan.seed);
    let [authority, .., key] = [(); 5].map(|()| rng.key());
    assert_eq!(key.public(), world.host(liar).key());
    let Plan { window, bundle_lifetime, version, .. } = plan;
    let clusters = vec![world.membership("eu").clone()];
    let genesis = Genesis { authority: authority.public(), name: "sim".into(), window, bundle_lifetime, clusters };
    let network = genesis.starting_at(version).network();
    write(&mut world, "eu", 1)?;
    world.run_for(seconds(1) / 10)?;

    let (slot, stranger) = (open_slot(&world, leader), rng.key());
    let sign = |network, nonce| Bundle::sign(network, &stranger, nonce, Round(9), &Payload::Operations(Vec::new()));
    let elsewhere = NetworkId { id: Digest::default(), ..network };
    let report = |world: &mut World, last| {
        let bundles = (1..1000).map(|nonce| sign(&network, nonce)).chain([sign(last, 0)]).collect();
        let batch = Batch { cluster: slot.cluster, round: slot.round, reconfigures: false, bundles };
        let report = FastReport::sign(&network, &key, slot, Some(batch.digest()));
        world.deliver(liar, leader, on_fast_path(slot, FastPath::Report(Box::new(report), Some(batch))));
        world.run_for(seconds(1) / 10).map(|()| world.counters().get("Byzantine messages rejected"))
    };
    let rejected = report(&mut world, &elsewhere)?;
    assert_eq!(report(&mut world, &network)?, rejected, "a report whose signatures are all valid is not rejected");
    require(
        rejected == 0,
        Property::Timeliness,
        "the leader checks 1,000 signatures of a report that it has no use for",
    )
}

/// A network whose faulty leader answers no client, and treats all members correctly.
fn led_by_one_that_ignores_clients() -> Result<World, Violation> {
    for seed in 0..1000 {
        let mut world = found(four(seed, &[(0, Attack::Mute)]))?;
        let proposals = Tap::on(&mut world, |packet| packet.kind == Kind::Proposal);
        begin_writes(&mut world, "eu", 1);
        world.run_for(seconds(1) / 10)?;
        if proposals.take().into_iter().map(|(_, to, _)| to).collect::<BTreeSet<_>>().len() == 3 {
            return Ok(world);
        }
    }
    panic!("no seed lets the leader reach every member");
}

#[test]
fn a_lone_fast_vote_holds_up_a_read_for_a_fraction_of_a_timeout() -> Verdict {
    const READS: u32 = 60;
    let mut world = led_by_one_that_ignores_clients()?;
    let (leader, lone, reader) = (world.named("eu-0"), world.named("eu-2"), world.client("eu"));
    let began = world.now();
    world.perform(reader, Task::Read)?;
    assert!(world.now() - began < seconds(1) / 50, "a read is quick without a lone vote");
    let mut waited = Duration::ZERO;
    for _ in 0..READS {
        let slot = open_slot(&world, lone);
        let batch = Batch { cluster: slot.cluster, round: slot.round, reconfigures: false, bundles: Vec::new() };
        world.deliver(leader, lone, on_fast_path(slot, FastPath::Propose(batch)));
        world.run_for(seconds(1) / 200)?;
        let began = world.now();
        world.perform(reader, Task::Read)?;
        waited += world.now() - began;
        world.run_until("the member has the round", |world| world.host(lone).executed() >= Some(slot.round))?;
    }
    let mean = waited / READS;
    require(mean < seconds(1) / 4, Property::Timeliness, &format!("reads take {mean:?}"))
}
