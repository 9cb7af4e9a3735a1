//! One test for each rule of BFT-SMaRt.

use crate::ordering::To;
use crate::ordering::engine::driver::{Driver, SILENT, Sent};
use crate::testing::fixtures::key;
use crate::wire::{BftSmart, Consensus, HotStuff, StopData};
use crate::{Batch, Certificate, Engine, Invalid, Phase};

const WRITE: Phase = Phase::Prepare;
const ACCEPT: Phase = Phase::Commit;
/// Leads none of the views that these tests enter.
const FOLLOWER: u8 = 4;

fn member(seed: u8, view: u64) -> (Driver, [Batch; 2]) {
    let mut driver = Driver::new(Engine::BftSmart, seed);
    driver.enter(view);
    let batches = driver.batches();
    (driver, batches)
}

fn to_all(message: BftSmart) -> Sent {
    vec![(To::All, Consensus::BftSmart(message))]
}

fn follower_votes(driver: &Driver, phases: &[Phase], batch: &Batch) -> Sent {
    phases.iter().flat_map(|phase| to_all(BftSmart::Vote(driver.vote(FOLLOWER, *phase, batch)))).collect()
}

fn propose(driver: &mut Driver, batch: &Batch, sync: &[StopData]) -> Result<Sent, Invalid> {
    driver.deliver(driver.leader(), Consensus::BftSmart(BftSmart::Propose(batch.clone(), sync.into())))
}

/// Delivers a vote of each of `signers`, and returns all that the member sent.
fn votes(driver: &mut Driver, signers: &[u8], phase: Phase, batch: &Batch) -> Sent {
    let deliver = |from: &u8| {
        driver.deliver(*from, Consensus::BftSmart(BftSmart::Vote(driver.vote(*from, phase, batch)))).unwrap()
    };
    signers.iter().flat_map(deliver).collect()
}

fn stop_data(driver: &Driver, signer: u8, written: Option<Certificate>) -> StopData {
    StopData::sign(&driver.signers.network, &key(signer), driver.slot(driver.view()), written)
}

fn written(driver: &Driver, signer: u8, view: u64, batch: &Batch) -> StopData {
    stop_data(driver, signer, Some(driver.quorum(view, WRITE, batch)))
}

fn stop_message(stop: &StopData, batch: Option<&Batch>) -> Consensus {
    Consensus::BftSmart(BftSmart::StopData(Box::new(stop.clone()), batch.cloned()))
}

fn empty_sync(driver: &Driver, signers: &[u8]) -> Vec<StopData> {
    signers.iter().map(|signer| stop_data(driver, *signer, None)).collect()
}

#[test]
fn only_the_leader_proposes_and_only_once() {
    let ((mut leader, [a, _]), (mut follower, _)) = (member(1, 0), member(FOLLOWER, 0));
    assert!(leader.wants_batch() && !follower.wants_batch());
    let proposal = BftSmart::Propose(a.clone(), Vec::new());
    assert_eq!(leader.propose(&a), to_all(proposal.clone()));
    assert!(!leader.wants_batch());
    assert!(matches!(follower.deliver(2, Consensus::BftSmart(proposal)), Err(Invalid::Rule(_))));
}

#[test]
fn a_member_writes_only_the_first_proposal_of_a_view() {
    let (mut driver, [a, b]) = member(FOLLOWER, 0);
    assert_eq!(propose(&mut driver, &a, &[]), Ok(follower_votes(&driver, &[WRITE], &a)));
    assert_eq!(propose(&mut driver, &b, &[]), SILENT);
    assert_eq!(driver.restart(), follower_votes(&driver, &[WRITE], &a));
}

#[test]
fn a_fresh_proposal_must_be_for_this_round_and_signed_by_its_clients() {
    let (mut driver, _) = member(FOLLOWER, 0);
    let [other_round, unsigned] = driver.invalid_batches();
    assert!(matches!(propose(&mut driver, &other_round, &[]), Err(Invalid::Rule(_))));
    assert_eq!(propose(&mut driver, &unsigned, &[]), Err(Invalid::Signature));
}

#[test]
fn a_message_of_the_other_engine_is_refused() {
    let (mut driver, [a, _]) = member(FOLLOWER, 0);
    assert!(matches!(driver.deliver(1, Consensus::HotStuff(HotStuff::Prepare(a, None))), Err(Invalid::Rule(_))));
}

