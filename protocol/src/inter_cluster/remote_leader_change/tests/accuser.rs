//! The rules of the cluster that waits for a batch.

use super::*;

fn remote_complaint() -> Message {
    Message::RemoteComplaint(complaint(&signers(SMALL), 3, FIRST, LARGE))
}

#[test]
fn each_timeout_for_a_missing_batch_brings_a_local_complaint() {
    let mut replica = Replica::waiting(1);
    for _ in 0..2 {
        assert_eq!(replica.wait(REMOTE_TIMEOUT - INSTANT), []);
        assert_eq!(replica.wait(INSTANT), [to(&[2, 3, 4], local_complaint(1))]);
    }
}

#[test]
fn the_timer_starts_when_the_own_batch_is_certified() {
    let mut replica = Replica::new(1, 0, &[]);
    assert_eq!(replica.wait(10 * REMOTE_TIMEOUT), []);
    replica.accept(&batch(SMALL, 1));
    assert_eq!(replica.wait(Duration::ZERO), []);
    assert_eq!(replica.wait(REMOTE_TIMEOUT), [to(&[2, 3, 4], local_complaint(1))]);
}

#[test]
fn the_timer_restarts_for_each_round() {
    let mut replica = Replica::new(1, 0, &[batch(SMALL, 1), batch(SMALL, 2), batch(LARGE, 1)]);
    replica.wait(REMOTE_TIMEOUT - INSTANT);
    replica.state.execute(&replica.cx).unwrap().unwrap();
    assert_eq!(replica.wait(INSTANT), []);
    assert_eq!(replica.wait(REMOTE_TIMEOUT).len(), 1);
}

#[test]
fn a_cluster_whose_batch_is_here_is_not_accused() {
    assert_eq!(Replica::new(1, 0, &[batch(SMALL, 1), batch(LARGE, 1)]).wait(REMOTE_TIMEOUT), []);
}

#[test]
fn a_member_joins_local_complaints_from_a_weak_quorum_once() {
    let mut replica = Replica::waiting(4);
    assert_eq!(replica.local_complaints(&[1, 1, 11]), []);
    assert_eq!(replica.local_complaints(&[2, 3]), [to(&[1, 2, 3], local_complaint(4))]);
}

#[test]
fn a_local_complaint_counts_only_if_its_sender_signed_it_for_the_awaited_round() {
    let (mut replica, small) = (Replica::waiting(4), signers(SMALL));
    assert_eq!(replica.deliver(1, local_complaint(2)), Err(Invalid::Signature));
    for from in [1, 2, 3] {
        let vote = small.vote(from, vote_data(&small.members, FIRST.next(), LARGE));
        assert_eq!(replica.deliver(from, Message::LocalComplaint(LARGE, vote)), Ok(vec![]));
    }
}

#[test]
fn a_member_that_holds_the_batch_answers_a_local_complaint_with_the_batch() {
    let mut replica = Replica::new(1, 0, &[batch(LARGE, 1)]);
    assert_eq!(replica.local_complaints(&[2]), [to(&[2], Message::Local(batch(LARGE, 1)))]);
}

#[test]
fn a_quorum_of_local_complaints_goes_once_to_a_weak_quorum_of_the_accused() {
    let mut replica = Replica::waiting(1);
    replica.wait(REMOTE_TIMEOUT);
    assert_eq!(replica.local_complaints(&[2]), []);
    assert_eq!(replica.local_complaints(&[3, 4]), [to(&[14, 15, 16], remote_complaint())]);
}

#[test]
fn only_a_weak_quorum_sends_the_first_remote_complaint() {
    for (seed, others, messages) in [(2, [1, 3], 1), (3, [1, 2], 0)] {
        let mut replica = Replica::waiting(seed);
        replica.wait(REMOTE_TIMEOUT);
        assert_eq!(replica.local_complaints(&others).len(), messages);
    }
}

#[test]
fn after_a_second_timeout_every_member_sends_and_to_other_receivers() {
    let mut replica = Replica::waiting(3);
    replica.wait(REMOTE_TIMEOUT);
    replica.local_complaints(&[1, 2]);
    let expected = [to(&[1, 2, 4], local_complaint(3)), to(&[17, 11, 12], remote_complaint())];
    assert_eq!(replica.wait(REMOTE_TIMEOUT), expected);
}

#[test]
fn a_member_withdraws_its_complaint_once_when_the_batch_arrives() {
    let mut replica = Replica::waiting(1);
    replica.wait(REMOTE_TIMEOUT);
    replica.accept(&batch(LARGE, 1));
    let withdrawal = Message::Beacon(heartbeat(&replica.state, &replica.voter));
    assert_eq!(replica.wait(INSTANT), [to(&[11, 12, 13, 14, 15, 16, 17], withdrawal)]);
    assert_eq!(replica.wait(INSTANT), []);
}

#[test]
fn a_remote_complaint_carries_the_latest_epoch_changes() {
    let mut large = signers(LARGE);
    let change = large.certified(FIRST, Some(17));
    large.members = large.members.follow(&large.network, &change.seal).unwrap();
    let mut replica = Replica::new(11, 0, std::slice::from_ref(&change));
    replica.wait(REMOTE_TIMEOUT);
    let vote = |from| Message::LocalComplaint(SMALL, large.vote(from, vote_data(&large.members, FIRST, SMALL)));
    let sent = [12, 13, 14].map(|from| replica.deliver(from, vote(from)).unwrap()).concat();
    let expected = ComplaintCertificate { changes: vec![change.seal], ..complaint(&large, 4, FIRST, SMALL) };
    assert_eq!(sent, [to(&[3, 4], Message::RemoteComplaint(expected))]);
}
