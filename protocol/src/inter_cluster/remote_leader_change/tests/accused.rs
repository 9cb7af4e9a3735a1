//! The rules of the cluster that is complained about.

use super::*;
use crate::limits::MAX_BATCH_BYTES;
use crate::{Batch, Bundle, Payload};

#[test]
fn complaints_about_a_view_make_one_wish_and_do_not_change_the_view() {
    let mut replica = Replica::overdue();
    for _ in 0..2 {
        replica.relayed(against_small(1)).unwrap();
        assert_eq!(replica.view_and_wish(), (0, 1));
    }
}

#[test]
fn a_complaint_is_passed_on_once_in_half_a_timeout() {
    let mut replica = Replica::new(1, 0, &[]);
    let (complaint, relay) = (against_small(1), to(&[2, 3, 4], Message::Complaint(against_small(1))));
    assert_eq!(replica.deliver(11, Message::RemoteComplaint(complaint.clone())), Ok(vec![relay.clone()]));
    replica.wait(REMOTE_TIMEOUT / 2 - INSTANT);
    assert_eq!(replica.relayed(complaint.clone()), Ok(vec![]));
    replica.wait(INSTANT);
    assert_eq!(replica.relayed(complaint), Ok(vec![relay]));
}

#[test]
fn a_complaint_needs_a_quorum_of_the_accuser_and_must_name_this_cluster() {
    let (mut replica, large) = (Replica::overdue(), signers(LARGE));
    assert!(matches!(replica.relayed(complaint(&large, 4, FIRST, SMALL)), Err(Invalid::Certificate(_))));
    assert!(matches!(replica.relayed(complaint(&large, 5, FIRST, ClusterId(3))), Err(Invalid::Rule(_))));
    assert_eq!(replica.relayed(complaint(&signers(SMALL), 3, FIRST, SMALL)), Ok(vec![]));
    assert_eq!((replica.view_and_wish(), replica.complaints.receiver.demanded()), ((0, 0), Round(0)));
}

#[test]
fn the_leader_has_a_full_timeout_to_send_a_certified_round() {
    let mut replica = Replica::waiting(1);
    replica.wait(LEADER_TIMEOUT - INSTANT);
    replica.relayed(against_small(1)).unwrap();
    assert_eq!(replica.view_and_wish(), (0, 0));
}

#[test]
fn a_complaint_counts_only_against_the_view_that_certified_its_round() {
    let mut replica = Replica::new(1, 1, &[batch(SMALL, 1)]);
    replica.wait(LEADER_TIMEOUT);
    replica.relayed(against_small(1)).unwrap();
    assert_eq!(replica.view_and_wish(), (1, 1));
}

#[test]
fn a_complaint_about_an_uncertified_round_only_makes_that_round_due() {
    let mut replica = Replica::overdue();
    replica.relayed(against_small(2)).unwrap();
    assert_eq!((replica.view_and_wish(), replica.complaints.receiver.demanded()), ((0, 0), Round(2)));
}

#[test]
fn a_complaint_counts_after_the_accused_has_executed_its_round() {
    let mut replica = Replica::overdue();
    replica.accept(&batch(LARGE, 1));
    replica.state.execute(&replica.cx).unwrap().unwrap();
    replica.relayed(against_small(1)).unwrap();
    assert_eq!(replica.view_and_wish(), (0, 1));
}

#[test]
fn a_complaint_lapses_when_the_accuser_certifies_a_window_past_its_round() {
    for (tip, wish) in [(2, 1), (3, 0)] {
        let mut replica = Replica::overdue();
        (1..=tip).for_each(|round| replica.accept(&batch(LARGE, round)));
        replica.relayed(against_small(1)).unwrap();
        assert_eq!(replica.view_and_wish(), (0, wish));
    }
}

