//! Founding a network, and joining one.

use hamava_net::status::Role;
use hamava_protocol::Directory;

use super::{Facts, Step, WAITING_FOR_PEER, await_pods, blocked, foreign, wait};
use crate::record::{Record, Stage};

/// The next step of a cluster that has no seat yet.
pub fn step(facts: &Facts) -> Step {
    let record = facts.record.as_ref().filter(|record| record.stage != Stage::Removed);
    match (record, &facts.peer) {
        (None, _) => begin(facts),
        (Some(record), Ok(directory)) => join(facts, record, directory),
        (Some(_), Err(cause)) => unreachable_peer(facts, cause),
    }
}

fn begin(facts: &Facts) -> Step {
    // A learner without a record was never announced, so a new charter may take it over.
    let placed = |role: Role| !matches!(role, Role::Unenrolled | Role::Learner);
    if facts.reports().any(|(_, report)| placed(report.role)) {
        return match &facts.home {
            Ok(_) => Step::Adopt,
            Err(cause) => blocked("ForeignVolume", format!("the volumes hold a cluster that proves nothing: {cause}")),
        };
    }
    if let Some(step) = await_pods(facts) {
        return step;
    }
    if facts.founds && facts.record.is_none() {
        let in_use = facts.reports().any(|(_, report)| report.role != Role::Unenrolled);
        return if facts.had_network || in_use { super::scaling::volumes_lost(facts) } else { Step::Found };
    }
    match &facts.peer {
        Ok(directory) => name_taken(facts, directory).unwrap_or(Step::Charter),
        Err(cause) => unreachable_peer(facts, cause),
    }
}

fn join(facts: &Facts, record: &Record, directory: &Directory) -> Step {
    if directory.seat(record.cluster()).is_some() {
        return Step::Advance(Stage::Seated);
    }
    if let Some(step) = name_taken(facts, directory).or_else(|| foreign(facts)).or_else(|| enroll(facts, record)) {
        return step;
    }
    let charter = &record.origin.charter.membership;
    let reports = || charter.members.iter().filter_map(|member| Some((member, facts.report_of(member)?)));
    if record.stage == Stage::Chartered && reports().any(|(member, report)| report.key != member.key) {
        // A volume was lost, and nobody depends on this charter yet.
        return await_pods(facts).unwrap_or(Step::Charter);
    }
    let id = Some(record.cluster().to_string());
    let caught_up =
        reports().filter(|(member, report)| report.key == member.key && report.cluster_id == id && report.caught_up);
    match record.stage {
        // From the moment that it is added, every region waits for this cluster's quorum.
        _ if caught_up.count() < charter.quorum() => {
            await_pods(facts).unwrap_or_else(|| wait("CatchingUp", "waiting for a quorum to catch up with the network"))
        }
        Stage::Chartered => Step::Advance(Stage::Announced),
        _ => Step::AddCluster,
    }
}

/// Enrolls the replicas that the charter names and that do not have it yet.
pub fn enroll(facts: &Facts, record: &Record) -> Option<Step> {
    let id = Some(record.cluster().to_string());
    let due: Vec<usize> = facts
        .reports()
        .filter(|(_, report)| record.origin.charter.membership.contains(report.key))
        .filter(|(_, report)| {
            report.role == Role::Unenrolled || (report.role == Role::Learner && report.cluster_id != id)
        })
        .map(|(ordinal, _)| ordinal)
        .collect();
    (!due.is_empty()).then_some(Step::Enroll(due))
}

/// Refuses to join a network in which another cluster has this one's name.
pub fn name_taken(facts: &Facts, directory: &Directory) -> Option<Step> {
    let taken = directory.seats.iter().any(|seat| seat.membership.name == facts.name);
    taken.then(|| blocked("NameTaken", format!("the network already has another cluster named {}", facts.name)))
}

fn unreachable_peer(facts: &Facts, cause: &str) -> Step {
    if facts.peer_starting {
        return wait(WAITING_FOR_PEER, "waiting for the cluster in spec.join.cluster to serve");
    }
    blocked("PeerUnreachable", format!("cannot reach the network to join: {cause}"))
}
