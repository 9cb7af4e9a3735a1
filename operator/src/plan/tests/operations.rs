//! Scaling, replacement and rollouts.

use super::*;

fn leavers(facts: &Facts) -> Vec<String> {
    let Step::Dismiss(members) = facts.step() else { panic!("{:?}", facts.step()) };
    members.into_iter().map(|member| member.name).collect()
}

fn outdated(size: usize) -> Facts {
    let mut facts = at_rest(size);
    facts.pods.values_mut().for_each(|pod| pod.outdated = true);
    facts
}

#[test]
fn a_cluster_that_matches_its_spec_rests() {
    assert_eq!(at_rest(4).step(), Step::Rest);
}

#[test]
fn a_paused_cluster_takes_no_step() {
    assert_eq!(Facts { paused: true, desired: 4, deleting: true, ..outdated(7) }.reason(), "Paused");
}

#[test]
fn dead_members_leave_before_live_ones() {
    let mut facts = Facts { desired: 4, ..at_rest(7) };
    assert_eq!((leavers(&facts).join(" "), plan(&facts).size), ("eu-4 eu-5 eu-6".into(), 7));
    *facts.pod(5) = Pod::default();
    assert_eq!(leavers(&facts), ["eu-5"]);
}

#[test]
fn nobody_leaves_unless_those_who_stay_make_a_quorum() {
    let mut facts = Facts { desired: 4, ..at_rest(7) };
    *facts.pod(0) = Pod::default();
    assert_eq!(leavers(&facts).len(), 3);
    *facts.pod(1) = Pod::default();
    assert_eq!((facts.reason(), plan(&facts).size), ("UnsafeScaleDown", 7));
}

#[test]
fn a_member_cannot_talk_its_pod_away() {
    let mut facts = Facts { desired: 4, ..at_rest(5) };
    *facts.pod(4) = pod(key(4), Role::Left);
    *facts.pod(0) = pod(key(0), Role::Left);
    assert_eq!((leavers(&facts), plan(&facts).size), (vec!["eu-4".into()], 5));
}

#[test]
fn nothing_shrinks_while_the_members_are_unknown() {
    let facts = Facts { desired: 4, home: Err("silence".into()), ..at_rest(7) };
    assert_eq!((facts.reason(), plan(&facts).size), ("MembershipUnknown", 7));
    assert_eq!(plan(&Facts { size: None, pods: Default::default(), ..facts }).size, 7);
}

#[test]
fn an_empty_volume_is_admitted_as_long_as_a_quorum_remains() {
    let mut facts = at_rest(4);
    *facts.pod(1) = pod(key(51), Role::Unenrolled);
    assert_eq!(facts.step(), Step::Admit(vec![1]));
    *facts.pod(2) = pod(key(52), Role::Unenrolled);
    assert_eq!(facts.reason(), "VolumesLost");
}

#[test]
fn a_volume_of_another_cluster_is_reported_and_kept() {
    let mut facts = at_rest(4);
    *facts.pod(1) = Pod { unchanged: LONG, ..pod(key(51), Role::Member) };
    facts.pod(1).report.as_mut().unwrap().cluster_id = Some(ClusterId(7).to_string());
    assert_eq!(facts.reason(), "ForeignVolume");
}

#[test]
fn a_rollout_takes_one_pod_at_a_time_and_the_leader_last() {
    let mut facts = outdated(4);
    for ordinal in [3, 1, 0, 2] {
        assert_eq!(facts.step(), Step::Restart(vec![ordinal]));
        *facts.pod(ordinal) = Pod::default();
        assert_eq!(facts.reason(), "WaitingForPods");
        *facts.pod(ordinal) = Pod { running: Some(Duration::ZERO), ..pod(key(ordinal), Role::Member) };
        assert_eq!(facts.reason(), if ordinal == 2 { "Ready" } else { "RollingOut" });
        facts.pod(ordinal).running = Some(LONG);
    }
}

#[test]
fn a_bad_image_stops_a_rollout_and_its_revert_restarts_the_broken_pod() {
    let mut facts = outdated(4);
    *facts.pod(3) = Pod { trouble: Some("no image".into()), unchanged: LONG, ..Pod::default() };
    assert_eq!(facts.reason(), "PodFailing");
    facts.pods.values_mut().for_each(|pod| pod.outdated = !pod.outdated);
    assert_eq!(facts.step(), Step::Restart(vec![3]));
    // Until the StatefulSet has the new template, the pod would only come back as it is.
    assert_eq!(Facts { template_current: false, ..facts }.reason(), "PodFailing");
}
