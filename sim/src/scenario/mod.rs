//! The families of runs that a seed chooses among. The costly ones get few seeds.

mod backlog;
mod resize;
mod timely;

use crate::check::Violation;
use crate::nemesis::storm;
use crate::{Plan, SimRng, World};

/// What kind of run a seed draws.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    /// Any faults at once. Progress is due once they heal.
    Storm,
    /// Liars on a timely network. Progress is due within bounds, while they lie.
    Timely,
    /// Several members join and leave at once, while others lag or restart and clients read.
    Resize,
    /// A replica restarts under a heavy load, and must catch up within a bound.
    Backlog,
}

impl Family {
    /// The family of `seed`.
    pub fn of(seed: u64) -> Self {
        match SimRng::new(!seed).below(200) {
            0 => Self::Backlog,
            1..=16 => Self::Resize,
            17..=50 => Self::Timely,
            _ => Self::Storm,
        }
    }

    pub(crate) fn plan(self, rng: &mut SimRng) -> Plan {
        match self {
            Self::Storm => Plan::random(rng),
            Self::Timely => timely::plan(rng),
            Self::Resize => resize::plan(rng),
            Self::Backlog => backlog::plan(rng),
        }
    }

    /// Runs the scenario, and returns with its faults still in force.
    pub(crate) fn run(self, world: &mut World, rng: SimRng) -> Result<(), Violation> {
        let (counter, scenario): (_, fn(&mut World, SimRng) -> _) = match self {
            Self::Storm => ("runs: storm", storm),
            Self::Timely => ("runs: timely", timely::run),
            Self::Resize => ("runs: resize", resize::run),
            Self::Backlog => ("runs: backlog", backlog::run),
        };
        world.counters.count(counter);
        scenario(world, rng)
    }
}
