//! Deletion. A cluster may stop only once the network has let it go, and one that is already gone leaves all the same.

use hamava_net::status::Role;
use hamava_protocol::Directory;
use hamava_protocol::authority::Action;
use hamava_protocol::limits::MIN_MEMBERS;

use super::{Observed, Offer, Retain, Step, Volume, blocked, bootstrap, governance, record_peers, survival, wait};
use crate::identity::{Identity, Stage};

/// The next step of a cluster that is being deleted.
pub fn step(observed: &Observed) -> Step {
    let Some(identity) = &observed.identity else {
        return match &observed.certified {
            Ok(_) => Step::Adopt,
            // Without an identity, nothing shows that the network can do without replicas that say they vote.
            Err(cause) if observed.reports().any(|(_, report)| report.role == Role::Member) => cannot_leave(cause),
            Err(_) if holds_nothing(observed) => Step::Teardown(Retain::Nothing),
            Err(_) => Step::Teardown(Retain::Volumes),
        };
    };
    // A removed cluster proves nothing more, so the way to the others has to be known before.
    if let Some(step) = record_peers(observed, identity) {
        return step;
    }
    let gone = Step::Teardown(if observed.founds { Retain::Identity } else { Retain::Nothing });
    match (identity.stage, &observed.peer, &observed.certified) {
        (Stage::Signed | Stage::Removed, ..) => gone,
        // The request to add it may still be executed, so see that through first.
        (Stage::Announced, Ok(directory), _) => match directory.seat(identity.cluster()) {
            Some(_) => Step::Advance(Stage::Joined),
            None if bootstrap::name_taken(observed, directory).is_some() => gone,
            None => bootstrap::step(observed),
        },
        (Stage::Joined, Ok(directory), _) if directory.seat(identity.cluster()).is_none() => gone,
        (Stage::Joined, ..) if all_left(observed) => gone,
        (Stage::Joined, Ok(directory), _) => leave(observed, identity, directory),
        (Stage::Joined, _, Ok(certified)) => leave(observed, identity, &certified.directory),
        (Stage::Joined, ..) if identity.peers.is_empty() && observed.siblings.is_empty() => {
            Step::Teardown(Retain::Volumes)
        }
        // A removed region's key can read no directory, so the executed approval is the evidence.
        _ if observed.is_unapproved() => match &observed.offer {
            Some(Offer::Used(used)) if *used == removal(observed, identity) => {
                let takes_part = observed.reports().any(|(_, it)| matches!(it.role, Role::Member | Role::Leaving));
                if takes_part { handing_over() } else { gone }
            }
            _ => remove(observed, identity),
        },
        (_, Err(cause), _) => cannot_leave(cause),
    }
}

fn removal(observed: &Observed, identity: &Identity) -> Action {
    Action::RemoveCluster(identity.cluster(), observed.name.clone())
}

fn remove(observed: &Observed, identity: &Identity) -> Step {
    if observed.lacks_authority() {
        governance::ask(observed, removal(observed, identity))
    } else {
        Step::RemoveCluster
    }
}

fn handing_over() -> Step {
    wait("RemovingCluster", "waiting until the other clusters no longer need this one")
}

fn cannot_leave(cause: &str) -> Step {
    blocked("CannotLeave", format!("the cluster must leave its network before it stops, and cannot reach it: {cause}"))
}

fn leave(observed: &Observed, identity: &Identity, directory: &Directory) -> Step {
    if let Some(step) = bootstrap::enroll(observed, identity) {
        return step;
    }
    if directory.seat(identity.cluster()).is_none_or(|entry| entry.last.is_some()) {
        return handing_over();
    }
    let survival = match &observed.survival {
        Ok(survival) => survival,
        Err(cause) => return cannot_leave(cause),
    };
    let mut remaining = survival::staying(survival, directory);
    if !remaining.remove(&identity.cluster()) {
        handing_over()
    } else if !remaining.is_empty() {
        survival::refuse_removal(survival, directory, &remaining).unwrap_or_else(|| remove(observed, identity))
    } else if directory.seats.len() > 1 || !observed.siblings.is_empty() {
        wait("LastCluster", "this is the last cluster, and others need it to finish leaving or joining")
    } else {
        Step::Teardown(Retain::Volumes)
    }
}

/// Whether the cluster has been removed from its network, or is being removed.
pub fn was_removed(observed: &Observed, identity: &Identity) -> bool {
    match &observed.certified {
        Ok(certified) => {
            certified.directory.seat(identity.cluster()).is_some_and(|entry| entry.last.is_some()) || all_left(observed)
        }
        Err(_) => all_left(observed),
    }
}

/// Scaling never removes the first four replicas, so if they have left, the whole cluster has.
fn all_left(observed: &Observed) -> bool {
    let left = observed.reports().filter(|(ordinal, report)| *ordinal < MIN_MEMBERS && report.role == Role::Left);
    left.count() >= MIN_MEMBERS - 1 && observed.reports().all(|(_, report)| report.role != Role::Member)
}

/// Whether each volume is known to hold no data.
fn holds_nothing(observed: &Observed) -> bool {
    let unenrolled = |ordinal: usize| observed.report(ordinal).is_some_and(|report| report.role == Role::Unenrolled);
    observed.volumes.iter().all(|(&ordinal, volume)| *volume == Volume::Unbound || unenrolled(ordinal))
}
