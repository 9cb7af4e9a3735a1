//! Runs the real protocol and key-value store on virtual time, with seeded faults, Byzantine replicas and checkers.
//!
//! A [`World`] holds replicas, clients, an authority and the network between them. A script drives one by hand, and
//! [`run`] lets a seed choose its shape and its faults. Either way the checkers watch every step, and
//! [`World::settle`] heals all faults and demands progress. See `docs/simulation.md`.

mod agenda;
mod application;
mod authority;
mod byzantine;
mod check;
mod client;
mod counters;
mod dice;
mod disk;
mod host;
mod machine;
mod nemesis;
mod plan;
mod roster;
mod scenario;
mod seed;
mod wires;
mod workload;
mod world;

pub use byzantine::Attack;
pub use check::{Bounds, Property, Violation};
pub use client::{ClientId, Finished, Task};
pub use counters::Counters;
pub use dice::Dice;
pub use disk::Disk;
pub use host::{Host, HostId};
pub use machine::Speed;
pub use plan::{ClusterPlan, Plan};
pub use scenario::Family;
pub use seed::{Report, run};
pub use wires::{Kind, Packet, RuleId, Weather, vote_in};
pub use world::World;
