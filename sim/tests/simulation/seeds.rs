//! Runs that a seed draws.

use hamava_protocol::simulation::use_cheap_signatures;
use hamava_sim::{Counters, run};

/// Each of these once broke a promise. A seed draws another run whenever the protocol sends other messages, so the
/// faults that they found are kept as scripts too.
const ONCE_FAILED: &[u64] = &[1356, 3388, 6431, 8447, 55731];

fn pass(seeds: impl IntoIterator<Item = u64>) -> Counters {
    use_cheap_signatures(true);
    let mut counters = Counters::default();
    for report in seeds.into_iter().map(|seed| run(seed, false)) {
        if let Some(failure) = report.failure(80) {
            panic!("{failure}");
        }
        counters.merge(&report.counters);
    }
    counters
}

#[test]
fn three_hundred_seeds_pass_and_reach_every_mechanism() {
    let counters = pass(0..300);
    for reached in [
        "leader changes: local timeout",
        "leader changes: remote complaint",
        "leader changes: in BRD",
        "remote complaints received",
        "snapshots installed",
        "joins",
        "leaves",
        "clusters added",
        "clusters removed",
        "disk failures",
        "unsynced writes lost",
        "Byzantine messages rejected",
        "reads: linearizable",
    ] {
        assert!(counters.get(reached) > 0, "no run reached {reached:?}:\n{counters}");
    }
}

#[test]
fn seeds_that_once_failed_pass() {
    pass(ONCE_FAILED.iter().copied());
}

#[test]
fn a_seed_replays_step_for_step() {
    use_cheap_signatures(true);
    for seed in 0..4 {
        let traced = run(seed, true);
        assert!(traced.trace.len() > 100 && traced == run(seed, true), "seed {seed} took another course");
        assert_eq!(traced.counters, run(seed, false).counters, "tracing changed seed {seed}");
    }
}

#[test]
fn real_signatures_give_the_same_run() {
    use_cheap_signatures(true);
    let cheap = run(1, false);
    use_cheap_signatures(false);
    assert_eq!(run(1, false), cheap);
}
