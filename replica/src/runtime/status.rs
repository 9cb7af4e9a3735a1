//! What the node's thread tells the HTTP API.

use std::collections::BTreeMap;
use std::time::Duration;

use hamava_kv::Usage;
use hamava_net::status::{PeerStatus, PendingChange, Refusal, ReplicaStatus, Transfer};
use hamava_protocol::{ClusterId, Digest, Engine, Membership, Status, wire};

use super::telemetry::{awaited, cluster_name, member_name};

/// Under load a round is always under way, and a leader change takes over a second. Only a longer wait is reported.
const OVERDUE: Duration = Duration::from_secs(2);

/// A replica at one moment.
pub(crate) struct Report {
    pub status: ReplicaStatus,
    /// Present while the replica runs a node.
    pub detail: Option<Detail>,
}

/// What metrics need beyond the public status.
pub(crate) struct Detail {
    pub status: Status,
    pub network_name: String,
    pub network: Digest,
    pub usage: Usage,
    /// The links of members, of other admitted keys, and of unknown keys.
    pub links: [usize; 3],
}

impl Report {
    /// Adds to `bare` what the node knows.
    pub fn new(bare: ReplicaStatus, detail: Option<Detail>) -> Self {
        let Some(Detail { status, network, usage, .. }) = &detail else {
            return Self { status: bare, detail };
        };
        let names = |cluster: &Membership| {
            let mut names: Vec<String> = cluster.members.iter().map(|member| member.name.clone()).collect();
            // `eu-10` comes after `eu-9`.
            names.sort_by(|a, b| (a.len(), a).cmp(&(b.len(), b)));
            (cluster.name.clone(), names)
        };
        let peer = |peer: &hamava_protocol::PeerStatus| PeerStatus {
            name: member_name(Some(status), peer.key),
            key: peer.key,
            executed_round: peer.executed.map(|round| round.0),
            alive: peer.alive,
            diverged: peer.diverged,
        };
        let engine = match status.membership.engine {
            Engine::HotStuff => "hotstuff",
            Engine::BftSmart => "bftsmart",
        };
        let status = ReplicaStatus {
            role: status.role.into(),
            network: Some(*network),
            cluster: Some(status.membership.name.clone()),
            cluster_id: Some(status.membership.cluster.to_string()),
            engine: Some(engine.into()),
            epoch: status.membership.epoch.0,
            leader: Some(member_name(Some(status), status.leader)),
            view: status.view.0,
            executed_round: status.executed.map(|round| round.0),
            state_digest: status.executed.map(|_| status.digest),
            members: status.clusters.iter().map(names).collect(),
            waiting_for: if status.waited >= OVERDUE { awaited(status) } else { Vec::new() },
            caught_up: status.caught_up,
            lag: status.lag,
            peers: status.peers.iter().map(peer).collect(),
            store_full: usage.is_full(),
            transfer: status.transfer.map(|(done, total)| Transfer { done, total }),
            version: status.schedule.zip(status.executed).map(|(schedule, round)| schedule.version_in(round.next()).0),
            diverged_at: status.diverged.map(|round| round.0),
            survive_asked: status.survive,
            forks: status.forks.iter().map(Into::into).collect(),
            ..with_era(bare, status)
        };
        Self { status, detail }
    }
}

fn with_era(bare: ReplicaStatus, status: &Status) -> ReplicaStatus {
    let Some(era) = &status.era else { return bare };
    let name = |cluster: &ClusterId| cluster_name(Some(status), *cluster);
    let sorted = |mut names: Vec<String>| {
        names.sort();
        names
    };
    let reasons: BTreeMap<_, _> = era.suspended.iter().map(|(cluster, why)| (name(cluster), (*why).into())).collect();
    ReplicaStatus {
        era: era.roster.era.0,
        survive: era.roster.survive,
        spare: era.spare().try_into().unwrap_or(era.roster.survive),
        suspended: reasons.keys().cloned().collect(),
        suspension_reasons: reasons,
        unreachable: sorted(era.unreachable.iter().map(name).collect()),
        era_ending: era.is_ending,
        pending_change: era.pending.as_ref().map(|change| PendingChange {
            clusters: sorted(change.seats.iter().map(name).collect()),
            survive: change.survive,
        }),
        refusal: match era.refusal {
            Some(wire::Refusal::Suspended) => Some(Refusal::Suspended),
            Some(wire::Refusal::NoMajority) => Some(Refusal::NoMajority),
            _ => None,
        },
        ..bare
    }
}