#[test]
fn accept_follows_writes_from_a_quorum_of_distinct_members() {
    let (mut driver, [a, _]) = member(FOLLOWER, 0);
    propose(&mut driver, &a, &[]).unwrap();
    assert_eq!(votes(&mut driver, &[1, 2, 2, 9], WRITE, &a), []);
    assert_eq!(votes(&mut driver, &[3, 4], WRITE, &a), follower_votes(&driver, &[ACCEPT], &a));
    assert_eq!(driver.decision(), None);
}

#[test]
fn a_member_accepts_only_a_batch_that_it_holds() {
    let (mut driver, [a, b]) = member(FOLLOWER, 0);
    assert_eq!(votes(&mut driver, &[1, 2, 3], WRITE, &a), []);
    assert_eq!(propose(&mut driver, &a, &[]), Ok(follower_votes(&driver, &[WRITE, ACCEPT], &a)));

    let (mut driver, _) = member(FOLLOWER, 0);
    propose(&mut driver, &b, &[]).unwrap();
    assert_eq!(votes(&mut driver, &[1, 2, 3], WRITE, &a), []);
}

#[test]
fn a_quorum_of_accepts_for_one_batch_decides() {
    let (mut driver, [a, b]) = member(FOLLOWER, 0);
    votes(&mut driver, &[1, 2], ACCEPT, &a);
    votes(&mut driver, &[4], ACCEPT, &b);
    assert_eq!(driver.decision(), None);
    votes(&mut driver, &[3], ACCEPT, &a);
    assert_eq!(driver.decision(), Some(driver.quorum(0, ACCEPT, &a)));
}

#[test]
fn a_vote_must_be_a_write_or_accept_that_its_sender_signed_for_this_slot() {
    let (mut driver, [a, _]) = member(FOLLOWER, 0);
    let other_view = driver.signers.vote(2, driver.data(1, WRITE, &a));
    for vote in [driver.vote(3, WRITE, &a), other_view, driver.vote(2, Phase::PreCommit, &a)] {
        assert!(driver.deliver(2, Consensus::BftSmart(BftSmart::Vote(vote))).is_err(), "{vote:?}");
    }
}

#[test]
fn stopdata_reports_the_latest_write_certificate_with_its_batch() {
    let (mut driver, batches) = member(FOLLOWER, 0);
    propose(&mut driver, &batches[0], &[]).unwrap();
    assert_eq!(driver.enter(4), [(To::Leader, stop_message(&stop_data(&driver, FOLLOWER, None), None))]);
    for (view, batch) in [4, 5].into_iter().zip(&batches) {
        let sync = empty_sync(&driver, &[1, 2, 3]);
        propose(&mut driver, batch, &sync).unwrap();
        votes(&mut driver, &[1, 2, 3], WRITE, batch);
        let sent = driver.enter(view + 1);
        assert_eq!(sent, [(To::Leader, stop_message(&written(&driver, FOLLOWER, view, batch), Some(batch)))]);
    }
}

#[test]
fn a_new_leader_waits_for_stopdata_from_a_quorum_and_sends_it_as_sync() {
    let (mut leader, [a, _]) = member(2, 1);
    for from in [1, 2, 2, 3] {
        assert!(!leader.wants_batch());
        assert_eq!(leader.deliver(from, stop_message(&stop_data(&leader, from, None), None)), SILENT);
    }
    assert!(leader.wants_batch());
    assert_eq!(leader.propose(&a), to_all(BftSmart::Propose(a, empty_sync(&leader, &[1, 2, 3]))));
}

#[test]
fn a_new_leader_proposes_the_batch_of_the_highest_write_certificate() {
    for [first, second] in [[0, 1], [1, 0]] {
        let (mut leader, batches) = member(3, 2);
        let report = |signer: u8, view: usize| written(&leader, signer, view as u64, &batches[view]);
        let sync = vec![report(1, first), report(2, second), stop_data(&leader, 3, None)];
        assert_eq!(leader.deliver(1, stop_message(&sync[0], Some(&batches[first]))), SILENT);
        assert_eq!(leader.deliver(2, stop_message(&sync[1], Some(&batches[second]))), SILENT);
        let sent = leader.deliver(3, stop_message(&sync[2], None));
        assert_eq!(sent, Ok(to_all(BftSmart::Propose(batches[1].clone(), sync))));
        // Members repeat their STOPDATA if the slot takes long. That must not free the leader again.
        for from in [3, 4, 1] {
            assert_eq!(leader.deliver(from, stop_message(&stop_data(&leader, from, None), None)), SILENT);
        }
        assert!(!leader.wants_batch());
    }
}

