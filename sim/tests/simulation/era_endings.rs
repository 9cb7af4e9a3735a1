//! Planted faults in the rules by which a round executes and an era ends.

use hamava_protocol::Engine;
use hamava_protocol::eras::Standing;
use hamava_protocol::simulation::Fault;
use hamava_protocol::wire::Message;
use hamava_sim::{Kind, Plan, Property, RuleId, Violation, World};

use crate::era_script::*;
use crate::script::*;

/// `asia` hears the others, and nobody hears it.
fn mute_asia(world: &mut World) -> RuleId {
    let asia = world.region("asia");
    world.drop_if(move |packet| packet.remote && asia.contains(&packet.from))
}

#[test]
fn a_batch_that_executes_without_a_holder_is_lost_with_its_cluster() {
    catches_in(1, Fault::BatchNeedsNoHolder, Property::Agreement, |seed| {
        let mut world = in_first_era(three_regions(seed))?;
        mute_asia(&mut world);
        begin_writes(&mut world, "asia", 1);
        write_within(&mut world, 5, "eu")
    });
}

#[test]
fn a_digest_of_empty_batches_differs_where_one_was_dropped() {
    catches_in(1, Fault::EmptyBatchInDigest, Property::Agreement, |seed| {
        let mut world = in_first_era(three_regions(seed))?;
        mute_asia(&mut world);
        write_within(&mut world, 5, "eu")
    });
}

#[test]
fn clusters_that_cover_rounds_after_their_seal_complete_a_round_of_the_next_era() {
    catches_in(1, Fault::CoverAfterSeal, Property::Agreement, |seed| {
        let mut world = in_first_era(three_regions(seed))?;
        let withheld = withhold_acceptances(&mut world);
        world.survive(0);
        within(&mut world, 5, "a proposal", |world| REGIONS.iter().any(|name| has_accepted(world, name)))?;
        REGIONS.into_iter().for_each(|cluster| _ = begin_writes(&mut world, cluster, 1));
        world.run_for(seconds(1) / 2)?;
        withheld.into_iter().for_each(|rule| world.lift(rule));
        write_within(&mut world, 2, "eu")
    });
}

#[test]
fn an_owner_that_waits_for_a_bare_majority_suspends_a_healthy_cluster() {
    catches_in(2, Fault::HealthySeatLeftOut, Property::Stability, |seed| {
        let mut world = in_first_era(three_regions(seed))?;
        world.survive(0);
        within(&mut world, 5, "the era ends", |world| era(world) == 2)?;
        nobody_was_suspended(&world)
    });
}

fn has_accepted(world: &World, cluster: &str) -> bool {
    world.standing(cluster).is_some_and(|it| it.accepted.is_some())
}

/// Keeps each cluster's proposals and acceptances within that cluster.
fn withhold_acceptances(world: &mut World) -> Vec<RuleId> {
    let pairs = REGIONS.into_iter().flat_map(|of| REGIONS.map(|to| (of, to))).filter(|(of, to)| of != to);
    pairs.map(|(of, to)| withhold(world, of, to, |it| it.accepted.is_some())).collect()
}

