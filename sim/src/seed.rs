//! One whole run from one number.

use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::{Counters, Family, Plan, Property, SimRng, Violation, World};

/// What a run came to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Report {
    /// The seed.
    pub seed: u64,
    /// The first broken promise, if any.
    pub violation: Option<Violation>,
    /// What the run reached.
    pub counters: Counters,
    /// Every step, if it was asked for.
    pub trace: Vec<String>,
}

/// Founds the network that `seed` draws, runs its scenario and settles it. The same seed gives the same run, step for
/// step, whether or not it is traced and whether or not signatures are cheap.
pub fn run(seed: u64, traced: bool) -> Report {
    let (mut rng, family) = (SimRng::new(seed), Family::of(seed));
    let plan = Plan { traced, ..family.plan(&mut rng).with_options(&mut rng) };
    let mut world = match World::new(plan.clone()) {
        Ok(world) => world,
        Err(violation) => {
            return Report { seed, violation: Some(violation), counters: Counters::default(), trace: vec![] };
        }
    };
    world.note(|| format!("{family:?} {plan:?}"));
    let outcome = catch_unwind(AssertUnwindSafe(|| family.run(&mut world, rng).and_then(|()| world.settle())));
    let violation = outcome.map(Result::err).unwrap_or_else(|panic| {
        let message = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
        Some(Violation { property: Property::Soundness, detail: format!("panic: {}", message.unwrap_or_default()) })
    });
    let mut counters = world.counters().clone();
    counters.add("virtual seconds", world.now().as_secs());
    Report { seed, violation, counters, trace: world.trace().to_vec() }
}

impl Report {
    /// The seed, the violation and the last `lines` of the trace, for a run that failed.
    pub fn failure(&self, lines: usize) -> Option<String> {
        let violation = self.violation.as_ref()?;
        let trace = if self.trace.is_empty() && lines > 0 { &run(self.seed, true).trace } else { &self.trace };
        let tail = trace[trace.len().saturating_sub(lines)..].iter().map(|line| format!("{line}\n"));
        Some(format!("{}seed {} fails. {violation:?}", tail.collect::<String>(), self.seed))
    }
}