#[test]
fn heartbeats_from_a_weak_quorum_of_the_accuser_withdraw_a_complaint() {
    for (holders, wish) in [(11..=12, 1), (11..=13, 0)] {
        let mut replica = Replica::overdue();
        let holds = Heartbeat { cluster: LARGE, ..heartbeat(&replica.state, &replica.voter) };
        for seed in holders {
            replica.peers.record(replica.cx.now, replica.state.recent(), public(seed), holds.clone());
        }
        replica.relayed(against_small(1)).unwrap();
        assert_eq!(replica.view_and_wish(), (0, wish));
    }
}

#[test]
fn only_a_member_of_the_accuser_gets_the_batches_and_at_most_a_window_of_them() {
    let batches = [1, 2, 3].map(|round| batch(SMALL, round));
    for (from, count) in [(11, 2), (99, 0)] {
        let mut sent = Replica::new(1, 0, &batches).deliver(from, Message::RemoteComplaint(against_small(1))).unwrap();
        sent.retain(|(_, message)| matches!(message, Message::Inter(_)));
        let expected: Sent = batches[..count].iter().map(|it| to(&[from], Message::Inter(it.clone()))).collect();
        assert_eq!(sent, expected);
    }
}

#[test]
fn resending_stops_at_the_size_of_a_full_batch() {
    let small = signers(SMALL);
    let payload = |bytes| Payload::Operations(vec![vec![0; bytes].into()]);
    let bundle = |bytes| Bundle::sign(&small.network, &fixtures::key(99), 0, FIRST, &payload(bytes));
    let bundles = vec![bundle(MAX_BATCH_BYTES / 8 - bundle(0).size()); 8];
    let full = small.certify(Batch { bundles, ..small.batch(FIRST, 0) }, None);
    let mut replica = Replica::new(1, 0, &[full, batch(SMALL, 2)]);
    let sent = replica.deliver(11, Message::RemoteComplaint(against_small(1))).unwrap();
    assert_eq!(sent.iter().filter(|(_, message)| matches!(message, Message::Inter(_))).count(), 1);
}

#[test]
fn a_leader_answers_for_two_windows_of_rounds_before_the_newest() {
    for (newest, wish) in [(5, 1), (6, 0)] {
        let batches: Vec<_> = (1..=newest).map(|round| batch(SMALL, round)).collect();
        let mut replica = Replica::new(1, 0, &batches);
        replica.wait(LEADER_TIMEOUT);
        replica.relayed(against_small(1)).unwrap();
        assert_eq!(replica.view_and_wish(), (0, wish));
    }
}

#[test]
fn a_complaint_from_an_unknown_epoch_counts_only_with_a_proof_of_that_epoch() {
    let mut large = signers(LARGE);
    let proof = large.certified(FIRST, Some(17)).seal;
    large.members = large.members.follow(&large.network, &proof).unwrap();
    let mut short = proof.clone();
    short.commit.signatures.pop();
    for (changes, wish) in [(vec![], 0), (vec![short], 0), (vec![proof], 1)] {
        let mut replica = Replica::overdue();
        replica.relayed(ComplaintCertificate { changes, ..complaint(&large, 4, FIRST, SMALL) }).unwrap();
        assert_eq!(replica.view_and_wish(), (0, wish));
    }
}

#[test]
fn a_complaint_from_an_epoch_that_has_ended_is_ignored() {
    let mut replica = Replica::overdue();
    replica.accept(&signers(LARGE).certified(FIRST, Some(17)));
    assert_eq!(replica.relayed(against_small(1)), Ok(vec![]));
    assert_eq!(replica.view_and_wish(), (0, 0));
}

#[test]
fn a_complaint_carries_a_bounded_number_of_epoch_changes() {
    let changes = vec![batch(LARGE, 1).seal; MAX_CHANGES as usize + 1];
    let result = Replica::overdue().relayed(ComplaintCertificate { changes, ..against_small(1) });
    assert!(matches!(result, Err(Invalid::TooLarge { .. })));
}
