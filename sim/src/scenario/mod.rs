//! The families of runs that a seed chooses among. The costly ones get few seeds.

mod backlog;
mod regions;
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
    /// A storm in which whole clusters fail, with eras. Some are then lost for good.
    Regions,
    /// Liars on a timely network with eras.
    TimelyRegions,
}

impl Family {
    /// The family of `seed`.
    pub fn of(seed: u64) -> Self {
        match SimRng::new(!seed).below(200) {
            0 => Self::Backlog,
            1..=16 => Self::Resize,
            17..=50 => Self::Timely,
            51..=52 => Self::TimelyRegions,
            53..=60 => Self::Regions,
            _ => Self::Storm,
        }
    }

    pub(crate) fn plan(self, rng: &mut SimRng) -> Plan {
        match self {
            Self::Storm => Plan::random(rng),
            Self::Timely => timely::plan(rng),
            Self::Resize => resize::plan(rng),
            Self::Backlog => backlog::plan(rng),
            Self::Regions => regions::plan(rng),
            Self::TimelyRegions => regions::timely_plan(rng),
        }
    }

    /// Runs the scenario, and returns with its faults still in force.
    pub(crate) fn run(self, world: &mut World, rng: SimRng) -> Result<(), Violation> {
        let (counter, scenario): (_, fn(&mut World, SimRng) -> _) = match self {
            Self::Storm => ("runs: storm", storm),
            Self::Timely => ("runs: timely", timely::run),
            Self::Resize => ("runs: resize", resize::run),
            Self::Backlog => ("runs: backlog", backlog::run),
            Self::Regions => ("runs: regions", regions::run),
            Self::TimelyRegions => ("runs: timely regions", regions::run_timely),
        };
        world.counters.count(counter);
        scenario(world, rng)
    }
}
