//! Scaling, replacement and rollouts.

use super::*;

fn leavers(observed: &Observed) -> Vec<String> {
    let Step::RemoveMembers(members) = observed.step() else { panic!("{:?}", observed.step()) };
    members.into_iter().map(|member| member.name).collect()
}

fn outdated(size: usize) -> Observed {
    let mut observed = idle(size);
    observed.pods.values_mut().for_each(|pod| pod.outdated = true);
    observed
}

#[test]
fn a_cluster_that_matches_its_spec_rests() {
    assert_eq!(idle(4).step(), Step::Idle);
}

#[test]
fn a_paused_cluster_takes_no_step() {
    assert_eq!(Observed { paused: true, desired: 4, deleting: true, ..outdated(7) }.reason(), "Paused");
}

#[test]
fn dead_members_leave_before_live_ones() {
    let mut observed = Observed { desired: 4, ..idle(7) };
    assert_eq!((leavers(&observed).join(" "), plan(&observed).size), ("eu-4 eu-5 eu-6".into(), 7));
    *observed.pod(5) = Pod::default();
    assert_eq!(leavers(&observed), ["eu-5"]);
}

#[test]
fn nobody_leaves_unless_those_who_stay_make_a_quorum() {
    let mut observed = Observed { desired: 4, ..idle(7) };
    *observed.pod(0) = Pod::default();
    assert_eq!(leavers(&observed).len(), 3);
    *observed.pod(1) = Pod::default();
    assert_eq!((observed.reason(), plan(&observed).size), ("UnsafeScaleDown", 7));
}

#[test]
fn a_member_cannot_talk_its_pod_away() {
    let mut observed = Observed { desired: 4, ..idle(5) };
    *observed.pod(4) = pod(key(4), Role::Left);
    *observed.pod(0) = pod(key(0), Role::Left);
    assert_eq!((leavers(&observed), plan(&observed).size), (vec!["eu-4".into()], 5));
}

#[test]
fn nothing_shrinks_while_the_members_are_unknown() {
    let observed = Observed { desired: 4, certified: Err("silence".into()), ..idle(7) };
    assert_eq!((observed.reason(), plan(&observed).size), ("MembershipUnknown", 7));
    assert_eq!(plan(&Observed { size: None, pods: Default::default(), ..observed }).size, 7);
}

#[test]
fn an_empty_volume_is_admitted_as_long_as_a_quorum_remains() {
    let mut observed = idle(4);
    *observed.pod(1) = pod(key(51), Role::Unenrolled);
    assert_eq!(observed.step(), Step::Admit(vec![1]));
    *observed.pod(2) = pod(key(52), Role::Unenrolled);
    assert_eq!(observed.reason(), "VolumesLost");
}

#[test]
fn a_volume_of_another_cluster_is_reported_and_kept() {
    let mut observed = idle(4);
    *observed.pod(1) = Pod { unchanged: LONG, ..pod(key(51), Role::Member) };
    observed.pod(1).report.as_mut().unwrap().cluster_id = Some(ClusterId(7).to_string());
    assert_eq!(observed.reason(), "ForeignVolume");
}

#[test]
fn a_rollout_takes_one_pod_at_a_time_and_the_leader_last() {
    let mut observed = outdated(4);
    for ordinal in [3, 1, 0, 2] {
        assert_eq!(observed.step(), Step::Restart(vec![ordinal]));
        *observed.pod(ordinal) = Pod::default();
        assert_eq!(observed.reason(), "WaitingForPods");
        *observed.pod(ordinal) = Pod { running: Some(Duration::ZERO), ..pod(key(ordinal), Role::Member) };
        assert_eq!(observed.reason(), if ordinal == 2 { "Ready" } else { "RollingOut" });
        observed.pod(ordinal).running = Some(LONG);
    }
}

#[test]
fn a_bad_image_stops_a_rollout_and_its_revert_restarts_the_broken_pod() {
    let mut observed = outdated(4);
    *observed.pod(3) = Pod { failure: Some("no image".into()), unchanged: LONG, ..Pod::default() };
    assert_eq!(observed.reason(), "PodFailing");
    observed.pods.values_mut().for_each(|pod| pod.outdated = !pod.outdated);
    assert_eq!(observed.step(), Step::Restart(vec![3]));
    // Until the StatefulSet has the new template, the pod would only come back as it is.
    assert_eq!(Observed { template_current: false, ..observed }.reason(), "PodFailing");
}
