//! When a member raises a [`Claim`]. Nothing here bears on safety.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::monitor::{INTERVAL, Monitor};
use super::{Ballot, Claim, Era, Roster, RosterChange, Standing, ending};
use crate::node::Context;
use crate::storage::ReplicaState;
use crate::{ClusterId, Round, Time};

/// A silent cluster that holds nothing up is suspended after this many times the limit of silence.
const IDLE_SILENCE: u32 = 5;
/// A cluster is too slow once it has delayed the others by this many leader timeouts. That leaves it the time to
/// replace a leader that is dead or slow. A tenth of all time is forgiven.
const MAX_DEBT: u32 = 5;
/// How many leader timeouts a seat that is heard has for its promise, and the first ballot's owner for a decision.
const PROMISE_TIMEOUTS: u32 = 3;
const BALLOT_TIMEOUTS: u32 = 5;
/// For how long a suspended cluster has to keep pace. That doubles whenever the cluster fails again within
/// `RELAPSE` times as long.
const PROBATION: Duration = Duration::from_secs(2);
const RELAPSE: u32 = 30;
const MAX_DOUBLINGS: u32 = 7;

/// The wait for one round. Its times are readings of [`Monitor::running`].
struct Wait {
    round: Round,
    began: Duration,
    /// For how long the round also waited for our own cluster, or for more clusters than could be suspended.
    shared: Duration,
}

#[derive(Default)]
struct Record {
    debt: Duration,
    doublings: u32,
    /// When the last attempt to take it back ended, until it is suspended again.
    readmitted: Option<Time>,
    is_invited: bool,
}

#[derive(Default)]
pub(super) struct Suspicion {
    era: Era,
    era_began: Time,
    last_poll: Duration,
    /// When this member last had no recent word from a majority.
    doubted: Duration,
    wait: Option<Wait>,
    records: BTreeMap<ClusterId, Record>,
    /// The ballot that a majority has promised, and since when a majority has been reachable too.
    ballot: Option<(Ballot, Duration)>,
}

impl Suspicion {
    /// The claims that this member has cause for now. `standing` is its cluster's, in the newest era.
    pub fn claims(
        &mut self,
        cx: &Context,
        state: &ReplicaState,
        monitor: &Monitor,
        standing: &Standing,
    ) -> BTreeSet<Claim> {
        let roster = standing.roster();
        self.follow(cx, standing);
        let passed = monitor.running() - std::mem::replace(&mut self.last_poll, monitor.running());
        self.records.values_mut().for_each(|record| record.debt = record.debt.saturating_sub(passed / 10));
        if monitor.reachable(state, roster, cx.config.silence() / 2) < roster.majority() {
            self.doubted = monitor.running();
        }
        // A cluster that hears no majority cannot end the era, and is probably the one that is cut off.
        if !roster.is_active(state.cluster())
            || monitor.reachable(state, roster, cx.config.silence()) < roster.majority()
        {
            (self.wait, self.ballot) = (None, None);
            return BTreeSet::new();
        }
        if let Some(ballot) = standing.promise {
            return self.while_sealed(cx, state, monitor, standing, ballot);
        }
        let awaited = state.batches().awaited_in(roster.era);
        self.charge(cx, state, monitor, roster, (&awaited, passed));
        let mut claims = self.suspects(cx, state, monitor, roster, &awaited);
        claims.extend(
            roster.suspended().filter(|seat| self.is_ready(cx, state, monitor, roster, *seat)).map(Claim::Admit),
        );
        if let Some(change) = state.executor().and_then(|executor| executor.roster_change()) {
            claims.extend(self.adoption(cx, state, monitor, roster, change));
        }
        claims
    }

    /// Whether `seat` has been silent for `limit`, while a majority is heard. To a cluster that is cut off, the others
    /// fall silent and come back one after the other, and none of them is to blame.
    fn is_lost(&self, monitor: &Monitor, seat: ClusterId, limit: Duration) -> bool {
        let hears_majority = monitor.running() - self.doubted >= INTERVAL || planted!(CutOffClusterSuspects);
        hears_majority && monitor.silence(seat) >= limit
    }

