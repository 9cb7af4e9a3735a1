//! Progress while faults last. These checks hold only while the network is timely and every correct replica is up.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use hamava_protocol::{ClusterId, Event, LeaderChange, Round, View};

use super::{History, Violation, ensure};
use crate::client::Client;
use crate::registry::Registry;
use crate::{ClusterPlan, Host, Plan};

/// A faulty leader can leave a member out of every round, which then learns of them from heartbeats, once a second.
const MAX_LAG: Duration = Duration::from_millis(1500);

/// For how long the store keeps a lease past its deadline after stalls, at most.
const LEASE_GRACE: Duration = Duration::from_secs(8);

/// How long things may take. Each time runs from when the bounds were set, if that is later than its own start.
#[derive(Clone, Copy, Debug)]
pub struct Bounds {
    /// From a correct client's first attempt at a write or read to its proven result.
    pub request: Duration,
    /// After this long, every correct member has executed all that a correct colleague had 1.5 s before.
    pub catch_up: Duration,
    /// How long a lease may last beyond its time to live, from its last renewal.
    pub lease: Duration,
    /// Whether every correct leader must stay, and the first era last.
    pub keeps_leaders: bool,
}

impl Bounds {
    /// What holds for a network that was founded with `plan`. Each liar may lead once, and so adds to the times.
    pub fn of(plan: &Plan) -> Self {
        let liars = plan.clusters.iter().map(ClusterPlan::liars).sum::<usize>() as u32;
        let timeout = plan.config.leader_timeout;
        let request = timeout * (2 + 6 * liars);
        Self { request, catch_up: timeout * (3 + 4 * liars), lease: LEASE_GRACE + request, keeps_leaders: true }
    }
}

pub(crate) struct Progress {
    bounds: Bounds,
    since: Duration,
    /// How far each cluster's foremost correct member was, at each check within the last `MAX_LAG`.
    reached: VecDeque<(Duration, BTreeMap<ClusterId, Round>)>,
}

impl Progress {
    pub fn new(bounds: Bounds, now: Duration) -> Self {
        Self { bounds, since: now, reached: VecDeque::new() }
    }

    pub fn check_requests(&self, now: Duration, registry: &Registry, clients: &[Client]) -> Result<(), Violation> {
        for client in clients {
            let waited = client.busy_since().map_or(Duration::ZERO, |began| now - began.max(self.since));
            ensure!(waited <= self.bounds.request, Timeliness, "after {waited:?}, {}", client.describe(registry));
        }
        Ok(())
    }

    pub fn check_leases(&self, now: Duration, history: &History) -> Result<(), Violation> {
        for (id, renewal) in history.leases() {
            let (age, ttl) = (now - renewal.executed.max(self.since), renewal.ttl);
            ensure!(age <= ttl + self.bounds.lease, Leases, "lease {id} of {ttl:?} still lasts after {age:?}");
        }
        Ok(())
    }

    pub fn check_laggards(&mut self, now: Duration, members: &[&Host]) -> Result<(), Violation> {
        let mut foremost = BTreeMap::<ClusterId, Round>::new();
        for host in members {
            let round = foremost.entry(host.cluster).or_default();
            *round = host.executed.unwrap_or_default().max(*round);
        }
        self.reached.push_back((now, foremost));
        while let Some((_, due)) = self.reached.pop_front_if(|(at, _)| now - *at >= MAX_LAG) {
            for Host { name, cluster, executed, .. } in
                members.iter().filter(|_| now >= self.since + self.bounds.catch_up)
            {
                let due = due.get(cluster).copied().unwrap_or_default();
                let is_level = executed.unwrap_or_default() >= due;
                ensure!(
                    is_level,
                    Timeliness,
                    "{name} is at {executed:?}, and a colleague was at {due} {MAX_LAG:?} ago"
                );
            }
        }
        Ok(())
    }

    /// Takes note of an event of a correct replica of `cluster`.
    pub fn check_leader(&self, registry: &Registry, cluster: ClusterId, event: &Event) -> Result<(), Violation> {
        if let (Event::EraBegan(roster), true) = (event, self.bounds.keeps_leaders) {
            ensure!(roster.era.0 == 1, Stability, "an era ends without cause: {roster:?}");
        }
        if let Event::LeaderChanged { epoch, view, reason, .. } = *event
            && reason != LeaderChange::Reconfiguration
            && let Some(members) = registry.membership(cluster, epoch).filter(|_| self.bounds.keeps_leaders)
        {
            let deposed = members.leader(View(view.0.saturating_sub(1)));
            ensure!(registry.is_byzantine(deposed.key), Stability, "{} is deposed: {reason:?}", deposed.name);
        }
        Ok(())
    }
}
