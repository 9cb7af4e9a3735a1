//! Switches for the simulator. They exist only under the `simulation` feature, and each acts on one thread.

use std::cell::Cell;

use crate::{Digest, PublicKey, Signature};

/// A fault that can be put into the protocol, to show that the simulator's checks catch it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// Quorums are `2f + 1` at every cluster size.
    SmallQuorum,
    /// BRD clears `valid` when the leader changes.
    BrdForgetsLock,
    /// BRD echoes any attested set, not only the highest of a quorum's reports.
    BrdEchoesAnySet,
    /// A remote complaint moves a replica to the next view by itself, and other views are ignored.
    UnilateralViewChange,
    /// A remote complaint counts against the current leader whatever round it was about.
    ComplaintReplay,
    /// A remote complaint counts only if it is about the round that the accused is executing.
    SameRoundOnly,
    /// A replica does not give its peers a remote batch that they lack.
    NoLocalSupply,
    /// The view carries over into a new epoch, where joiners start at 0 and nobody re-elects.
    NoReelection,
    /// Votes leave before the log is synced.
    NoSyncBeforeVote,
    /// HotStuff votes without consulting its lock.
    HotStuffNoLock,
    /// BFT-SMaRt does not hold a new leader to the value that the synchronisation phase binds.
    BftSmartNoLock,
    /// A certificate may count one signer several times.
    RepeatedSigners,
    /// A read waits only for the rounds that a member knows to be certified, and not for one that it commit-voted in.
    ReadsIgnoreVotes,
    /// Execution does not look whether a bundle has been executed before.
    NoRetryTable,
    /// A receiver does not pass on a remote batch that it has already executed.
    ExecutedBatchNotPassed,
    /// A laggard asks only for the batches of clusters that heartbeats still name.
    RemovedClusterUnclaimed,
    /// A read that waited while the epoch changed is answered with the `high` of the old epoch.
    ReadKeepsOldHigh,
    /// The censorship timer watches only the oldest bundle, and starts again when that is ordered.
    WatchesOldestBundleOnly,
    /// Each stall gives every lease its whole time to live again.
    StallsRenewLeases,
    /// Only the newest members are asked for a snapshot, and not those that have just left.
    NoSnapshotFromLeavers,
    /// Missed rounds are asked of one peer at a time, and a silent peer keeps its turn.
    WaitsForSilentPeers,
    /// A complaint counts against the leader even if the accusing cluster is known to hold the batch by now.
    StaleComplaintCounts,
    /// A leader that decides each round just inside the timeout stays.
    SlowLeaderStays,
    /// The switch to a new version does not need the members' consent.
    UpgradeWithoutConsent,
    /// A batch executes before `s` other seats hold it.
    BatchNeedsNoHolder,
    /// A sealed cluster goes on covering rounds.
    CoverAfterSeal,
    /// A sealed cluster goes on acknowledging batches.
    HeldMovesAfterSeal,
    /// A seal may name an earlier round than the last that its cluster covered.
    OwnRoundUnderstated,
    /// An ending rests on one promise fewer than `K - s`.
    FewPromises,
    /// Each cut is the lowest round that a promiser holds.
    LowestCut,
    /// A ballot's owner makes a new ending although a promiser has accepted one.
    AcceptedEndingIgnored,
    /// A seat accepts an ending in a lower ballot than it has promised.
    OldBallotAccepted,
    /// A seat accepts an ending without holding the batches up to its cuts.
    AcceptWithoutBatches,
    /// An ending counts as decided once it is proposed.
    OneAcceptanceDecides,
    /// An era has one active seat.
    FewActive,
    /// A change of the roster is adopted although no majority of its seats is up.
    UnmetChangeAdopted,
    /// A ballot's owner waits for no more than `K - s` promises.
    HealthySeatLeftOut,
    /// Members vote for a seal without knowing a reason for it.
    SealOnLeadersWord,
    /// Members vote for a note that acknowledges batches which they do not hold.
    VoteWithoutHolding,
    /// A leader that keeps a due note back stays.
    WithheldNoteTolerated,
    /// The state digest covers empty batches.
    EmptyBatchInDigest,
    /// The bundles of a dropped batch are not proposed again.
    DroppedBundlesForgotten,
    /// A leaver does not wait for the new epoch's first block.
    LeaverStopsAtOnce,
    /// A member answers linearizable reads without a lease.
    NoReadLease,
    /// An ending takes effect at once, although a lease may still run.
    NoLeaseWait,
    /// A member answers linearizable reads after its cluster has sealed.
    ReadAfterSeal,
    /// A member grants leases after its cluster has sealed.
    GrantAfterSeal,
    /// A member that has lost blocks which it voted for still grants leases and answers reads.
    GrantBehindOwnVotes,
    /// Grants of different epochs are added up.
    GrantsOfAnyEpoch,
    /// One member's grant counts for its cluster.
    OneGrantSuffices,
    /// Reads and grants ignore a commit vote whose outcome is not known.
    LeaseIgnoresVotes,
    /// Reads and grants ignore a commit vote for a change of members.
    LeaseIgnoresChange,
    /// A cluster that has entered an era reads without executing the rounds before it.
    HighOfOldEra,
    /// A restarted replica numbers its pings as its last process did.
    NonceRepeats,
    /// The members of a new epoch vote without holding the batches that the last epoch acknowledged.
    NewEpochHoldsNothing,
    /// A cluster that is cut off suspects whichever cluster it has not heard for longest.
    CutOffClusterSuspects,
    /// An era is sealed for claims that leave its roster as it is.
    SealChangesNothing,
    /// The fast votes of a quorum decide a batch.
    FastQuorumDecides,
    /// A member votes for another batch after a fast vote, without being released.
    FastVoteLocksNothing,
    /// One report releases a member from its fast vote.
    OneReportReleases,
    /// A restart turns a fast vote into a plain one.
    FastVoteForgotten,
    /// A member casts a fast vote in a slot that is not settled.
    FastVoteInAnyView,
    /// A member's `high` leaves out the round of its fast vote.
    ReadsIgnoreFastVotes,
    /// A member whose fast vote is the only one does not make the round due for the others.
    LoneFastVoteWaits,
    /// Any member can resign in the leader's name.
    AnyMemberResigns,
    /// Any member's closed links count against the leader.
    AnyLostLinkCounts,
    /// The store may make a round durable before the log has synced that round's commit proof.
    StoreOvertakesLog,
    /// A client takes the answers of members that were asked only for their `high` for results.
    HighCountsAsResult,
    /// A replica takes another cluster's certified batch without checking the signatures of its bundles.
    ForeignBundlesUnchecked,
    /// An acknowledgement counts for whichever batch the replica holds for that round.
    AcknowledgementIgnoresDigest,
    /// Replicas whose states differ do not compare their chains.
    ChainsNotCompared,
    /// A replica goes on with a cluster whose fork it has proof of.
    ForkIgnored,
    /// One other cluster's word is enough for a replica to replace its state.
    OneClusterGivesState,
    /// A member echoes joins and leaves whoever has signed them.
    BrdSkipsAuthority,
    /// One key of the root approves an action.
    OneRootKeyApproves,
    /// A member votes for an approval that has expired.
    ExpiredApprovalOrdered,
}

thread_local! {
    static PLANTED: Cell<Option<Fault>> = const { Cell::new(None) };
    static CHEAP: Cell<bool> = const { Cell::new(false) };
}

/// Plants `fault` in every replica that this thread runs, or removes the planted one.
pub fn plant(fault: Option<Fault>) {
    PLANTED.set(fault);
}

/// Whether `fault` is planted on this thread.
pub fn is_planted(fault: Fault) -> bool {
    PLANTED.get() == Some(fault)
}

/// Replaces Ed25519 on this thread with the signer's key beside the signed digest. That is trivial to forge, but a
/// simulated adversary signs only with keys that it holds, and every check still runs.
pub fn use_cheap_signatures(cheap: bool) {
    CHEAP.set(cheap);
}

pub(crate) fn cheap_signature(signer: PublicKey, digest: Digest) -> Option<Signature> {
    CHEAP.get().then(|| {
        let mut bytes = [0; 64];
        bytes[..32].copy_from_slice(&signer.0);
        bytes[32..].copy_from_slice(&digest.0);
        Signature(bytes)
    })
}
