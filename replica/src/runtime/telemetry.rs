//! Turns what happens to a node into metrics and log lines. A healthy network logs nothing.

use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use bytes::Bytes;
use hamava_kv::auth::{Actor, AuthQuery};
use hamava_kv::limits::MAX_READ_QUERIES;
use hamava_protocol::wire::{Query, Read, Request, When};
use hamava_protocol::{ClusterId, Event, Invalid, PublicKey, Status};
use tracing::{info, warn};

use crate::metrics::{Metrics, reason_label};

/// Anyone can cause a rejection, so only one is logged in this time.
const REJECTION_PAUSE: Duration = Duration::from_secs(5);
/// A round that has waited this long is worth a warning.
const STALL: Duration = Duration::from_secs(5);
/// Each gateway asks these every second, to see that its cluster works and whether users must log in. They are not
/// counted as reads.
static PROBES: LazyLock<[Bytes; 2]> =
    LazyLock::new(|| [Actor::Key.encode(&hamava_kv::Query::Usage), Actor::Key.encode_query(&AuthQuery::Status)]);

pub(super) struct Telemetry {
    metrics: Arc<Metrics>,
    /// A recent status, for names and to notice changes.
    last: Option<Status>,
    executing_since: Option<Instant>,
    rejection_logged: Option<Instant>,
}

impl Telemetry {
    pub fn new(metrics: Arc<Metrics>) -> Self {
        Self { metrics, last: None, executing_since: None, rejection_logged: None }
    }

    pub fn note(&mut self, event: Event) {
        let metrics = &self.metrics;
        match event {
            Event::Ordered { operations, bytes, took, .. } => {
                metrics.batch_operations.observe(operations as f64);
                metrics.batch_bytes.observe(bytes as f64);
                took.inspect(|took| metrics.ordering_seconds.observe(took.as_secs_f64()));
            }
            Event::Gathered { waited, .. } => {
                metrics.gathering_seconds.observe(waited.as_secs_f64());
                self.executing_since = Some(Instant::now());
            }
            Event::Executed { operations, .. } => {
                metrics.rounds.inc();
                metrics.transactions.inc_by(operations as u64);
                self.executing_since
                    .take()
                    .inspect(|since| metrics.execution_seconds.observe(since.elapsed().as_secs_f64()));
            }
            Event::LeaderChanged { epoch, view, leader, reason, .. } => {
                let reason = reason_label(reason);
                metrics.leader_changes.with_label_values(&[reason]).inc();
                info!(
                    leader = member_name(self.last.as_ref(), leader),
                    epoch = epoch.0,
                    view = view.0,
                    reason,
                    "the leader changed"
                );
            }
            Event::Reconfigured { membership, joined, left, took } => {
                // Each cluster counts its own, so that a sum over clusters counts each once.
                if self.last.as_ref().is_some_and(|last| last.membership.cluster == membership.cluster) {
                    metrics.member_changes.with_label_values(&["join"]).inc_by(joined as u64);
                    metrics.member_changes.with_label_values(&["leave"]).inc_by(left as u64);
                    took.inspect(|took| metrics.reconfiguration_seconds.observe(took.as_secs_f64()));
                }
                let (cluster, members) = (membership.name, membership.members.len());
                info!(cluster, epoch = membership.epoch.0, members, joined, left, "a cluster's members changed");
            }
            Event::ComplaintSent(about) => {
                metrics.complaints.with_label_values(&["sent"]).inc();
                tracing::debug!(about = cluster_name(self.last.as_ref(), about), "this cluster complained");
            }
            Event::ComplaintReceived(from) => {
                metrics.complaints.with_label_values(&["received"]).inc();
                tracing::debug!(from = cluster_name(self.last.as_ref(), from), "another cluster complained");
            }
            Event::SnapshotInstalled(round) => {
                metrics.snapshots.inc();
                info!(round = round.0, "installed a snapshot");
            }
            Event::Diverged(round) => {
                metrics.divergences.inc();
                tracing::error!(
                    round = round.0,
                    "this replica's state digest differs from a quorum's, so it stops voting and answering until it \
                     has installed a snapshot; check its disk, memory and release"
                );
            }
            Event::EraBegan(roster) => {
                let suspended: Vec<_> = roster.suspended().map(|it| cluster_name(self.last.as_ref(), it)).collect();
                info!(era = roster.era.0, round = roster.start.0, survive = roster.survive, ?suspended, "an era began");
            }
            Event::FastPathEnded { has_decided } => {
                metrics.fast_path.with_label_values(&[if has_decided { "decided" } else { "late" }]).inc();
            }
            Event::ForkProven(fork) => {
                let (cluster, height) = (&fork.membership.name, fork.height().0);
                let signers: Vec<&String> = fork.signers().map(|member| &member.name).collect();
                tracing::error!(cluster, height, ?signers, "a cluster has certified two blocks at one height");
            }
            Event::Released => {}
        }
    }

