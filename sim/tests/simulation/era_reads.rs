//! Planted faults in the rules that keep a linearizable read within its region.

use hamava_protocol::eras::Standing;
use hamava_protocol::simulation::Fault;
use hamava_protocol::wire::Message;
use hamava_protocol::{Engine, Epoch, Phase};
use hamava_sim::{Attack, HostId, Kind, Plan, Property, Task, World};

use crate::era_script::*;
use crate::script::*;

fn goes_stale(fault: Fault, schedule: impl Fn(u64) -> Verdict) {
    catches_in(1, fault, Property::Linearizability, schedule);
}

/// `asia` hears only pings and their answers. So it takes the others for healthy, and learns of no ending.
fn deafen_asia(world: &mut World) {
    let asia = world.region("asia");
    world.drop_if(move |packet| packet.remote && asia.contains(&packet.to) && packet.kind != Kind::Ping);
}

fn write_and_read_in_asia(world: &mut World) -> Verdict {
    write_within(world, 12, "eu")?;
    assert!(world.is_suspended("asia"));
    try_read(world, "asia", Task::Read)
}

fn asia_is_suspended_unawares(plan: Plan) -> Verdict {
    let mut world = in_first_era(plan)?;
    deafen_asia(&mut world);
    write_and_read_in_asia(&mut world)
}

#[test]
fn a_suspended_cluster_that_needs_no_lease_misses_a_write() {
    goes_stale(Fault::NoReadLease, |seed| asia_is_suspended_unawares(three_regions(seed)));
}

#[test]
fn an_ending_that_takes_effect_at_once_overtakes_a_lease() {
    goes_stale(Fault::NoLeaseWait, |seed| asia_is_suspended_unawares(three_regions(seed)));
}

#[test]
fn sealed_clusters_that_grant_leases_keep_a_suspended_one_reading() {
    goes_stale(Fault::GrantAfterSeal, |seed| asia_is_suspended_unawares(three_regions(seed)));
}

#[test]
fn one_liar_whose_grant_suffices_keeps_a_suspended_cluster_reading() {
    goes_stale(Fault::OneGrantSuffices, |seed| {
        let mut plan = three_regions(seed);
        plan.clusters[0].attacks.push((3, Attack::FalseNotes(Some(4))));
        asia_is_suspended_unawares(plan)
    });
}

#[test]
fn a_cluster_that_reads_after_its_seal_misses_a_write_that_waited_for_no_lease() {
    goes_stale(Fault::ReadAfterSeal, |seed| {
        let mut world = in_first_era(three_regions(seed))?;
        // `us` is the last to seal, and grants leases until then.
        let us = world.region("us");
        world.drop_if(move |packet| packet.kind == Kind::Claims && us.contains(&packet.to));
        let unaware = ["eu", "asia"].map(|of| withhold(&mut world, of, "us", Standing::is_sealed));
        let slow = ["eu", "us"].map(|of| withhold(&mut world, of, "asia", |_| true));
        begin_writes(&mut world, "eu", 1);
        until_sealed(&mut world, "eu")?;
        slow.into_iter().for_each(|rule| world.lift(rule));
        ["eu", "us"].into_iter().for_each(|of| _ = withhold(&mut world, of, "asia", |it| it.accepted.is_some()));
        until_sealed(&mut world, "asia")?;
        world.run_for(seconds(1) / 2)?;
        unaware.into_iter().for_each(|rule| world.lift(rule));
        write_and_read_in_asia(&mut world)
    });
}

#[test]
fn a_read_that_ignores_an_undecided_vote_misses_a_write_of_the_same_era() {
    goes_stale(Fault::LeaseIgnoresVotes, |seed| {
        let mut world = in_first_era(regions(&REGIONS, Engine::HotStuff, seed))?;
        // Only the leader of `asia` learns of the decision that it exports, and no client hears from it.
        let asia = world.region("asia");
        world.drop_if(move |packet| asia.contains(&packet.to) && packet.kind == Kind::Quorum(Phase::Commit));
        withhold(&mut world, "asia", "asia", |_| true);
        write_within(&mut world, 1, "eu")?;
        world.kill(world.named("asia-0"));
        try_read(&mut world, "asia", Task::Read)
    });
}

#[test]
fn a_cluster_that_has_entered_an_era_and_not_executed_the_last_misses_a_write() {
    goes_stale(Fault::HighOfOldEra, |seed| {
        let mut world = in_first_era(Plan { window: 1, ..three_regions(seed) })?;
        world.crash_region("us");
        let writer = begin_writes(&mut world, "eu", 1);
        within(&mut world, 5, "the era ends", |world| era(world) == 2)?;
        world.run_for(seconds(1))?;
        // After a restart, `asia` waits for the leases again.
        world.region("asia").into_iter().for_each(|host| world.kill(host));
        restart_region(&mut world, "asia")?;
        within(&mut world, 2, "the write is done", |world| world.is_idle(writer))?;
        try_read(&mut world, "asia", Task::Read)
    });
}

