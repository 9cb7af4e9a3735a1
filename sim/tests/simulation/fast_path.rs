//! The fast path: what it saves, what a member that is down costs, and a planted fault for each of its rules.

use std::time::Duration;

use hamava_protocol::simulation::Fault;
use hamava_protocol::{Engine, Phase, Version, View};
use hamava_sim::{Attack, Kind, Plan, Property, Task, Violation, World};

use crate::script::*;

const DENY_VOTE: Attack = Attack::AbuseFastPath(Some(0));
const PROPOSE_TO_ONE: Attack = Attack::AbuseFastPath(Some(2));
const PROPOSE_IN_ANY_VIEW: Attack = Attack::AbuseFastPath(Some(3));

fn fast(mut plan: Plan, seed: u64, attacks: &[(usize, Attack)]) -> Plan {
    (plan.seed, plan.config.fast_path) = (seed, true);
    plan.clusters[0].attacks.extend(attacks);
    plan
}

fn four(seed: u64, attacks: &[(usize, Attack)]) -> Result<World, Violation> {
    found(fast(one_cluster(4, engine_of(seed)), seed, attacks))
}

/// The time of 600 writes in turn.
fn time_of_writes(engine: Engine, fast_path: bool, down: Option<&str>) -> Result<Duration, Violation> {
    let mut plan = one_cluster(4, engine);
    (plan.config.fast_path, plan.config.retained_rounds) = (fast_path, 1000);
    let mut world = found(plan)?;
    down.into_iter().for_each(|name| world.kill(world.named(name)));
    write(&mut world, "eu", 600)?;
    assert_eq!(world.counters().get("leader changes"), 0);
    Ok(world.now())
}

#[test]
fn it_shortens_a_write_and_costs_little_while_a_member_is_down() -> Verdict {
    let ratio = |engine, down| {
        Ok::<f64, Violation>(time_of_writes(engine, true, down)?.div_duration_f64(time_of_writes(engine, false, down)?))
    };
    let healthy = ratio(Engine::HotStuff, None)?;
    assert!(healthy < 0.7, "{healthy}");
    for engine in ENGINES {
        let impaired = ratio(engine, Some("eu-2"))?;
        assert!(impaired < 1.05, "{engine:?}: {impaired}");
    }
    Ok(())
}

#[test]
fn a_network_takes_it_only_once_it_is_switched_to_version_2() -> Verdict {
    let mut world = found(Plan { version: Version::V1, ..fast(one_cluster(4, Engine::HotStuff), 0, &[]) })?;
    let attempts = |world: &World| world.counters().get("fast path: decided") + world.counters().get("fast path: late");
    write(&mut world, "eu", 5)?;
    assert_eq!(attempts(&world), 0);
    world.upgrade(Version::V2);
    world.run_until("the network has switched", |world| world.version() == Version::V2)?;
    write(&mut world, "eu", 5)?;
    assert!(world.counters().get("fast path: decided") > 0);
    Ok(())
}

/// The first leader executes a batch, tells nobody, and is cut off. The others then have a second write to order.
fn a_decision_is_hidden(mut world: World, restarts: bool) -> Verdict {
    let members = world.members("eu");
    let leader = members[0];
    world.drop_if(move |packet| packet.from == leader && matches!(packet.kind, Kind::Quorum(_) | Kind::Fetch));
    begin_writes(&mut world, "eu", 1);
    world.run_for(seconds(1) / 20)?;
    world.isolate(leader);
    for host in members[1..].iter().filter(|_| restarts) {
        world.crash(*host);
        world.restart(*host)?;
    }
    begin_writes(&mut world, "eu", 1);
    world.run_for(seconds(5))?;
    world.settle().map(drop)
}

#[test]
fn a_fast_vote_that_locks_nothing_lets_the_next_leader_decide_again() {
    catches_in(12, Fault::FastVoteLocksNothing, Property::Agreement, |seed| {
        a_decision_is_hidden(four(seed, &[(1, Attack::Equivocate)])?, false)
    });
}

