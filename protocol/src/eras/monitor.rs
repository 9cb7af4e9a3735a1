//! Pings between the members of different clusters. Their answers grant read leases, show which clusters are up, and
//! carry heartbeats.
//!
//! A cluster counts as heard when a quorum of it has answered one ping.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use super::lease::{LEASE, Lease, may_grant, reading_era};
use super::{Era, Roster};
use crate::limits::MAX_CLUSTERS;
use crate::node::Context;
use crate::ordering::Voter;
use crate::quorum::kth_highest;
use crate::storage::{ReplicaState, StorageError};
use crate::sync::heartbeat;
use crate::types::error::at_most;
use crate::wire::{Message, Ping, Pong};
use crate::{ClusterId, Epoch, Invalid, Membership, PublicKey, Round, Time};

/// A lease is renewed four times in its life.
pub(super) const INTERVAL: Duration = LEASE.checked_div(4).unwrap();
/// Reads that wait for a lease share one ping for this long.
const HASTENED: Duration = Duration::from_millis(20);
/// Enough for a second of such pings.
const MAX_OPEN: usize = 64;

struct Answer {
    epoch: Epoch,
    grants: bool,
    keeps_pace: bool,
}

struct OpenPing {
    number: u64,
    era: Era,
    sent: Time,
    /// A cluster that keeps pace has executed this round.
    pace: Round,
    answers: BTreeMap<PublicKey, Answer>,
    grantors: BTreeSet<ClusterId>,
}

/// What is known of one other cluster. Times of hearing are readings of [`Monitor::running`].
struct Contact {
    heard: Duration,
    /// When `f + 1` members of a third cluster last heard it.
    heard_by_others: Duration,
    reports: BTreeMap<PublicKey, Duration>,
    round_trip: Option<Duration>,
    /// The first and the last ping of its current run of prompt answers from a current state.
    paced: Option<(Time, Time)>,
}

#[derive(Default)]
pub(super) struct Monitor {
    /// The time for which this replica has been running. Its own pauses are not held against other clusters.
    running: Duration,
    last_advance: Option<Time>,
    /// Differs at each start, so that no answer to an earlier process counts.
    incarnation: Option<u64>,
    sent: u64,
    open: VecDeque<OpenPing>,
    /// When the last ping was sent, and in which era.
    last: Option<(Time, Era)>,
    is_hastened: bool,
    /// The rounds that this replica had executed at the last two whole intervals, and when it noted the later one.
    executed: (Round, Round, Time),
    contacts: BTreeMap<ClusterId, Contact>,
    lease: Option<Lease>,
}

impl Monitor {
    pub fn advance(&mut self, cx: &mut Context, state: &mut ReplicaState, voter: &Voter) -> Result<(), StorageError> {
        let gap = self.last_advance.replace(cx.now).map_or(Duration::ZERO, |last| cx.now.since(last));
        self.running += gap.min(INTERVAL);
        if state.known_clusters().next().is_none() || !state.newest().contains(cx.me) {
            (self.last, self.is_hastened) = (None, false);
            self.contacts.clear();
            return Ok(());
        }
        let era = reading_era(state).map_or(Era(0), |roster| roster.era);
        if self.wake().is_some_and(|due| cx.now < due) && self.last.is_some_and(|(_, last)| last == era) {
            return Ok(());
        }
        let incarnation = self.incarnation.map_or_else(|| state.next_incarnation(), Ok)?;
        if cx.now.since(self.executed.2) >= INTERVAL {
            self.executed = (self.executed.1, state.executed().unwrap_or_default(), cx.now);
        }
        if self.open.len() == MAX_OPEN {
            self.open.pop_front();
        }
        (self.incarnation, self.last, self.is_hastened) = (Some(incarnation), Some((cx.now, era)), false);
        self.sent += 1;
        let (number, pace, (answers, grantors)) = (self.sent, self.executed.0.back(cx.window), Default::default());
        self.open.push_back(OpenPing { number, era, sent: cx.now, pace, answers, grantors });
        self.follow_clusters(state);
        let others = state.known_clusters().filter(|members| members.cluster != state.cluster());
        let ping = Ping { nonce: (incarnation, number), era, heartbeat: heartbeat(state, voter) };
        cx.send(others.flat_map(Membership::keys), Message::Ping(Box::new(ping)));
        Ok(())
    }

    /// A cluster that is new to this replica starts as if it had just been heard.
    fn follow_clusters(&mut self, state: &ReplicaState) {
        self.contacts.retain(|cluster, _| state.known_cluster(*cluster).is_some());
        let (heard, reports) = (self.running, BTreeMap::new);
        for members in state.known_clusters().filter(|members| members.cluster != state.cluster()) {
            let new = || Contact { heard, heard_by_others: heard, reports: reports(), round_trip: None, paced: None };
            self.contacts.entry(members.cluster).or_insert_with(new).reports.retain(|_, at| *at + 8 * LEASE > heard);
        }
    }

    pub fn hasten(&mut self) {
        self.is_hastened = true;
    }

    pub fn wake(&self) -> Option<Time> {
        self.last.map(|(sent, _)| sent + if self.is_hastened { HASTENED } else { INTERVAL })
    }

    pub fn answer(&self, cx: &mut Context, state: &ReplicaState, voter: &Voter, from: PublicKey, ping: &Ping) {
        let millis_ago =
            |contact: &Contact| u32::try_from((self.running - contact.heard).as_millis()).unwrap_or(u32::MAX);
        let heard = self.contacts.iter().map(|(cluster, contact)| (*cluster, millis_ago(contact))).collect();
        let grants = may_grant(state, voter, ping.era);
        cx.send(
            [from],
            Message::Pong(Box::new(Pong { nonce: ping.nonce, grants, heard, heartbeat: heartbeat(state, voter) })),
        );
    }