#[test]
fn a_restarted_cluster_that_repeats_its_nonces_takes_old_grants_for_new() {
    goes_stale(Fault::NonceRepeats, |seed| {
        let mut world = in_first_era(three_regions(seed))?;
        let asia = world.region("asia");
        let pongs = Tap::on(&mut world, move |it| asia.contains(&it.to) && matches!(it.message, Message::Pong(_)));
        let restart = |world: &mut World| {
            world.region("asia").into_iter().for_each(|host| world.kill(host));
            restart_region(world, "asia").and_then(|()| world.run_for(seconds(1) / 4))
        };
        restart(&mut world)?;
        world.isolate_region("asia");
        write_within(&mut world, 5, "eu")?;
        restart(&mut world)?;
        pongs.take().into_iter().for_each(|(from, to, pong)| world.deliver(from, to, pong));
        try_read(&mut world, "asia", Task::Read)
    });
}

#[test]
fn members_that_have_not_replayed_their_own_votes_miss_a_write() {
    goes_stale(Fault::GrantBehindOwnVotes, |seed| {
        let mut plan = three_regions(seed);
        plan.config.queue_bytes = 4 << 20;
        let mut world = in_first_era(plan)?;
        world.crash_region("us");
        write_within(&mut world, 5, "asia")?;
        let writer = world.client("asia");
        (0..12).try_for_each(|_| world.perform(writer, Task::Bulk(1, 1900 << 10)).map(drop))?;
        // The state goes back to before the ending. While that waits for the leases again, 16 MiB of the log are read.
        world.region("asia").into_iter().for_each(|host| world.host(host).disk().lose_unsynced_writes());
        world.crash_region("asia");
        restart_region(&mut world, "asia")?;
        let reader = world.client("asia");
        // The client's next attempt comes too late to replace this one.
        world.run_for(seconds(5) / 4)?;
        world.assign(reader, [Task::Read]);
        within(&mut world, 5, "the read is done", |world| world.is_idle(reader))
    });
}

/// Lets `stale` hear nobody but `asia`, whose pings they go on answering.
fn leave_behind(world: &mut World, stale: Vec<HostId>) {
    let asia = world.region("asia");
    world.drop_if(move |packet| stale.contains(&packet.to) && !asia.contains(&packet.from));
}

#[test]
fn a_quorum_of_an_old_epoch_grants_leases_while_the_grown_cluster_seals() {
    goes_stale(Fault::GrantsOfAnyEpoch, |seed| {
        let mut world = in_first_era(three_regions(seed))?;
        let (old, calm) = (world.members("us"), world.drop_if(|packet| packet.kind == Kind::Claims));
        deafen_asia(&mut world);
        (0..6).for_each(|_| assert!(world.join("us", &[]).is_some()));
        world.complete_changes()?;
        world.run_for(seconds(1))?;
        leave_behind(&mut world, old[1..].to_vec());
        world.lift(calm);
        write_and_read_in_asia(&mut world)
    });
}

#[test]
fn members_that_voted_for_a_change_grant_leases_while_the_next_epoch_seals() {
    goes_stale(Fault::LeaseIgnoresChange, |seed| {
        let mut plan = regions(&REGIONS, Engine::HotStuff, seed);
        plan.clusters[1].size = 10;
        let mut world = in_first_era(plan)?;
        let us = world.members("us");
        let stale = us[3..].to_vec();
        deafen_asia(&mut world);
        world.drop_if(move |packet| stale.contains(&packet.to) && packet.kind == Kind::Quorum(Phase::Commit));
        us[4..].iter().for_each(|leaver| assert!(world.leave(*leaver)));
        within(&mut world, 2, "the change", |world| world.membership("us").epoch == Epoch(1))?;
        assert_eq!(world.members("us").len(), 4);
        leave_behind(&mut world, us[3..].to_vec());
        write_and_read_in_asia(&mut world)
    });
}

#[test]
fn a_strict_read_is_correct_where_a_clock_is_so_slow_that_a_leased_read_is_not() {
    let read = |task: Task| {
        let mut world = in_first_era(three_regions(0))?;
        world.set_clock_rate("asia", 5);
        let reader = world.client("asia");
        world.perform(reader, task.clone())?;
        let cut = world.isolate_region("asia");
        write_within(&mut world, 5, "eu")?;
        world.assign(reader, [task]);
        world.run_for(seconds(2))?;
        world.lift(cut);
        world.set_clock_rate("asia", 100);
        within(&mut world, 10, "the read is done", |world| world.is_idle(reader))
    };
    assert_eq!(read(Task::StrictRead), Ok(()));
    assert_eq!(read(Task::Read).unwrap_err().property, Property::Linearizability);
}
