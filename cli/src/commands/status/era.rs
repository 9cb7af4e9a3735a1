//! What the replicas say about the loss of clusters.

use std::collections::{BTreeMap, BTreeSet};

use hamava_net::status::{PendingChange, Refusal, ReplicaStatus, Suspension};
use serde::Serialize;

/// The fields are those of a replica's status.
#[derive(Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct EraSummary {
    pub(super) era: u64,
    pub(super) survive: u8,
    pub(super) survive_asked: u8,
    pub(super) spare: u8,
    pub(super) suspended: Vec<String>,
    pub(super) suspension_reasons: BTreeMap<String, Suspension>,
    pub(super) unreachable: BTreeSet<String>,
    pub(super) pending_change: Option<PendingChange>,
    /// Whether more clusters are lost than the network survives.
    pub(super) no_majority: bool,
}

impl EraSummary {
    /// Takes the account of the best informed of `members`: one that is cut off believes all others lost. `down` are
    /// the clusters that are known to lack a quorum.
    pub(super) fn new<'a>(members: impl Iterator<Item = &'a ReplicaStatus>, down: &BTreeSet<String>) -> Self {
        let is_cut_off = |status: &ReplicaStatus| status.refusal == Some(Refusal::NoMajority);
        let best = members.max_by_key(|it| (it.era, !is_cut_off(it), it.refusal.is_none(), it.executed_round));
        let Some(status) = best.filter(|status| status.era > 0) else {
            return Self { survive_asked: best.map_or(0, |status| status.survive_asked), ..Self::default() };
        };
        let unreachable: BTreeSet<String> = status.unreachable.iter().chain(down).cloned().collect();
        let lost = u8::try_from(unreachable.len()).unwrap_or(u8::MAX);
        let no_majority = is_cut_off(status) || lost > status.survive;
        Self {
            era: status.era,
            survive: status.survive,
            survive_asked: status.survive_asked,
            spare: if no_majority { 0 } else { status.survive - lost },
            suspended: status.suspended.clone(),
            suspension_reasons: status.suspension_reasons.clone(),
            unreachable,
            pending_change: status.pending_change.clone(),
            no_majority,
        }
    }

    /// What is wrong with a cluster as a whole, if anything.
    pub(super) fn note(&self, cluster: &str) -> Option<String> {
        match self.suspension_reasons.get(cluster) {
            Some(reason) => Some(format!("suspended: {reason}")),
            None => self.unreachable.contains(cluster).then(|| "unreachable".into()),
        }
    }
}