    /// Starts afresh in each era, and lengthens the probation of a cluster that has failed again.
    fn follow(&mut self, cx: &Context, standing: &Standing) {
        let roster = standing.roster();
        if self.era != roster.era {
            (self.era, self.era_began, self.wait, self.ballot) = (roster.era, cx.now, None, None);
            self.records.retain(|cluster, _| roster.seats.contains(cluster));
            for (cluster, record) in &mut self.records {
                record.debt = Duration::ZERO;
                if std::mem::take(&mut record.is_invited) {
                    record.readmitted = Some(cx.now);
                }
                if let Some(readmitted) = record.readmitted.take_if(|_| !roster.is_active(*cluster)) {
                    let is_relapse = cx.now.since(readmitted) < PROBATION * (RELAPSE << record.doublings);
                    record.doublings = if is_relapse { (record.doublings + 1).min(MAX_DOUBLINGS) } else { 0 };
                }
            }
        }
        for seat in roster.suspended().filter(|seat| standing.claims.contains(&Claim::Admit(*seat))) {
            self.records.entry(seat).or_default().is_invited = true;
        }
    }

    /// Charges the clusters that the next round waits for, once the wait is longer than their distance explains.
    fn charge(
        &mut self,
        cx: &Context,
        state: &ReplicaState,
        monitor: &Monitor,
        roster: &Roster,
        (awaited, passed): (&BTreeSet<ClusterId>, Duration),
    ) {
        let (round, now) = (state.batches().place().round.next(), monitor.running());
        self.wait.take_if(|wait| wait.round != round || awaited.is_empty());
        if awaited.is_empty() {
            return;
        }
        let wait = self.wait.get_or_insert(Wait { round, began: now, shared: Duration::ZERO });
        if awaited.contains(&state.cluster()) || awaited.len() > roster.survive.into() {
            wait.shared = now - wait.began;
            return;
        }
        for cluster in awaited {
            let allowed = monitor.round_trip(cx, *cluster) + 2 * cx.config.grace() + wait.shared;
            self.records.entry(*cluster).or_default().debt += (now - wait.began).saturating_sub(allowed).min(passed);
        }
    }

    fn suspects(
        &self,
        cx: &Context,
        state: &ReplicaState,
        monitor: &Monitor,
        roster: &Roster,
        awaited: &BTreeSet<ClusterId>,
    ) -> BTreeSet<Claim> {
        let can_stand_in = |seat: ClusterId| {
            let is_heard = monitor.silence(seat) < cx.config.silence();
            is_heard && (roster.is_active(seat) || monitor.paced_since(cx, seat).is_some())
        };
        let is_suspect = |seat: &ClusterId| {
            let limit = cx.config.silence() * if awaited.contains(seat) { 1 } else { IDLE_SILENCE };
            let is_slow = self.records.get(seat).is_some_and(|it| it.debt >= cx.config.leader_timeout * MAX_DEBT);
            let others = roster.seats.iter().filter(|other| *other != seat && can_stand_in(**other));
            let is_gone = self.is_lost(monitor, *seat, limit) || state.batches().notes().has_forked(*seat);
            is_gone || (is_slow && others.count() >= roster.majority())
        };
        let others = roster.active.iter().copied().filter(|seat| *seat != state.cluster());
        others.filter(is_suspect).map(Claim::Suspect).collect()
    }

