//! Bringing pods up to date: first the broken ones, then the followers, then the leader.

use hamava_protocol::Membership;

use super::{Facts, PATIENCE, Pod, Step, Volume, serves, wait};

/// Restarts outdated pods that contribute nothing. This comes before all else, because it may be the cure.
pub fn repair(facts: &Facts) -> Option<Step> {
    if !facts.template_current {
        return None;
    }
    let outdated = || facts.pods.iter().filter(|(_, pod)| pod.outdated && !pod.terminating);
    let down: Vec<usize> = outdated().filter(|(_, pod)| pod.is_down()).map(|(ordinal, _)| *ordinal).collect();
    if !down.is_empty() {
        return Some(Step::Restart(down));
    }
    // One that runs might still vote, so it gets time, and goes only while no other is on its way down or up.
    let quorum = facts.home.as_ref().map_or(0, |home| home.membership.quorum());
    let ailing = |pod: &Pod| pod.unchanged >= PATIENCE && !pod.report.as_ref().is_some_and(|r| serves(r, quorum));
    let calm = facts.pods.values().all(|pod| has_settled(facts, pod));
    outdated().find(|(_, pod)| calm && ailing(pod)).map(|(ordinal, _)| Step::Restart(vec![*ordinal]))
}

/// Restarts one pod of a cluster whose members are all healthy. A new pod that fails therefore stops the rollout.
pub fn step(facts: &Facts, membership: &Membership) -> Option<Step> {
    // A claim that someone has deleted goes only once its pod does.
    let due = |ordinal: &usize, pod: &Pod| pod.outdated || facts.volumes.get(ordinal) == Some(&Volume::Terminating);
    let leader = facts.leader(membership);
    let candidates = facts.pods.iter().filter(|(ordinal, pod)| due(ordinal, pod)).map(|(ordinal, _)| *ordinal);
    let next = candidates.max_by_key(|&ordinal| (Some(facts.replica(ordinal)) != leader, ordinal))?;
    if facts.template_current && facts.pods.values().all(|pod| has_settled(facts, pod)) {
        Some(Step::Restart(vec![next]))
    } else {
        Some(wait(
            "RollingOut",
            format!("{} restarts once the others have run for minReadySeconds", facts.replica(next)),
        ))
    }
}

fn has_settled(facts: &Facts, pod: &Pod) -> bool {
    !pod.terminating && pod.running.is_some_and(|running| running >= facts.min_ready)
}
