//! What all scripts share.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use hamava_protocol::simulation::{Fault, plant};
use hamava_protocol::wire::Message;
use hamava_protocol::{Engine, Outcome, simulation};
use hamava_sim::{ClientId, ClusterPlan, Finished, HostId, Packet, Plan, Property, Task, Violation, World};

pub type Verdict = Result<(), Violation>;

pub const ENGINES: [Engine; 2] = [Engine::HotStuff, Engine::BftSmart];

/// Each engine for every other seed.
pub fn engine_of(seed: u64) -> Engine {
    ENGINES[seed as usize % ENGINES.len()]
}

pub fn seconds(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

/// One cluster, `eu`.
pub fn one_cluster(size: usize, engine: Engine) -> Plan {
    Plan::new([ClusterPlan::new("eu", size, engine)])
}

/// `eu` with `engine`, and `us` with the other one. Each has four replicas.
pub fn two_clusters(engine: Engine) -> Plan {
    let other = if engine == Engine::HotStuff { Engine::BftSmart } else { Engine::HotStuff };
    Plan::new([ClusterPlan::new("eu", 4, engine), ClusterPlan::new("us", 4, other)])
}

pub fn found(plan: Plan) -> Result<World, Violation> {
    simulation::use_cheap_signatures(true);
    World::new(plan)
}

pub fn require(holds: bool, property: Property, detail: &str) -> Verdict {
    holds.then_some(()).ok_or(Violation { property, detail: detail.into() })
}

/// Requires that `schedule` passes with so many seeds, and that one of them breaks `property` once `fault` is planted.
pub fn catches_in(seeds: u64, fault: Fault, property: Property, schedule: impl Fn(u64) -> Verdict) {
    plant(None);
    (0..seeds).try_for_each(&schedule).expect("the schedule passes without the fault");
    plant(Some(fault));
    let violation = (0..seeds).try_for_each(&schedule).expect_err("the fault is caught");
    plant(None);
    assert_eq!(violation.property, property, "{violation:?}");
}

/// Writes through `cluster`, `count` times in turn, and requires that each takes effect.
pub fn write(world: &mut World, cluster: &str, count: usize) -> Verdict {
    let client = world.client(cluster);
    for _ in 0..count {
        let finished = world.perform(client, Task::Write)?;
        assert!(matches!(finished, Finished::Executed(_, Outcome::Applied(_))), "{finished:?}");
    }
    Ok(())
}

/// Starts a client that writes through `cluster`, `count` times in turn.
pub fn begin_writes(world: &mut World, cluster: &str, count: usize) -> ClientId {
    let client = world.client(cluster);
    world.assign(client, vec![Task::Write; count]);
    client
}

/// The messages that a rule has picked, each with its sender and receiver.
#[derive(Clone, Default)]
pub struct Tap(Rc<RefCell<Vec<(HostId, HostId, Message)>>>);

impl Tap {
    /// Records the messages that `picks`, and lets them through.
    pub fn on(world: &mut World, picks: impl Fn(&Packet<'_>) -> bool + 'static) -> Self {
        let tap = Self::default();
        let own = tap.clone();
        world.drop_if(move |packet| {
            if picks(packet) {
                own.0.borrow_mut().push((packet.from, packet.to, packet.message.clone()));
            }
            false
        });
        tap
    }

    pub fn len(&self) -> usize {
        self.0.borrow().len()
    }

    pub fn take(&self) -> Vec<(HostId, HostId, Message)> {
        self.0.take()
    }
}
