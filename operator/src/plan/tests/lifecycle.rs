//! Founding, joining and deletion.

use super::*;
use crate::plan::{Reason, Retain};

fn new() -> Observed {
    let mut observed = Observed { identity: None, had_network: false, certified: Err("no member".into()), ..idle(4) };
    observed.set_roles(Role::Unenrolled);
    observed
}

fn joining(stage: Stage, role: Role) -> Observed {
    let identity = idle(4).identity.map(|identity| Identity { stage, ..identity });
    let mut observed = Observed { identity, peer: Ok(directory(vec![cluster_entry(2, "us", 4)])), ..new() };
    observed.set_roles(role);
    observed
}

#[test]
fn only_a_founder_founds_and_only_once_every_pod_answers() {
    assert_eq!(new().reason(), "PeerUnreachable");
    let mut observed = Observed { founds: true, ..new() };
    assert_eq!(observed.step(), Step::Found);
    observed.pod(3).report = None;
    assert_eq!(observed.reason(), "WaitingForPods");
}

#[test]
fn lost_volumes_never_found_a_second_network() {
    let mut observed = Observed { founds: true, certified: Err("no member".into()), ..idle(4) };
    observed.pods = (0..4).map(|ordinal| (ordinal, pod(key(50 + ordinal), Role::Unenrolled))).collect();
    assert_eq!(observed.reason(), "VolumesLost");
    observed.identity = None;
    assert_eq!(observed.reason(), "VolumesLost");
}

#[test]
fn a_lost_record_is_rebuilt_from_the_replicas() {
    assert_eq!(Observed { founds: true, identity: None, ..idle(4) }.step(), Step::Adopt);
}

#[test]
fn a_cluster_is_announced_only_once_a_quorum_has_caught_up() {
    assert_eq!(Observed { identity: None, ..joining(Stage::Signed, Role::Unenrolled) }.step(), Step::SignGenesis);
    assert_eq!(joining(Stage::Signed, Role::Unenrolled).step(), Step::Enroll(vec![0, 1, 2, 3]));
    let mut observed = joining(Stage::Signed, Role::Learner);
    observed.pod(0).report.as_mut().unwrap().caught_up = false;
    assert_eq!(observed.step(), Step::Advance(Stage::Announced));
    observed.pod(1).report.as_mut().unwrap().caught_up = false;
    assert_eq!(observed.reason(), "CatchingUp");

    let mut observed = joining(Stage::Announced, Role::Learner);
    assert_eq!(observed.step(), Step::AddCluster);
    observed.peer.as_mut().unwrap().seats.push(cluster_entry(1, "eu", 4));
    assert_eq!(observed.step(), Step::Advance(Stage::Joined));
}

#[test]
fn a_name_that_the_network_has_is_refused() {
    let observed = Observed { peer: Ok(directory(vec![cluster_entry(9, "eu", 4)])), ..new() };
    assert_eq!(observed.reason(), "NameTaken");
}

#[test]
fn a_deleted_cluster_serves_until_it_leaves_the_directory() {
    let mut observed = Observed { deleting: true, ..idle(4) };
    assert_eq!(observed.step(), Step::RemoveCluster);
    observed.set_roles(Role::Leaving);
    observed.certified = Err("no member".into());
    assert_eq!(observed.reason(), "CannotLeave");
    observed.peer = Ok(directory(vec![
        cluster_entry(2, "us", 4),
        ClusterEntry { last: Some(Round(9)), ..cluster_entry(1, "eu", 4) },
    ]));
    assert!(matches!(observed.step(), Step::Wait(_)));
    observed.peer = Ok(directory(vec![cluster_entry(2, "us", 4)]));
    assert_eq!(observed.step(), Step::Teardown(Retain::Nothing));
    assert_eq!(Observed { founds: true, ..observed }.step(), Step::Teardown(Retain::Identity));
}

#[test]
fn a_cluster_learns_of_a_new_peer_before_it_leaves() {
    let mut observed = Observed { deleting: true, ..idle(4) };
    observed.identity.as_mut().unwrap().peers.clear();
    assert!(matches!(observed.step(), Step::RecordPeers(peers) if peers.contains_key("us")));
}

#[test]
fn the_last_cluster_keeps_its_volumes_and_waits_for_those_that_leave() {
    let mut observed = Observed { deleting: true, ..idle(4) };
    observed.certified().directory.seats[0].last = Some(Round(9));
    observed.record_peers();
    assert_eq!(observed.reason(), "LastCluster");
    observed.certified().directory.seats.remove(0);
    assert_eq!(observed.step(), Step::Teardown(Retain::Volumes));
}

#[test]
fn a_cluster_that_may_be_added_cannot_just_disappear() {
    let deleted = |stage| Observed { deleting: true, ..joining(stage, Role::Learner) }.step();
    assert_eq!(deleted(Stage::Signed), Step::Teardown(Retain::Nothing));
    assert_eq!(deleted(Stage::Announced), Step::AddCluster);
}

#[test]
fn a_missing_authority_key_destroys_nothing() {
    let obstacle = Some(Reason::new("SecretMissing", ""));
    let observed = Observed { desired: 4, obstacle, certified: Err("no key".into()), ..idle(7) };
    assert_eq!((observed.reason(), plan(&observed).size), ("SecretMissing", 7));
    assert_eq!(Observed { deleting: true, ..observed }.reason(), "CannotLeave");
}
