//! Founding, joining and deletion.

use super::*;
use crate::plan::{Reason, Remains};

fn new() -> Facts {
    let mut facts = Facts { record: None, had_network: false, home: Err("no member".into()), ..at_rest(4) };
    facts.cast(Role::Unenrolled);
    facts
}

fn joining(stage: Stage, role: Role) -> Facts {
    let record = at_rest(4).record.map(|record| Record { stage, ..record });
    let mut facts = Facts { record, peer: Ok(directory(vec![seat(2, "us", 4)])), ..new() };
    facts.cast(role);
    facts
}

#[test]
fn only_a_founder_founds_and_only_once_every_pod_answers() {
    assert_eq!(new().reason(), "PeerUnreachable");
    let mut facts = Facts { founds: true, ..new() };
    assert_eq!(facts.step(), Step::Found);
    facts.pod(3).report = None;
    assert_eq!(facts.reason(), "WaitingForPods");
}

#[test]
fn lost_volumes_never_found_a_second_network() {
    let mut facts = Facts { founds: true, home: Err("no member".into()), ..at_rest(4) };
    facts.pods = (0..4).map(|ordinal| (ordinal, pod(key(50 + ordinal), Role::Unenrolled))).collect();
    assert_eq!(facts.reason(), "VolumesLost");
    facts.record = None;
    assert_eq!(facts.reason(), "VolumesLost");
}

#[test]
fn a_lost_record_is_rebuilt_from_the_replicas() {
    assert_eq!(Facts { founds: true, record: None, ..at_rest(4) }.step(), Step::Adopt);
}

#[test]
fn a_cluster_is_announced_only_once_a_quorum_has_caught_up() {
    assert_eq!(Facts { record: None, ..joining(Stage::Chartered, Role::Unenrolled) }.step(), Step::Charter);
    assert_eq!(joining(Stage::Chartered, Role::Unenrolled).step(), Step::Enroll(vec![0, 1, 2, 3]));
    let mut facts = joining(Stage::Chartered, Role::Learner);
    facts.pod(0).report.as_mut().unwrap().caught_up = false;
    assert_eq!(facts.step(), Step::Advance(Stage::Announced));
    facts.pod(1).report.as_mut().unwrap().caught_up = false;
    assert_eq!(facts.reason(), "CatchingUp");

    let mut facts = joining(Stage::Announced, Role::Learner);
    assert_eq!(facts.step(), Step::AddCluster);
    facts.peer.as_mut().unwrap().seats.push(seat(1, "eu", 4));
    assert_eq!(facts.step(), Step::Advance(Stage::Seated));
}

#[test]
fn a_name_that_the_network_has_is_refused() {
    let facts = Facts { peer: Ok(directory(vec![seat(9, "eu", 4)])), ..new() };
    assert_eq!(facts.reason(), "NameTaken");
}

#[test]
fn a_deleted_cluster_serves_until_its_seat_is_gone() {
    let mut facts = Facts { deleting: true, ..at_rest(4) };
    assert_eq!(facts.step(), Step::RemoveCluster);
    facts.cast(Role::Leaving);
    facts.home = Err("no member".into());
    assert_eq!(facts.reason(), "CannotLeave");
    facts.peer = Ok(directory(vec![seat(2, "us", 4), ClusterEntry { last: Some(Round(9)), ..seat(1, "eu", 4) }]));
    assert!(matches!(facts.step(), Step::Wait(_)));
    facts.peer = Ok(directory(vec![seat(2, "us", 4)]));
    assert_eq!(facts.step(), Step::Dismantle(Remains::Nothing));
    assert_eq!(Facts { founds: true, ..facts }.step(), Step::Dismantle(Remains::Record));
}

#[test]
fn a_cluster_learns_of_a_new_peer_before_it_leaves() {
    let mut facts = Facts { deleting: true, ..at_rest(4) };
    facts.record.as_mut().unwrap().peers.clear();
    assert!(matches!(facts.step(), Step::NotePeers(peers) if peers.contains_key("us")));
}

#[test]
fn the_last_cluster_keeps_its_volumes_and_waits_for_those_that_leave() {
    let mut facts = Facts { deleting: true, ..at_rest(4) };
    facts.home().directory.seats[0].last = Some(Round(9));
    facts.note_peers();
    assert_eq!(facts.reason(), "LastCluster");
    facts.home().directory.seats.remove(0);
    assert_eq!(facts.step(), Step::Dismantle(Remains::Volumes));
}

#[test]
fn a_cluster_that_may_be_added_cannot_just_disappear() {
    let deleted = |stage| Facts { deleting: true, ..joining(stage, Role::Learner) }.step();
    assert_eq!(deleted(Stage::Chartered), Step::Dismantle(Remains::Nothing));
    assert_eq!(deleted(Stage::Announced), Step::AddCluster);
}

#[test]
fn a_missing_authority_key_destroys_nothing() {
    let obstacle = Some(Reason::new("SecretMissing", ""));
    let facts = Facts { desired: 4, obstacle, home: Err("no key".into()), ..at_rest(7) };
    assert_eq!((facts.reason(), plan(&facts).size), ("SecretMissing", 7));
    assert_eq!(Facts { deleting: true, ..facts }.reason(), "CannotLeave");
}
