//! A summary as tables.

use std::fmt;

use hamava_net::status::{ReplicaStatus, Role};

use super::summary::{Health, Replica, Summary, running_version};
use crate::output::{Table, printable};

fn cell(value: Option<impl ToString>) -> String {
    value.map_or_else(|| "-".into(), |value| value.to_string())
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let waiting_for = self.waiting_for.iter().map(|name| printable(name.as_bytes())).collect::<Vec<_>>().join(", ");
        match self.health {
            Health::Healthy => write!(f, "Healthy")?,
            Health::Degraded => write!(f, "Degraded: some members are down")?,
            Health::Stalled => write!(f, "Stalled: waiting for {waiting_for}")?,
            Health::Diverged => write!(f, "Diverged: replicas disagree about the state")?,
            Health::Unknown => write!(f, "Unknown: no member answers")?,
        }
        self.executed_round.map_or(Ok(()), |round| write!(f, ", round {round}"))?;
        self.version.map_or(Ok(()), |version| write!(f, ", version {version}"))?;
        self.writes_per_second.map_or(Ok(()), |rate| write!(f, ", {rate:.0} writes a second"))?;

        let mut clusters = Table::new(["CLUSTER", "ENGINE", "UP", "SPARE", "LEADER", "VIEW", "EPOCH", "NOTES"]);
        for (name, cluster) in &self.clusters {
            let size = cluster.members.len();
            let down = cluster.down.as_ref().filter(|down| !down.is_empty());
            let notes = [
                down.map(|down| format!("down: {}", down.join(" "))),
                cluster.leader_changes.filter(|count| *count > 0).map(|count| format!("leader changes: {count}")),
            ];
            clusters.row([
                name.clone(),
                cell(cluster.engine.as_ref()),
                format!("{}/{size}", cell(cluster.down.as_ref().map(|down| size - down.len()))),
                cell(cluster.faults_to_spare),
                cell(cluster.leader.as_ref()),
                cell(cluster.view),
                cell(cluster.epoch),
                notes.into_iter().flatten().collect::<Vec<_>>().join(", "),
            ]);
        }
        if !self.clusters.is_empty() {
            write!(f, "\n\n{}", clusters.to_string().trim_end())?;
        }

        let mut replicas = Table::new(["REPLICA", "CLUSTER", "ROLE", "ROUND", "LAG", "DIGEST", "NOTES"]);
        for replica in &self.replicas {
            replicas.row(match replica {
                Replica::Answered { status, .. } => row(status),
                Replica::Silent { url, name, error } => {
                    let (name, none) = (name.as_ref().unwrap_or(url).clone(), || "-".to_owned());
                    [name, none(), "unreachable".into(), none(), none(), none(), error.clone()]
                }
            });
        }
        write!(f, "\n\n{}", replicas.to_string().trim_end())
    }
}

fn row(status: &ReplicaStatus) -> [String; 7] {
    let diverged: Vec<&str> = status.peers.iter().filter(|peer| peer.diverged).map(|peer| peer.name.as_str()).collect();
    let is_behind = !status.caught_up && matches!(status.role, Role::Learner | Role::Member);
    let progress = match status.transfer {
        Some(transfer) => Some(format!("fetching a snapshot: {}/{}", transfer.done, transfer.total)),
        None if !diverged.is_empty() => Some(format!("disagrees with {}", diverged.join(" "))),
        None => is_behind.then(|| "catching up".into()),
    };
    let is_newer = running_version(status).is_some_and(|version| version < status.supported_version);
    let notes = [
        status.diverged_at.map(|round| format!("diverged in round {round}")),
        progress,
        status.store_full.then(|| "the store is full".into()),
        is_newer.then(|| format!("supports version {}", status.supported_version)),
    ];
    [
        status.name.clone(),
        cell(status.cluster.as_ref()),
        status.role.to_string(),
        cell(status.executed_round),
        status.lag.to_string(),
        cell(status.state_digest.map(|digest| format!("{digest:?}"))),
        notes.into_iter().flatten().collect::<Vec<_>>().join(", "),
    ]
}