    /// Whether a cluster that is not active has kept pace for long enough. One with a seat must be in this era.
    fn is_ready(
        &self,
        cx: &Context,
        state: &ReplicaState,
        monitor: &Monitor,
        roster: &Roster,
        cluster: ClusterId,
    ) -> bool {
        let has_seat = roster.seats.contains(&cluster);
        let doublings = self.records.get(&cluster).map_or(0, |record| record.doublings);
        let probation = if has_seat { PROBATION * (1 << doublings) } else { 2 * INTERVAL };
        let has_entered = !has_seat || state.batches().notes().standing_in(roster.era, cluster).is_some();
        has_entered
            && !state.batches().notes().has_forked(cluster)
            && monitor
                .paced_since(cx, cluster)
                .is_some_and(|since| cx.now.since(since.max(self.era_began)) >= probation)
    }

    /// The claims for `change`, if it is new and a majority of its seats is up. Otherwise ending the era gains nothing.
    fn adoption(
        &self,
        cx: &Context,
        state: &ReplicaState,
        monitor: &Monitor,
        roster: &Roster,
        change: &RosterChange,
    ) -> Vec<Claim> {
        let (active, others): (Vec<ClusterId>, Vec<ClusterId>) =
            change.seats.iter().partition(|seat| roster.is_active(**seat));
        let up = active.iter().filter(|seat| monitor.silence(**seat) < cx.config.silence()).count();
        // A new cluster that is about to be ready would cost a second ending.
        let is_coming = |seat: &ClusterId| !roster.seats.contains(seat) && monitor.silence(*seat) < cx.config.silence();
        let (ready, unready): (Vec<ClusterId>, Vec<ClusterId>) =
            others.into_iter().partition(|seat| self.is_ready(cx, state, monitor, roster, *seat));
        let is_early = unready.iter().any(|seat| is_coming(seat) && monitor.paced_since(cx, *seat).is_some());
        if change.number <= roster.change || is_early || up + ready.len() < change.majority() {
            return Vec::new();
        }
        ready.into_iter().map(Claim::Admit).chain([Claim::Adopt(change.clone())]).collect()
    }

    /// Once a majority has promised, suspects the seats that the owner still waits for, and later the ballot itself.
    fn while_sealed(
        &mut self,
        cx: &Context,
        state: &ReplicaState,
        monitor: &Monitor,
        standing: &Standing,
        ballot: Ballot,
    ) -> BTreeSet<Claim> {
        let (roster, notes, timeout) = (standing.roster(), state.batches().notes(), cx.config.leader_timeout);
        self.ballot.take_if(|(timed, _)| *timed != ballot);
        let Some(record) = notes.ballot(roster.era, ballot).filter(|_| notes.has_majority(roster, ballot)) else {
            return BTreeSet::new();
        };
        let waited = monitor.running() - self.ballot.get_or_insert((ballot, monitor.running())).1;
        let is_silent = |seat: ClusterId| self.is_lost(monitor, seat, cx.config.silence()) || notes.has_forked(seat);
        let is_usable = |seat: ClusterId| {
            let holds = |(cluster, round): (&ClusterId, &Round)| state.batches().holds(roster.era, *cluster, *round);
            record.promises.get(&seat).filter(|_| !notes.has_forked(seat)).is_some_and(|promise| {
                promise.held.iter().chain(promise.accepted.iter().flat_map(|(_, ending)| &ending.cuts)).all(holds)
            })
        };
        let late = ending::awaited(standing).filter(|seat| *seat != state.cluster() && !is_usable(*seat));
        let suspects = late.filter(|seat| is_silent(*seat) || waited >= timeout * PROMISE_TIMEOUTS);
        let mut claims: BTreeSet<Claim> = suspects.map(Claim::Suspect).collect();

        let backoff = 1_u32 << ballot.number.saturating_sub(1).min(MAX_DOUBLINGS.into());
        let is_doubted = is_silent(ballot.owner) || standing.claims.contains(&Claim::Suspect(ballot.owner));
        let allowed =
            if is_doubted && ballot.owner != state.cluster() { backoff - 1 } else { backoff * BALLOT_TIMEOUTS };
        claims.extend((waited >= timeout * allowed).then_some(Claim::Overtake(ballot)));
        claims
    }
}
