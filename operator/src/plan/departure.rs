//! Deletion. Every round needs every cluster, so a cluster may stop only once the network has let it go.

use hamava_net::status::Role;
use hamava_protocol::Directory;
use hamava_protocol::limits::MIN_MEMBERS;

use super::{Facts, Remains, Step, Volume, arrival, blocked, note_peers, wait};
use crate::record::{Record, Stage};

/// The next step of a cluster that is being deleted.
pub fn step(facts: &Facts) -> Step {
    let Some(record) = &facts.record else {
        return match &facts.home {
            Ok(_) => Step::Adopt,
            // Without a record, nothing shows that the network can do without replicas that say they vote.
            Err(cause) if facts.reports().any(|(_, report)| report.role == Role::Member) => cannot_leave(cause),
            Err(_) if holds_nothing(facts) => Step::Dismantle(Remains::Nothing),
            Err(_) => Step::Dismantle(Remains::Volumes),
        };
    };
    // A removed cluster proves nothing more, so the way to the others has to be known before.
    if let Some(step) = note_peers(facts, record) {
        return step;
    }
    let gone = Step::Dismantle(if facts.founds { Remains::Record } else { Remains::Nothing });
    match (record.stage, &facts.peer, &facts.home) {
        (Stage::Chartered | Stage::Removed, ..) => gone,
        // The request to add it may still be executed, so see that through first.
        (Stage::Announced, Ok(directory), _) => match directory.seat(record.cluster()) {
            Some(_) => Step::Advance(Stage::Seated),
            None if arrival::name_taken(facts, directory).is_some() => gone,
            None => arrival::step(facts),
        },
        (Stage::Seated, Ok(directory), _) if directory.seat(record.cluster()).is_none() => gone,
        (Stage::Seated, ..) if all_left(facts) => gone,
        (Stage::Seated, Ok(directory), _) => leave(facts, record, directory),
        (Stage::Seated, _, Ok(home)) => leave(facts, record, &home.directory),
        (Stage::Seated, ..) if record.peers.is_empty() && facts.siblings.is_empty() => {
            Step::Dismantle(Remains::Volumes)
        }
        (_, Err(cause), _) => cannot_leave(cause),
    }
}

fn cannot_leave(cause: &str) -> Step {
    blocked("CannotLeave", format!("the cluster must leave its network before it stops, and cannot reach it: {cause}"))
}

fn leave(facts: &Facts, record: &Record, directory: &Directory) -> Step {
    if let Some(step) = arrival::enroll(facts, record) {
        return step;
    }
    let others = || directory.seats.iter().filter(|seat| seat.membership.cluster != record.cluster());
    if directory.seat(record.cluster()).is_none_or(|seat| seat.last.is_some()) {
        wait("RemovingCluster", "serving until the other clusters no longer need this one")
    } else if others().any(|seat| seat.last.is_none()) {
        Step::RemoveCluster
    } else if others().next().is_some() || !facts.siblings.is_empty() {
        wait("LastCluster", "this is the last cluster, and others need it to finish leaving or joining")
    } else {
        Step::Dismantle(Remains::Volumes)
    }
}

/// Whether the cluster has been removed from its network, or is being removed.
pub fn was_removed(facts: &Facts, record: &Record) -> bool {
    match &facts.home {
        Ok(home) => home.directory.seat(record.cluster()).is_some_and(|seat| seat.last.is_some()) || all_left(facts),
        Err(_) => all_left(facts),
    }
}

/// Scaling never removes the first four replicas, so if they have left, the whole cluster has.
fn all_left(facts: &Facts) -> bool {
    let left = facts.reports().filter(|(ordinal, report)| *ordinal < MIN_MEMBERS && report.role == Role::Left);
    left.count() >= MIN_MEMBERS - 1 && facts.reports().all(|(_, report)| report.role != Role::Member)
}

/// Whether each volume is known to hold no data.
fn holds_nothing(facts: &Facts) -> bool {
    let unenrolled = |ordinal: usize| facts.report(ordinal).is_some_and(|report| report.role == Role::Unenrolled);
    facts.volumes.iter().all(|(&ordinal, volume)| *volume == Volume::Unbound || unenrolled(ordinal))
}
