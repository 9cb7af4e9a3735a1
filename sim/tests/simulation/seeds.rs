//! Runs that a seed draws.

use hamava_protocol::simulation::{Fault, plant, use_cheap_signatures};
use hamava_sim::{Counters, Family, Property, run};

/// Each of these once broke a promise. A seed draws another run whenever the protocol sends other messages, so the
/// faults that they found are kept as scripts too.
const ONCE_FAILED: &[u64] = &[1356, 3388, 6431, 8447, 40719, 44893, 53669, 55731];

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
        "leader changes: lost link",
        "leader changes: resignation",
        "fast path: decided",
        "fast path: late",
        "tasks",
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
        "leases: expired",
        "compactions",
        "watches: changes seen",
        "watches: compacted",
        "runs: timely",
        "runs: resize",
    ] {
        assert!(counters.get(reached) > 0, "no run reached {reached:?}:\n{counters}");
    }
}

#[test]
fn seeds_that_once_failed_pass() {
    pass(ONCE_FAILED.iter().copied());
}

/// Runs the seeds of `family` with `fault` until one fails. It must break `property`, and pass without the fault.
fn seeds_find(fault: Fault, family: Family, property: Property) {
    use_cheap_signatures(true);
    plant(Some(fault));
    let mut seeds = (0..).filter(|seed| Family::of(*seed) == family).take(1000);
    let found = seeds.find_map(|seed| Some((seed, run(seed, false).violation?)));
    plant(None);
    let (seed, violation) = found.expect("a seed finds the fault");
    assert_eq!(violation.property, property, "seed {seed}: {violation:?}");
    pass([seed]);
}

#[test]
fn seeds_find_a_stale_read_after_a_shrink() {
    seeds_find(Fault::ReadKeepsOldHigh, Family::Resize, Property::Linearizability);
}

#[test]
fn seeds_find_a_stall_after_a_shrink() {
    seeds_find(Fault::NoSnapshotFromLeavers, Family::Resize, Property::Progress);
}

#[test]
fn seeds_find_a_client_that_is_buried() {
    seeds_find(Fault::WatchesOldestBundleOnly, Family::Timely, Property::Timeliness);
}

#[test]
fn seeds_find_a_lease_that_is_kept_alive() {
    seeds_find(Fault::StallsRenewLeases, Family::Timely, Property::Leases);
}

#[test]
fn seeds_find_a_correct_leader_that_is_deposed() {
    seeds_find(Fault::StaleComplaintCounts, Family::Timely, Property::Stability);
}

#[test]
fn seeds_find_a_laggard_that_is_starved() {
    seeds_find(Fault::WaitsForSilentPeers, Family::Backlog, Property::Timeliness);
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
