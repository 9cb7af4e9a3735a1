//! Leases under faulty leaders and outages.

use hamava_kv::{Command, Lease};
use hamava_protocol::simulation::Fault;
use hamava_sim::{Attack, ClientId, Kind, Plan, Property, Task, Violation, World};

use crate::progress::attacked;
use crate::script::*;

const ID: i64 = 0x1ea5e;

fn grant(world: &mut World, cluster: &str, ttl: i64) -> Result<ClientId, Violation> {
    let client = world.client(cluster);
    world.perform(client, Task::Command(Command::Grant(Lease { id: ID, ttl })))?;
    assert!(world.has_lease(ID));
    Ok(client)
}

#[test]
fn a_leader_that_stalls_the_rounds_again_and_again_keeps_no_lease_alive() {
    catches_in(2, Fault::StallsRenewLeases, Property::Leases, |seed| {
        let mut world = attacked(Plan { seed, ..two_clusters(engine_of(seed)) }, Attack::DelayExports)?;
        world.drop_if(|packet| packet.kind == Kind::Subscription);
        let writer = world.client("us");
        world.assign(writer, (0..500).flat_map(|_| [Task::Write, Task::Pause(seconds(1) / 5)]));
        grant(&mut world, "us", 5)?;
        world.run_until("the lease ends", |world| !world.has_lease(ID))
    });
}

#[test]
fn a_lease_that_is_renewed_outlasts_an_outage_of_another_region_and_then_ends_without_renewals() -> Verdict {
    for engine in ENGINES {
        let mut world = found(Plan { encoded: false, ..two_clusters(engine) })?;
        let holder = grant(&mut world, "eu", 3)?;
        world.assign(holder, (0..6).flat_map(|_| [Task::Pause(seconds(1)), Task::Command(Command::Renew(ID))]));
        world.run_for(seconds(3))?;
        world.members("us").into_iter().for_each(|host| world.crash(host));
        world.run_for(seconds(15))?;
        world.heal()?;
        world.run_until("the holder is done", |world| world.is_idle(holder))?;
        assert!(world.has_lease(ID));
        assert!(world.run_at_most(seconds(5), |world| !world.has_lease(ID))?);
    }
    Ok(())
}
