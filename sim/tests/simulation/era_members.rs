//! Planted faults in the rules that make a cluster's members act as one process in an era.

use hamava_kv::{Command, Lease};
use hamava_protocol::Engine;
use hamava_protocol::eras::Claim;
use hamava_protocol::simulation::Fault;
use hamava_protocol::wire::Message;
use hamava_sim::{Attack, ClusterPlan, Property, Task};

use crate::era_script::*;
use crate::script::*;

#[test]
fn a_leader_that_seals_on_its_own_word_suspends_a_healthy_cluster() {
    catches_in(1, Fault::SealOnLeadersWord, Property::Stability, |seed| {
        let mut world = in_first_era(false_notes(0, seed))?;
        load(&mut world, &REGIONS);
        world.run_for(seconds(3))?;
        nobody_was_suspended(&world)
    });
}

#[test]
fn a_note_of_batches_that_nobody_holds_keeps_the_era_from_ending() {
    catches_in(1, Fault::VoteWithoutHolding, Property::Progress, |seed| {
        let mut world = in_first_era(false_notes(1, seed))?;
        world.crash_region("asia");
        write_within(&mut world, 6, "us")
    });
}

#[test]
fn leaders_that_keep_a_seal_back_keep_a_cluster_suspended() {
    catches_in(1, Fault::WithheldNoteTolerated, Property::Progress, |seed| {
        let mut world = in_first_era(three_regions(seed))?;
        world.crash_region("asia");
        write_within(&mut world, 5, "eu")?;
        let leaders = ["eu-0", "us-0"].map(|name| world.named(name));
        world.drop_if(move |packet| {
            let admits = |claims: &[Claim]| claims.iter().any(|claim| matches!(claim, Claim::Admit(_)));
            leaders.contains(&packet.to) && matches!(packet.message, Message::Claims(_, claims) if admits(claims))
        });
        load(&mut world, &["eu", "us"]);
        restart_region(&mut world, "asia")?;
        within(&mut world, 8, "asia is back", |world| !world.is_suspended("asia"))
    });
}

#[test]
fn the_write_in_a_dropped_batch_is_lost_if_its_client_has_gone() {
    catches_in(1, Fault::DroppedBundlesForgotten, Property::Progress, |seed| {
        let mut world = in_first_era(three_regions(seed))?;
        let (cut, client) = (world.isolate_region("asia"), world.client("asia"));
        world.assign(client, [Task::Command(Command::Grant(Lease { id: 7, ttl: 60 }))]);
        world.abandon(client);
        write_within(&mut world, 5, "eu")?;
        world.lift(cut);
        within(&mut world, 6, "the write takes effect", |world| world.has_lease(7))
    });
}

/// Seven of the ten members of `us` acknowledge a batch of `asia`, which is then lost. Six of them leave, and the
/// seventh crashes. The batch can reach the other three only later.
fn the_holders_of_a_batch_leave(seed: u64) -> Verdict {
    let mut plan = three_regions(seed);
    plan.clusters[1].size = 10;
    let mut world = in_first_era(plan)?;
    let (us, asia) = (world.members("us"), world.membership("asia").cluster);
    let holders = [&us[..1], &us[4..], &world.region("asia")].concat();
    let withheld = world.withhold_if(move |to, batch| batch.cluster == asia && !holders.contains(&to));
    write_within(&mut world, 2, "asia")?;
    world.crash_region("asia");
    us[4..].iter().for_each(|leaver| assert!(world.leave(*leaver)));
    world.complete_changes()?;
    world.run_for(seconds(2))?;
    world.crash(us[0]);
    world.lift(withheld);
    write_within(&mut world, 10, "eu")
}

#[test]
fn leavers_that_stop_at_once_take_an_acknowledged_write_with_them() {
    catches_in(1, Fault::LeaverStopsAtOnce, Property::Progress, the_holders_of_a_batch_leave);
}

#[test]
fn a_new_epoch_that_votes_without_the_acknowledged_batches_releases_their_only_holders() {
    catches_in(1, Fault::NewEpochHoldsNothing, Property::Progress, the_holders_of_a_batch_leave);
}

#[test]
fn a_cluster_that_is_cut_off_for_a_moment_has_a_healthy_one_suspended() {
    catches_in(6, Fault::CutOffClusterSuspects, Property::Stability, |seed| {
        let mut world = in_first_era(three_regions(seed))?;
        let cut = world.isolate_region("asia");
        load(&mut world, &["asia"]);
        world.run_for(seconds(3) / 2)?;
        world.lift(cut);
        world.run_for(seconds(1))?;
        require(
            !world.is_suspended("eu") && !world.is_suspended("us"),
            Property::Stability,
            "a healthy cluster was suspended",
        )
    });
}

#[test]
fn leaders_that_seal_for_a_part_of_the_claims_end_era_after_era_and_keep_a_new_cluster_out() {
    catches_in(1, Fault::SealChangesNothing, Property::Progress, |seed| {
        let mut plan = three_regions(seed);
        plan.clusters.iter_mut().for_each(|cluster| cluster.attacks.push((0, Attack::FalseNotes(Some(5)))));
        let mut world = in_first_era(plan)?;
        assert!(world.add_cluster(&ClusterPlan::new("africa", 4, Engine::HotStuff), "eu"));
        within(&mut world, 10, "africa has a seat", |world| world.roster().is_some_and(|it| it.seats.len() == 4))
    });
}