#[test]
fn one_report_that_releases_lets_a_liar_undo_a_decision() {
    catches_in(12, Fault::OneReportReleases, Property::Agreement, |seed| {
        a_decision_is_hidden(four(seed, &[(1, Attack::Equivocate), (1, DENY_VOTE)])?, false)
    });
}

#[test]
fn a_fast_vote_that_a_restart_forgets_is_contradicted() {
    catches_in(12, Fault::FastVoteForgotten, Property::Agreement, |seed| a_decision_is_hidden(four(seed, &[])?, true));
}

#[test]
fn a_decision_by_a_mere_quorum_is_lost_when_a_liar_denies_its_vote() {
    catches_in(12, Fault::FastQuorumDecides, Property::Agreement, |seed| {
        let mut world = four(seed, &[(3, DENY_VOTE)])?;
        let (leader, missed) = (world.named("eu-0"), world.named("eu-2"));
        world.drop_if(move |packet| (packet.from, packet.to) == (leader, missed));
        a_decision_is_hidden(world, false)
    });
}

#[test]
fn fast_votes_in_a_view_that_is_not_settled_overrule_the_engine() {
    catches_in(12, Fault::FastVoteInAnyView, Property::Agreement, |seed| {
        let mut plan =
            fast(one_cluster(4, Engine::HotStuff), seed, &[(1, Attack::Equivocate), (1, PROPOSE_IN_ANY_VIEW)]);
        plan.config.fast_path = false;
        let mut world = found(plan)?;
        world.drop_if(|packet| {
            let ballot = hamava_sim::vote_in(packet.message).map(|vote| (vote.ballot.phase, vote.ballot.slot.view));
            ballot == Some((Phase::Commit, View(0)))
        });
        write(&mut world, "eu", 1)?;
        world.settle().map(drop)
    });
}

#[test]
fn a_read_that_ignores_fast_votes_misses_a_write_that_another_region_acknowledged() {
    catches_in(12, Fault::ReadsIgnoreFastVotes, Property::Linearizability, |seed| {
        let mut world = found(Plan { window: 1, ..fast(two_clusters(Engine::HotStuff), seed, &[]) })?;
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
fn a_fast_vote_that_only_one_member_was_asked_for_does_not_stop_reads() {
    catches_in(4, Fault::LoneFastVoteWaits, Property::Timeliness, |seed| {
        let mut world = four(seed, &[(0, PROPOSE_TO_ONE)])?;
        world.run_for(seconds(1) / 10)?;
        let reader = world.client("eu");
        world.assign(reader, [Task::Read]);
        let is_answered = world.run_at_most(seconds(4), |world| world.is_idle(reader))?;
        require(is_answered, Property::Timeliness, "the read waits for a round that nobody runs")
    });
}

#[test]
fn a_store_that_overtakes_the_log_leaves_too_few_members_to_decide_the_round_again() {
    catches_in(60, Fault::StoreOvertakesLog, Property::Progress, |seed| {
        let mut world = four(seed, &[])?;
        write(&mut world, "eu", 1)?;
        world.run_for(seconds(1) / 50)?;
        let members = world.members("eu");
        members.iter().for_each(|host| world.crash(*host));
        members[..3].iter().try_for_each(|host| world.restart(*host))?;
        let writer = begin_writes(&mut world, "eu", 1);
        let is_done = world.run_at_most(seconds(10), |world| world.is_idle(writer))?;
        require(is_done, Property::Progress, "three members do not go on after a power cut")?;
        world.settle().map(drop)
    });
}

#[test]
fn members_that_gave_only_their_high_vouch_for_no_result() {
    catches_in(4, Fault::HighCountsAsResult, Property::Validity, |seed| {
        let plan = fast(one_cluster(4, engine_of(seed)), seed, &[(3, Attack::LieToClients)]);
        let mut world = found(Plan { few_evaluate: true, ..plan })?;
        let reader = world.client("eu");
        world.assign(reader, vec![Task::Read; 40]);
        world.settle().map(drop)
    });
}
