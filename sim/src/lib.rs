//! Runs the real protocol and key-value store on virtual time, with seeded faults, Byzantine replicas and checkers.
//!
//! A [`World`] holds replicas, clients, an authority and the network between them. A script drives one by hand, and
//! [`run`] lets a seed choose its shape and its faults. Either way the checkers watch every step, and
//! [`World::settle`] heals all faults and demands progress. See `docs/internals/simulation.md`.

mod application;
mod authority;
mod byzantine;
mod check;
mod client;
mod counters;
mod disk;
mod event_queue;
mod host;
mod machine;
mod nemesis;
mod network;
mod plan;
mod registry;
mod rng;
mod scenario;
mod seed;
mod workload;
mod world;

pub use self::rng::SimRng;
pub use byzantine::{Attack, Plot};
pub use check::{Bounds, Property, Violation};
pub use client::{ClientId, Finished, Task};
pub use counters::Counters;
/// The former name of [`SimRng`].
#[deprecated(note = "use `SimRng`")]
pub type Dice = SimRng;
/// The former name of [`LinkConditions`].
#[deprecated(note = "use `LinkConditions`")]
pub type Weather = LinkConditions;
pub use disk::Disk;
pub use host::{Host, HostId};
pub use machine::Speed;
pub use network::{Kind, LinkConditions, Packet, RuleId, vote_in};
pub use plan::{ClusterPlan, Plan};
pub use scenario::Family;
pub use seed::{Report, run};
pub use world::World;
