//! Rules 9 and 10: linearizable reads stay in the region.
//!
//! A member notes the time, and then learns from a quorum of each of `s` other seats that they have not sealed the era.
//! With its own cluster those are `s + 1` seats, so any ending rests on a promise that one of them made later. If our
//! own cluster made it, a quorum of us has stopped answering. Otherwise the ending says that replicas must wait, and
//! they wait for longer than the lease lasts.

use std::time::Duration;

use super::monitor::Monitor;
use super::{Era, Roster, Standing};
use crate::ordering::Voter;
use crate::storage::ReplicaState;
use crate::wire::Refusal;
use crate::{Round, Time};

/// `T`. It is the same in every network, so that no setting can make two replicas differ.
pub(super) const LEASE: Duration = Duration::from_millis(1200);
/// `T` with a margin. It outlasts every lease while each clock runs within 10% of the true rate.
pub(crate) const LEASE_WAIT: Duration = Duration::from_millis(1500);

#[derive(Clone, Copy)]
pub(super) struct Lease {
    pub era: Era,
    /// The number of the ping that was granted, and when that ping was sent.
    pub ping: u64,
    pub asked: Time,
}

/// The era that our cluster is in. Before its first note, that is the first era.
pub(super) fn reading_era(state: &ReplicaState) -> Option<&Roster> {
    let notes = state.batches().notes();
    notes.standing(state.cluster()).map(Standing::roster).or_else(|| notes.entry(Era(1)).map(|entry| &entry.next))
}

/// The standing in a block that this member has commit-voted for, and whose outcome it does not know.
///
/// The outer `None` means that the member cannot speak for its cluster: it is behind its own votes or behind an epoch,
/// or the block may change the members.
fn undecided_standing(state: &ReplicaState, voter: &Voter) -> Option<Option<Standing>> {
    let ((_, members), safety) = (state.serving()?, voter.safety());
    let height = state.own_queue()?.tip.next();
    if members.epoch != state.newest().epoch || (safety.votes.round > height && !planted!(GrantBehindOwnVotes)) {
        return None;
    }
    // A block that was locked and is no longer held has lost to a later prepare certificate.
    let locked = safety.votes.locked.filter(|_| safety.votes.round == height && !planted!(LeaseIgnoresVotes));
    match locked.and_then(|locked| safety.batch(locked.digest)) {
        Some(block) if block.reconfigures && !planted!(LeaseIgnoresChange) => None,
        block => Some(block.and_then(|block| block.note()).map(|note| note.standing)),
    }
}

/// Whether this member can say that its cluster has sealed neither `era` nor a later one.
pub(super) fn may_grant(state: &ReplicaState, voter: &Voter, era: Era) -> bool {
    let notes = state.batches().notes();
    let is_before_seal = |standing: &Standing| (standing.roster().era, standing.is_sealed()) <= (era, false);
    undecided_standing(state, voter).is_some_and(|undecided| {
        let mut standings = undecided.iter().chain(notes.standing(state.cluster()));
        (standings.all(is_before_seal) && !notes.has_ended(era)) || planted!(GrantAfterSeal)
    })
}

/// What a linearizable read may rest on at this moment.
#[derive(Clone, Copy)]
pub(crate) struct ReadGate {
    /// The highest round of this era that the member has commit-voted for or knows to be covered, if it may answer.
    high: Option<Round>,
    /// `None` if no other cluster has to grant one.
    lease: Option<Option<Lease>>,
    /// The number of the first ping that is sent after a read that arrives now.
    pub next_ping: u64,
    pub refusal: Option<Refusal>,
}

impl ReadGate {
    pub(super) fn new(state: &ReplicaState, voter: &Voter, monitor: &Monitor, refusal: Option<Refusal>) -> Self {
        let roster = reading_era(state);
        let lease = roster
            .is_none_or(|roster| roster.survive > 0 && !planted!(NoReadLease))
            .then(|| monitor.lease().filter(|lease| roster.is_some_and(|roster| roster.era == lease.era)));
        let high = roster.and_then(|roster| high(state, voter, roster));
        Self { high, lease, next_ping: monitor.next_ping(), refusal }
    }

    /// The `high` for a read that arrived before the ping `first_ping`, if the read may be answered now. A strict read
    /// trusts no clock, and so needs that ping or a later one to have been granted.
    pub fn admit(&self, now: Time, first_ping: u64, is_strict: bool) -> Option<Round> {
        let covers = |lease: Lease| lease.ping >= first_ping || (!is_strict && now.since(lease.asked) < LEASE);
        self.high.filter(|_| self.lease.is_none_or(|lease| lease.is_some_and(covers)))
    }
}

fn high(state: &ReplicaState, voter: &Voter, roster: &Roster) -> Option<Round> {
    let (own, notes) = (state.cluster(), state.batches().notes());
    let undecided = undecided_standing(state, voter)?;
    let standings = || undecided.iter().chain(notes.standing(own));
    let is_open =
        standings().all(|it| it.roster().era == roster.era && !it.is_sealed()) && !notes.has_ended(roster.era);
    if !roster.is_active(own) || !(is_open || planted!(ReadAfterSeal)) {
        return None;
    }
    // Until the first era starts, heights are rounds.
    let before_eras = || state.own_queue().map(|queue| queue.tip.max(voter.safety().high()).min(roster.start.back(1)));
    let covered = standings().map(|standing| standing.held_of(own)).max().or_else(before_eras);
    if planted!(HighOfOldEra) && standings().all(|standing| standing.announced.is_none()) {
        return state.executed();
    }
    covered.max(state.executed())
}