    pub fn requested(&self, request: &Request) {
        let count = match request {
            // A read of an exact round repeats an earlier one, to line the members up.
            Request::Read(Read { when: When::Exactly(_), .. }) => 0,
            Request::Read(Read { query: Query::Application(queries), .. }) => {
                queries.iter().filter(|query| !PROBES.contains(query)).count()
            }
            Request::Read(Read { query: Query::High(count), .. }) => (*count as usize).min(MAX_READ_QUERIES),
            _ => 0,
        };
        self.metrics.reads.inc_by(count as u64);
    }

    pub fn rejected(&mut self, key: PublicKey, fault: &Invalid) {
        self.metrics.rejected.with_label_values(&[fault.kind()]).inc();
        if self.rejection_logged.is_none_or(|logged| logged.elapsed() >= REJECTION_PAUSE) {
            self.rejection_logged = Some(Instant::now());
            warn!(from = member_name(self.last.as_ref(), key), %fault, "rejected a message and closed its link");
        }
    }

    /// Logs how `status` differs from the one before.
    pub fn review(&mut self, status: Status) {
        let last = self.last.as_ref();
        if last.is_none_or(|last| last.role != status.role) {
            let role = hamava_net::status::Role::from(status.role);
            info!(%role, cluster = status.membership.name, round = status.executed.map(|round| round.0), "in a new role");
        }
        if let Some((old, new)) =
            last.and_then(|last| last.schedule).zip(status.schedule).filter(|(old, new)| old != new)
        {
            info!(from = old.target.0, to = new.target.0, round = new.from.0, "the network switches versions");
        }
        let stalled = |status: &Status| status.waited >= STALL && !status.waiting_for.is_empty();
        match (last.is_some_and(stalled), stalled(&status)) {
            (false, true) => {
                warn!(waiting_for = awaited(&status).join(","), "rounds have stalled");
            }
            (true, false) => info!("rounds have resumed"),
            _ => {}
        }
        for peer in status.peers.iter().filter(|peer| peer.diverged) {
            if !last.is_some_and(|last| last.peers.iter().any(|old| old.key == peer.key && old.diverged)) {
                tracing::error!(peer = member_name(Some(&status), peer.key), "a member claims another state digest");
            }
        }
        self.last = Some(status);
    }
}

/// The clusters that hold up the next round. While our own batch is missing, the others may have no reason to make
/// theirs, so they are not blamed.
pub(crate) fn awaited(status: &Status) -> Vec<String> {
    if status.waiting_for.contains(&status.membership.cluster) {
        return vec![status.membership.name.clone()];
    }
    status.waiting_for.iter().map(|id| cluster_name(Some(status), *id)).collect()
}

/// The name of a replica, or else the start of its public key.
pub(super) fn member_name(status: Option<&Status>, key: PublicKey) -> String {
    let mut clusters = status.into_iter().flat_map(|status| status.clusters.iter().chain([&status.membership]));
    clusters.find_map(|cluster| cluster.member(key)).map_or_else(|| format!("{key:?}"), |member| member.name.clone())
}

/// The name of a cluster, or else its id.
pub(super) fn cluster_name(status: Option<&Status>, id: ClusterId) -> String {
    let mut clusters = status.into_iter().flat_map(|status| status.clusters.iter().chain([&status.membership]));
    clusters.find(|cluster| cluster.cluster == id).map_or_else(|| id.to_string(), |cluster| cluster.name.clone())
}
