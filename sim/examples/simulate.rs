//! Runs a range of seeds, or replays one with its trace. See `docs/internals/simulation.md`.

use std::fmt::Debug;
use std::process::ExitCode;
use std::time::Instant;

use clap::Parser;
use hamava_protocol::simulation::{self, Fault};
use hamava_sim::{Counters, Family, run};

const FAMILIES: [Family; 6] =
    [Family::Storm, Family::Timely, Family::Resize, Family::Backlog, Family::Regions, Family::TimelyRegions];

const FAULTS: [Fault; 76] = [
    Fault::SmallQuorum,
    Fault::BrdForgetsLock,
    Fault::BrdEchoesAnySet,
    Fault::UnilateralViewChange,
    Fault::ComplaintReplay,
    Fault::SameRoundOnly,
    Fault::NoLocalSupply,
    Fault::NoReelection,
    Fault::NoSyncBeforeVote,
    Fault::HotStuffNoLock,
    Fault::BftSmartNoLock,
    Fault::RepeatedSigners,
    Fault::ReadsIgnoreVotes,
    Fault::NoRetryTable,
    Fault::RemovedClusterUnclaimed,
    Fault::ExecutedBatchNotPassed,
    Fault::ReadKeepsOldHigh,
    Fault::WatchesOldestBundleOnly,
    Fault::StallsRenewLeases,
    Fault::NoSnapshotFromLeavers,
    Fault::WaitsForSilentPeers,
    Fault::StaleComplaintCounts,
    Fault::SlowLeaderStays,
    Fault::UpgradeWithoutConsent,
    Fault::BatchNeedsNoHolder,
    Fault::CoverAfterSeal,
    Fault::HeldMovesAfterSeal,
    Fault::OwnRoundUnderstated,
    Fault::FewPromises,
    Fault::LowestCut,
    Fault::AcceptedEndingIgnored,
    Fault::OldBallotAccepted,
    Fault::AcceptWithoutBatches,
    Fault::OneAcceptanceDecides,
    Fault::FewActive,
    Fault::UnmetChangeAdopted,
    Fault::HealthySeatLeftOut,
    Fault::SealOnLeadersWord,
    Fault::VoteWithoutHolding,
    Fault::WithheldNoteTolerated,
    Fault::EmptyBatchInDigest,
    Fault::DroppedBundlesForgotten,
    Fault::LeaverStopsAtOnce,
    Fault::NoReadLease,
    Fault::NoLeaseWait,
    Fault::ReadAfterSeal,
    Fault::GrantAfterSeal,
    Fault::GrantBehindOwnVotes,
    Fault::GrantsOfAnyEpoch,
    Fault::OneGrantSuffices,
    Fault::LeaseIgnoresVotes,
    Fault::LeaseIgnoresChange,
    Fault::HighOfOldEra,
    Fault::NonceRepeats,
    Fault::NewEpochHoldsNothing,
    Fault::CutOffClusterSuspects,
    Fault::SealChangesNothing,
    Fault::FastQuorumDecides,
    Fault::FastVoteLocksNothing,
    Fault::OneReportReleases,
    Fault::FastVoteForgotten,
    Fault::FastVoteInAnyView,
    Fault::ReadsIgnoreFastVotes,
    Fault::LoneFastVoteWaits,
    Fault::AnyMemberResigns,
    Fault::AnyLostLinkCounts,
    Fault::StoreOvertakesLog,
    Fault::HighCountsAsResult,
    Fault::ForeignBundlesUnchecked,
    Fault::AcknowledgementIgnoresDigest,
    Fault::ChainsNotCompared,
    Fault::ForkIgnored,
    Fault::OneClusterGivesState,
    Fault::BrdSkipsAuthority,
    Fault::OneRootKeyApproves,
    Fault::ExpiredApprovalOrdered,
];

/// Runs the protocol under seeded faults, and checks all that it promises.
#[derive(Parser)]
struct Arguments {
    /// The first seed.
    #[arg(long, default_value_t = 0)]
    from: u64,
    /// How many seeds to run.
    #[arg(long, default_value_t = 1000)]
    seeds: u64,
    /// Skip the seeds of other families. They count towards `--seeds`.
    #[arg(long, value_parser = |name: &str| named(name, &FAMILIES))]
    family: Option<Family>,
    /// Run this one seed, and print every step.
    #[arg(long, conflicts_with_all = ["from", "seeds"])]
    replay: Option<u64>,
    /// How many of its last steps to print for a seed that fails.
    #[arg(long, default_value_t = 60)]
    tail: usize,
    /// Stop after this many seeds have failed.
    #[arg(long, default_value_t = 1)]
    max_failures: u64,
    /// Put this fault into the protocol.
    #[arg(long, value_parser = |name: &str| named(name, &FAULTS))]
    plant: Option<Fault>,
    /// Sign with Ed25519. The runs are the same, and much slower.
    #[arg(long)]
    real_signatures: bool,
}

fn named<T: Copy + Debug>(name: &str, choices: &[T]) -> Result<T, String> {
    choices.iter().copied().find(|choice| format!("{choice:?}") == name).ok_or(format!("the choices are {choices:?}"))
}

fn main() -> ExitCode {
    let arguments = Arguments::parse();
    simulation::use_cheap_signatures(!arguments.real_signatures);
    simulation::plant(arguments.plant);
    let (first, count) = arguments.replay.map_or((arguments.from, arguments.seeds), |seed| (seed, 1));
    let (started, mut counters, mut passed, mut failed) = (Instant::now(), Counters::default(), 0u64, 0u64);
    let wanted = |seed: &u64| arguments.family.is_none_or(|family| Family::of(*seed) == family);
    for seed in (first..=u64::MAX).take(count as usize).filter(wanted) {
        let report = run(seed, arguments.replay.is_some());
        report.trace.iter().for_each(|line| println!("{line}"));
        counters.merge(&report.counters);
        match report.failure(if arguments.replay.is_some() { 0 } else { arguments.tail }) {
            Some(failure) => {
                println!("{failure}");
                failed += 1;
            }
            None => passed += 1,
        }
        if failed >= arguments.max_failures.max(1) {
            break;
        }
        if (passed + failed) % 5000 == 0 {
            eprintln!("{} seeds after {:.0?}", passed + failed, started.elapsed());
        }
    }
    println!("{counters}{passed} seeds passed and {failed} failed in {:.1?}", started.elapsed());
    if failed == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
