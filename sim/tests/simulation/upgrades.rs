//! The switch between versions, and a replica whose state has gone wrong.

use hamava_protocol::simulation::Fault;
use hamava_protocol::{Outcome, Payload, Upgrade, Version};
use hamava_sim::{Finished, Plan, Property, Task, vote_in};

use crate::script::*;

#[test]
fn a_network_switches_under_load_while_a_replica_sleeps_through_it() -> Verdict {
    for engine in ENGINES {
        let mut world = found(Plan { version: Version::V1, ..two_clusters(engine) })?;
        let writers = ["eu", "us"].map(|cluster| begin_writes(&mut world, cluster, 30));
        world.run_for(seconds(1))?;
        assert_eq!(world.version(), Version::V1);
        world.upgrade(Version::V2);
        world.crash(world.named("us-2"));
        world.run_until("all is written", |world| writers.iter().all(|writer| world.is_idle(*writer)))?;
        assert_eq!((world.version(), world.settle()?), (Version::V2, 62));
    }
    Ok(())
}

#[test]
fn a_switch_that_one_member_has_not_consented_to_changes_nothing() {
    catches_in(2, Fault::UpgradeWithoutConsent, Property::Agreement, |seed| {
        let mut world = found(Plan { seed, version: Version::V1, ..two_clusters(engine_of(seed)) })?;
        let consents = world.hosts()[1..].iter().map(|host| world.consent(*host, Version::V2)).collect();
        let (client, order) = (world.client("eu"), Payload::Upgrade(Upgrade { version: Version::V2, consents }));
        let finished = world.perform(client, Task::Order(order))?;
        write(&mut world, "eu", 4)?;
        let is_rejected = matches!(finished, Finished::Executed(_, Outcome::Rejected(_)));
        let detail = "a member that may run version 1 would compute another state";
        require(is_rejected && world.version() == Version::V1, Property::Agreement, detail)
    });
}

#[test]
fn a_replica_whose_digest_differs_stops_voting_and_repairs_itself() -> Verdict {
    for engine in ENGINES {
        let mut world = found(one_cluster(4, engine))?;
        let (victim, peer) = (world.named("eu-2"), world.named("eu-1"));
        write(&mut world, "eu", 3)?;
        let no_snapshot = world.drop_if(|packet| packet.kind == hamava_sim::Kind::Snapshot);
        world.corrupt(victim)?;
        world.run_until("it has noticed", |world| world.status(victim).diverged.is_some())?;
        let votes = Tap::on(&mut world, move |packet| packet.from == victim && vote_in(packet.message).is_some());
        write(&mut world, "eu", 3)?;
        assert_eq!((votes.len(), world.status(victim).executed), (0, None));

        world.lift(no_snapshot);
        world.run_until("it has repaired itself", |world| world.status(victim).digest == world.status(peer).digest)?;
        write(&mut world, "eu", 3)?;
        assert!(votes.len() > 0 && world.status(victim).diverged.is_none());
    }
    Ok(())
}