#[test]
fn stopdata_goes_from_its_signer_to_the_leader_with_the_certified_batch() {
    let ((mut leader, [a, b]), (mut follower, _)) = (member(2, 1), member(FOLLOWER, 1));
    let stop = written(&leader, 1, 0, &a);
    assert!(follower.deliver(1, stop_message(&stop, Some(&a))).is_err());
    for (from, batch) in [(3, Some(&a)), (1, Some(&b)), (1, None)] {
        assert!(matches!(leader.deliver(from, stop_message(&stop, batch)), Err(Invalid::Rule(_))));
    }
    assert_eq!(leader.deliver(1, stop_message(&stop, Some(&a))), SILENT);
}

#[test]
fn stopdata_must_be_signed_for_this_slot_and_carry_a_valid_certificate() {
    let ((mut leader, [a, _]), (mut follower, _)) = (member(2, 1), member(FOLLOWER, 1));
    let stale = StopData::sign(&leader.signers.network, &key(1), leader.slot(0), None);
    let stripped = StopData { written: None, ..written(&leader, 1, 0, &a) };
    let uncertified = leader.invalid_prepare_certificates(&a).map(|it| stop_data(&leader, 1, Some(it)));
    for stop in [stale, stripped].into_iter().chain(uncertified) {
        assert!(leader.deliver(1, stop_message(&stop, stop.written.as_ref().map(|_| &a))).is_err(), "{stop:?}");
        let sync = [vec![stop], empty_sync(&follower, &[2, 3])].concat();
        assert!(propose(&mut follower, &a, &sync).is_err(), "{sync:?}");
    }
}

#[test]
fn a_proposal_needs_sync_unless_its_view_decided_the_round_before() {
    let (mut driver, [a, _]) = member(FOLLOWER, 1);
    assert_eq!(propose(&mut driver, &a, &[]), SILENT);
    assert_eq!(driver.enter_settled(1), []);
    assert_eq!(propose(&mut driver, &a, &[]), Ok(follower_votes(&driver, &[WRITE], &a)));
}

#[test]
fn sync_must_come_from_a_quorum_of_distinct_members() {
    let (mut driver, [a, _]) = member(FOLLOWER, 1);
    for signers in [&[1, 2][..], &[1, 2, 2], &[1, 2, 9]] {
        let sync = empty_sync(&driver, signers);
        assert!(matches!(propose(&mut driver, &a, &sync), Err(Invalid::Certificate(_))), "{signers:?}");
    }
}

#[test]
fn a_proposal_must_be_the_batch_that_sync_binds() {
    let (mut driver, [a, b]) = member(FOLLOWER, 2);
    let sync = [stop_data(&driver, 1, None), written(&driver, 2, 1, &b), written(&driver, 3, 0, &a)];
    assert!(matches!(propose(&mut driver, &a, &sync), Err(Invalid::Rule(_))));
    assert_eq!(propose(&mut driver, &b, &sync), Ok(follower_votes(&driver, &[WRITE], &b)));
}

#[test]
fn a_restarted_member_repeats_its_votes() {
    let (mut driver, [a, _]) = member(FOLLOWER, 0);
    propose(&mut driver, &a, &[]).unwrap();
    votes(&mut driver, &[1, 2, 3], WRITE, &a);
    assert_eq!(driver.restart(), follower_votes(&driver, &[WRITE, ACCEPT], &a));
}

#[test]
fn a_restarted_leader_repeats_its_proposal() {
    let (mut leader, [a, _]) = member(1, 0);
    propose(&mut leader, &a, &[]).unwrap();
    assert_eq!(leader.restart()[..1], to_all(BftSmart::Propose(a, Vec::new())));
    assert!(!leader.wants_batch());
}