/// Runs until one of `clusters` has proposed an ending in the highest ballot among them, and returns it and the other.
fn until_proposed(world: &mut World, clusters: [&'static str; 2]) -> Result<[&'static str; 2], Violation> {
    within(world, 15, "a proposal", |world| clusters.iter().any(|name| has_accepted(world, name)))?;
    Ok(if has_accepted(world, clusters[0]) { clusters } else { [clusters[1], clusters[0]] })
}

#[test]
fn a_sealed_cluster_that_still_acknowledges_commits_a_batch_that_is_dropped() {
    catches_in(1, Fault::HeldMovesAfterSeal, Property::Durability, |seed| {
        let mut world = in_first_era(three_regions(seed))?;
        let (cut, withheld) = (world.isolate_region("asia"), withhold_acceptances(&mut world));
        ["eu", "us"].into_iter().for_each(|to| _ = withhold(&mut world, "asia", to, Standing::is_sealed));
        ["eu", "asia"].into_iter().for_each(|cluster| _ = begin_writes(&mut world, cluster, 1));
        until_proposed(&mut world, ["eu", "us"])?;
        world.lift(cut);
        world.run_for(seconds(1))?;
        withheld.into_iter().for_each(|rule| world.lift(rule));
        within(&mut world, 10, "the era ends", |world| era(world) > 1)?;
        world.run_for(seconds(1) / 2)
    });
}

/// Only `asia` acknowledges a batch of `eu`, and is lost. `us` seals without that batch.
fn the_only_other_holder_is_lost(plan: Plan) -> Verdict {
    let mut world = in_first_era(plan)?;
    let withheld = withhold(&mut world, "eu", "us", |_| true);
    write_within(&mut world, 2, "eu")?;
    world.crash_region("asia");
    until_sealed(&mut world, "us")?;
    world.lift(withheld);
    write_within(&mut world, 15, "eu")
}

#[test]
fn the_lowest_cut_drops_an_acknowledged_write() {
    catches_in(1, Fault::LowestCut, Property::Durability, |seed| the_only_other_holder_is_lost(three_regions(seed)));
}

#[test]
fn a_seal_that_understates_its_own_round_drops_an_acknowledged_write() {
    catches_in(1, Fault::OwnRoundUnderstated, Property::Durability, |seed| {
        the_only_other_holder_is_lost(false_notes(3, seed))
    });
}

#[test]
fn an_owner_that_rests_on_its_own_promise_drops_a_committed_batch() {
    catches_in(1, Fault::FewPromises, Property::Durability, |seed| {
        let mut world = in_first_era(three_regions(seed))?;
        world.crash_region("asia");
        write_within(&mut world, 5, "eu")?;
        // `asia` answers both active clusters and vouches for neither, so each suspects the other.
        let asia = world.region("asia");
        world.drop_if(move |packet| asia.contains(&packet.to) && matches!(packet.message, Message::Pong(_)));
        let mut owners = ["eu", "us"];
        owners.sort_by_key(|name| world.membership(name).cluster);
        let [low, high] = owners;
        let apart = [(low, high), (high, low)].map(|(of, to)| withhold(&mut world, of, to, |_| true));
        let cut = world.cut_link(low, high);
        restart_region(&mut world, "asia")?;
        let is_ending = |it: &Standing| it.roster().era.0 == 2 && it.is_sealed();
        let hidden = withhold(&mut world, high, "asia", is_ending);
        let unknown = [low, high].map(|to| withhold(&mut world, "asia", to, |it| it.accepted.is_some()));
        owners.into_iter().for_each(|owner| _ = begin_writes(&mut world, owner, 1));
        owners.into_iter().try_for_each(|owner| until_sealed(&mut world, owner))?;
        world.run_for(seconds(1) / 2)?;
        apart.into_iter().chain([cut]).for_each(|rule| world.lift(rule));
        world.run_for(seconds(1))?;
        unknown.into_iter().chain([hidden]).for_each(|rule| world.lift(rule));
        write_within(&mut world, 5, low)
    });
}

#[test]
fn an_era_with_one_active_cluster_commits_nothing() {
    catches_in(1, Fault::FewActive, Property::Progress, |seed| {
        let mut world = in_first_era(three_regions(seed))?;
        world.crash_region("asia");
        write_within(&mut world, 5, "eu")?;
        world.crash_region("us");
        restart_region(&mut world, "asia")?;
        write_within(&mut world, 5, "eu")?;
        write_within(&mut world, 2, "eu")
    });
}

#[test]
fn an_owner_that_ignores_an_accepted_ending_decides_a_second_one() {
    // With some seeds, `asia` accepts the first ballot before it hears of the second.
    catches_in(4, Fault::AcceptedEndingIgnored, Property::Agreement, |seed| {
        let mut world = in_first_era(three_regions(seed))?;
        let (cut, withheld) = (world.isolate_region("asia"), withhold_acceptances(&mut world));
        begin_writes(&mut world, "eu", 1);
        let [owner, acceptor] = until_proposed(&mut world, ["eu", "us"])?;
        // The ending is decided, and only the acceptor knows.
        withheld.into_iter().for_each(|rule| world.lift(rule));
        for to in [owner, "asia"] {
            withhold(&mut world, acceptor, to, |it| it.accepted.is_some());
        }
        let ballot = |world: &World| world.standing(owner).and_then(|it| it.promise).map(|ballot| ballot.number);
        within(&mut world, 10, "a second ballot", |world| ballot(world) == Some(2))?;
        assert_eq!(era(&world), 2);
        world.lift(cut);
        within(&mut world, 10, "the owner enters", |world| ballot(world).is_none())
    });
}

/// Two ballots have a proposal each, which nobody has heard. Then each proposal reaches one other cluster.
fn two_ballots_compete(seed: u64) -> Verdict {
    let mut world = in_first_era(three_regions(seed))?;
    let (cut, withheld) = (world.isolate_region("asia"), withhold_acceptances(&mut world));
    begin_writes(&mut world, "eu", 1);
    let [first, other] = until_proposed(&mut world, ["eu", "us"])?;
    world.lift(cut);
    let cut = world.isolate_region(first);
    let [second, third] = until_proposed(&mut world, [other, "asia"])?;
    withheld.into_iter().chain([cut]).for_each(|rule| world.lift(rule));
    for (of, to) in [(first, second), (second, third), (third, first), (third, second)] {
        withhold(&mut world, of, to, |it| it.accepted.is_some());
    }
    withhold(&mut world, first, third, |it| it.promise.is_none_or(|ballot| ballot.number > 1));
    within(&mut world, 5, "the era ends", |world| era(world) > 1)?;
    world.run_for(seconds(1))
}

#[test]
fn a_seat_that_accepts_below_its_promise_decides_a_second_ending() {
    catches_in(1, Fault::OldBallotAccepted, Property::Agreement, two_ballots_compete);
}

#[test]
fn an_ending_that_counts_once_it_is_proposed_meets_another() {
    catches_in(1, Fault::OneAcceptanceDecides, Property::Agreement, two_ballots_compete);
}

#[test]
fn an_ending_that_is_accepted_without_its_batches_waits_for_two_lost_clusters() {
    catches_in(1, Fault::AcceptWithoutBatches, Property::Progress, |seed| {
        let mut world = in_first_era(regions(&["eu", "us", "asia", "africa", "oceania"], Engine::HotStuff, seed))?;
        for to in ["eu", "africa", "oceania"] {
            withhold(&mut world, "asia", to, |_| true);
        }
        begin_writes(&mut world, "asia", 1);
        world.run_for(seconds(1) / 2)?;
        world.crash_region("asia");
        until_sealed(&mut world, "us")?;
        world.run_for(seconds(1) / 2)?;
        world.crash_region("us");
        write_within(&mut world, 7, "eu")
    });
}

#[test]
fn survive_0_that_is_adopted_as_a_cluster_is_lost_stops_the_network() {
    catches_in(1, Fault::UnmetChangeAdopted, Property::Progress, |seed| {
        let mut world = in_first_era(three_regions(seed))?;
        let claims = Tap::on(&mut world, |packet| packet.kind == Kind::Claims);
        world.survive(0);
        within(&mut world, 2, "a claim", |_| claims.len() > 0)?;
        world.crash_region("asia");
        world.run_for(seconds(3))?;
        write_within(&mut world, 3, "eu")
    });
}