    pub fn on_pong(&mut self, cx: &Context, state: &ReplicaState, from: PublicKey, pong: &Pong) -> Result<(), Invalid> {
        at_most(pong.heard.len(), MAX_CLUSTERS, "the number of clusters in a pong")?;
        let Some(members) = state.known_cluster(pong.heartbeat.cluster).filter(|members| members.contains(from)) else {
            return Ok(());
        };
        let now = self.running + self.last_advance.map_or(Duration::ZERO, |last| cx.now.since(last).min(INTERVAL));
        for (cluster, millis_ago) in pong.heard.iter().filter(|(cluster, _)| *cluster != members.cluster) {
            if let Some(contact) = self.contacts.get_mut(cluster) {
                contact.reports.insert(from, now.saturating_sub(Duration::from_millis((*millis_ago).into())));
                let reports = members.keys().filter_map(|key| contact.reports.get(&key).copied());
                let vouched = kth_highest(reports, members.weak_quorum()).unwrap_or_default();
                contact.heard_by_others = contact.heard_by_others.max(vouched);
            }
        }
        let ping =
            self.open.iter_mut().find(|ping| (self.incarnation, ping.number) == (Some(pong.nonce.0), pong.nonce.1));
        let Some((ping, contact)) = ping.zip(self.contacts.get_mut(&members.cluster)) else {
            return Ok(());
        };
        if ping.answers.contains_key(&from) {
            return Ok(());
        }
        let took = cx.now.since(ping.sent);
        let is_prompt = took <= contact.round_trip.unwrap_or(took) + INTERVAL;
        let keeps_pace = is_prompt && pong.heartbeat.executed >= Some(ping.pace);
        ping.answers.insert(from, Answer { epoch: pong.heartbeat.epoch, grants: pong.grants, keeps_pace });
        let count = |counts: &dyn Fn(&Answer) -> bool| {
            members.keys().filter_map(|key| ping.answers.get(&key)).filter(|it| counts(it)).count()
        };

        if count(&|_| true) == members.quorum() {
            contact.heard = self.running;
            contact.round_trip = Some(contact.round_trip.map_or(took, |least| least.min(took)));
        }
        if count(&|answer| answer.keeps_pace) >= members.quorum() {
            let run = contact.paced.filter(|(_, last)| ping.sent.since(*last) <= INTERVAL * 5 / 2);
            contact.paced = Some(run.map_or((ping.sent, ping.sent), |(first, last)| (first, last.max(ping.sent))));
        }
        // Quorums of different epochs need not share a member, so grants count only within the newest.
        let is_current = |answer: &Answer| answer.epoch == members.epoch || planted!(GrantsOfAnyEpoch);
        let needed = if planted!(OneGrantSuffices) { 1 } else { members.quorum() };
        if count(&|answer| answer.grants && is_current(answer)) >= needed {
            ping.grantors.insert(members.cluster);
        }
        let roster = state.batches().notes().entry(ping.era).map(|entry| &entry.next);
        if roster.is_some_and(|roster| roster.seats.intersection(&ping.grantors).count() >= roster.survive.into())
            && self.lease.is_none_or(|lease| lease.ping < ping.number)
        {
            self.lease = Some(Lease { era: ping.era, ping: ping.number, asked: ping.sent });
        }
        Ok(())
    }

    pub fn lease(&self) -> Option<Lease> {
        self.lease
    }

    /// The number of the next ping.
    pub fn next_ping(&self) -> u64 {
        self.sent + 1
    }

    pub fn running(&self) -> Duration {
        self.running
    }

    /// For how long `cluster` has been heard neither by this replica nor by a third cluster.
    pub fn silence(&self, cluster: ClusterId) -> Duration {
        let heard = self.contacts.get(&cluster).map(|contact| contact.heard.max(contact.heard_by_others));
        heard.map_or(Duration::ZERO, |heard| self.running.saturating_sub(heard))
    }

    /// Whether `cluster` is heard only through others.
    pub fn is_cut_off(&self, cx: &Context, cluster: ClusterId) -> bool {
        let is_unheard = self.contacts.get(&cluster).is_some_and(|it| self.running - it.heard >= cx.config.silence());
        is_unheard && self.silence(cluster) < cx.config.silence()
    }

    /// How many seats have been silent for less than `limit`, our own included.
    pub fn reachable(&self, state: &ReplicaState, roster: &Roster, limit: Duration) -> usize {
        roster.seats.iter().filter(|seat| **seat == state.cluster() || self.silence(**seat) < limit).count()
    }

    /// The least time that `cluster` has taken to answer, or the longest detour if it is cut off.
    pub fn round_trip(&self, cx: &Context, cluster: ClusterId) -> Duration {
        let farthest = self.contacts.values().filter_map(|contact| contact.round_trip).max().unwrap_or_default();
        let direct = self.contacts.get(&cluster).and_then(|contact| contact.round_trip);
        direct.filter(|_| !self.is_cut_off(cx, cluster)).unwrap_or(2 * farthest)
    }

    /// Since when `cluster` has answered promptly and from a current state, if it still does.
    pub fn paced_since(&self, cx: &Context, cluster: ClusterId) -> Option<Time> {
        let (contact, (first, last)) = self.contacts.get(&cluster).and_then(|it| Some((it, it.paced?)))?;
        (cx.now.since(last) <= 2 * INTERVAL + contact.round_trip.unwrap_or_default()).then_some(first)
    }
}
