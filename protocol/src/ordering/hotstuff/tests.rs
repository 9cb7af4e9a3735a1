//! One test for each rule of Basic HotStuff.

use crate::Phase::{Commit, PreCommit, Prepare};
use crate::ordering::To;
use crate::ordering::engine::driver::{Driver, SILENT, Sent};
use crate::wire::{BftSmart, Consensus, HotStuff, Prepared};
use crate::{Batch, Certificate, Engine, Invalid, Phase};

/// Leads none of the views that these tests enter.
const FOLLOWER: u8 = 4;

fn member(seed: u8) -> (Driver, [Batch; 2]) {
    let driver = Driver::new(Engine::HotStuff, seed);
    let batches = driver.batches();
    (driver, batches)
}

fn to_all(message: HotStuff) -> Sent {
    vec![(To::All, Consensus::HotStuff(message))]
}

fn follower_votes(driver: &Driver, phases: &[Phase], batch: &Batch) -> Sent {
    let vote = |phase: &Phase| Consensus::HotStuff(HotStuff::Vote(driver.vote(FOLLOWER, *phase, batch)));
    phases.iter().map(|phase| (To::Leader, vote(phase))).collect()
}

fn prepare(driver: &mut Driver, batch: &Batch, justify: Option<Certificate>) -> Result<Sent, Invalid> {
    driver.deliver(driver.leader(), Consensus::HotStuff(HotStuff::Prepare(batch.clone(), justify)))
}

fn announce(driver: &mut Driver, phase: Phase, batch: &Batch) -> Result<Sent, Invalid> {
    driver.deliver(driver.leader(), Consensus::HotStuff(HotStuff::Quorum(driver.quorum(driver.view(), phase, batch))))
}

fn vote(driver: &mut Driver, from: u8, phase: Phase, batch: &Batch) -> Result<Sent, Invalid> {
    driver.deliver(from, Consensus::HotStuff(HotStuff::Vote(driver.vote(from, phase, batch))))
}

fn new_view(driver: &mut Driver, from: u8, prepared: Option<Prepared>) -> Result<Sent, Invalid> {
    driver.deliver(from, Consensus::HotStuff(HotStuff::NewView(prepared)))
}

fn prepared(driver: &Driver, view: u64, batch: &Batch) -> Option<Prepared> {
    Some(Prepared { certificate: driver.quorum(view, Prepare, batch), batch: batch.clone() })
}

/// A follower in view 5 that locked on the first batch in view 1.
fn locked_follower() -> (Driver, [Batch; 2]) {
    let (mut driver, batches) = member(FOLLOWER);
    driver.enter(1);
    prepare(&mut driver, &batches[0], None).unwrap();
    announce(&mut driver, PreCommit, &batches[0]).unwrap();
    driver.enter(5);
    (driver, batches)
}

#[test]
fn only_the_leader_proposes_and_only_once() {
    assert!(!member(FOLLOWER).0.wants_batch());
    let (mut leader, [a, _]) = member(1);
    assert!(leader.wants_batch());
    assert_eq!(leader.propose(&a), to_all(HotStuff::Prepare(a, None)));
    assert!(!leader.wants_batch());
}

#[test]
fn a_member_votes_for_only_the_first_proposal_of_a_view() {
    let (mut driver, [a, b]) = member(FOLLOWER);
    assert_eq!(prepare(&mut driver, &a, None), Ok(follower_votes(&driver, &[Prepare], &a)));
    assert_eq!(prepare(&mut driver, &b, None), SILENT);
    assert_eq!(driver.restart(), follower_votes(&driver, &[Prepare], &a));
}

#[test]
fn a_fresh_proposal_must_be_for_this_round_and_signed_by_its_clients() {
    let (mut driver, _) = member(FOLLOWER);
    let [other_round, unsigned] = driver.invalid_batches();
    assert!(matches!(prepare(&mut driver, &other_round, None), Err(Invalid::Rule(_))));
    assert_eq!(prepare(&mut driver, &unsigned, None), Err(Invalid::Signature));
}

#[test]
fn every_message_is_from_or_for_the_leader() {
    let (mut driver, [a, _]) = member(FOLLOWER);
    let (vote, quorum) = (driver.vote(2, Prepare, &a), driver.quorum(0, Prepare, &a));
    for message in [HotStuff::Prepare(a, None), HotStuff::Quorum(quorum), HotStuff::Vote(vote), HotStuff::NewView(None)]
    {
        assert!(matches!(driver.deliver(2, Consensus::HotStuff(message)), Err(Invalid::Rule(_))));
    }
}

#[test]
fn a_message_of_the_other_engine_is_refused() {
    let (mut driver, [a, _]) = member(FOLLOWER);
    assert!(matches!(driver.deliver(1, Consensus::BftSmart(BftSmart::Propose(a, vec![]))), Err(Invalid::Rule(_))));
}

#[test]
fn the_leader_announces_the_quorum_of_each_phase_once() {
    let (mut leader, [a, _]) = member(1);
    for phase in [Prepare, PreCommit, Commit] {
        assert_eq!([1, 2].map(|from| vote(&mut leader, from, phase, &a)), [SILENT, SILENT]);
        assert_eq!(vote(&mut leader, 3, phase, &a), Ok(to_all(HotStuff::Quorum(leader.quorum(0, phase, &a)))));
        assert_eq!(vote(&mut leader, 4, phase, &a), SILENT);
    }
}

#[test]
fn a_quorum_is_distinct_members_who_vote_for_the_same_batch() {
    let (mut leader, [a, b]) = member(1);
    for (from, batch) in [(1, &a), (2, &a), (2, &a), (9, &a), (3, &b), (3, &a)] {
        assert_eq!(vote(&mut leader, from, Prepare, batch), SILENT);
    }
    assert_ne!(vote(&mut leader, 4, Prepare, &a).unwrap(), []);
}

#[test]
fn a_vote_must_be_signed_by_its_sender_for_this_slot_and_a_hotstuff_phase() {
    let (mut leader, [a, _]) = member(1);
    let other_view = leader.signers.vote(2, leader.data(1, Prepare, &a));
    for vote in [leader.vote(3, Prepare, &a), other_view, leader.vote(2, Phase::Echo, &a)] {
        assert!(leader.deliver(2, Consensus::HotStuff(HotStuff::Vote(vote))).is_err(), "{vote:?}");
    }
}

#[test]
fn each_certificate_brings_the_next_vote_and_only_the_commit_certificate_decides() {
    let (mut driver, [a, _]) = member(FOLLOWER);
    prepare(&mut driver, &a, None).unwrap();
    for (certified, next) in [(Prepare, PreCommit), (PreCommit, Commit)] {
        assert_eq!(announce(&mut driver, certified, &a), Ok(follower_votes(&driver, &[next], &a)));
        assert_eq!(driver.decision(), None);
    }
    assert_eq!(announce(&mut driver, Commit, &a), SILENT);
    assert_eq!(driver.decision(), Some(driver.quorum(0, Commit, &a)));
}

#[test]
fn a_late_certificate_does_not_undo_the_decision() {
    let (mut driver, [a, _]) = member(FOLLOWER);
    assert_eq!([Commit, Prepare].map(|phase| announce(&mut driver, phase, &a)), [SILENT, SILENT]);
    assert_eq!(driver.decision(), Some(driver.quorum(0, Commit, &a)));
}

#[test]
fn a_certificate_must_be_a_quorum_of_this_view() {
    let (mut driver, [a, _]) = member(FOLLOWER);
    driver.enter(1);
    for certificate in [driver.signers.certificate(2, driver.data(1, Commit, &a)), driver.quorum(0, Commit, &a)] {
        assert!(driver.deliver(2, Consensus::HotStuff(HotStuff::Quorum(certificate))).is_err());
    }
    assert_eq!(driver.decision(), None);
}

#[test]
fn a_member_votes_past_the_first_phase_only_for_a_batch_that_it_holds() {
    let (mut driver, [a, b]) = member(FOLLOWER);
    assert_eq!(announce(&mut driver, PreCommit, &a), SILENT);
    assert_eq!(prepare(&mut driver, &a, None), Ok(follower_votes(&driver, &[Prepare, PreCommit, Commit], &a)));

    let (mut driver, _) = member(FOLLOWER);
    prepare(&mut driver, &b, None).unwrap();
    assert_eq!(announce(&mut driver, PreCommit, &a), SILENT);
}

#[test]
fn new_view_reports_the_prepared_batch_and_not_one_that_was_only_proposed() {
    let (mut driver, [a, b]) = member(FOLLOWER);
    let report = |prepared| vec![(To::Leader, Consensus::HotStuff(HotStuff::NewView(prepared)))];
    prepare(&mut driver, &b, None).unwrap();
    assert_eq!(driver.enter(1), report(None));
    prepare(&mut driver, &a, None).unwrap();
    announce(&mut driver, Prepare, &a).unwrap();
    assert_eq!(driver.enter(2), report(prepared(&driver, 1, &a)));
    prepare(&mut driver, &b, None).unwrap();
    // A commit certificate justifies no proposal, so it must not replace the prepare certificate.
    announce(&mut driver, Commit, &b).unwrap();
    assert_eq!(driver.enter(4), report(prepared(&driver, 1, &a)));
}

#[test]
fn a_new_leader_waits_for_new_view_from_a_quorum() {
    let (mut leader, _) = member(2);
    leader.enter(1);
    for from in [1, 2, 2, 3] {
        assert!(!leader.wants_batch());
        assert_eq!(new_view(&mut leader, from, None), SILENT);
    }
    assert!(leader.wants_batch());
}

#[test]
fn a_view_that_decided_the_round_before_needs_no_new_view() {
    let (mut leader, _) = member(2);
    assert_eq!(leader.enter_settled(1), []);
    assert!(leader.wants_batch());
}

#[test]
fn a_new_leader_proposes_the_highest_prepared_batch_once() {
    for order in [[0, 1], [1, 0]] {
        let (mut leader, batches) = member(3);
        leader.enter(2);
        for (from, view) in [1, 2].into_iter().zip(order) {
            let report = prepared(&leader, view, &batches[view as usize]);
            assert_eq!(new_view(&mut leader, from, report), SILENT);
        }
        let proposal = HotStuff::Prepare(batches[1].clone(), Some(leader.quorum(1, Prepare, &batches[1])));
        assert_eq!(new_view(&mut leader, 3, None), Ok(to_all(proposal)));
        assert_eq!(new_view(&mut leader, 4, None), SILENT);
        assert!(!leader.wants_batch());
    }
}

#[test]
fn a_justification_must_show_that_a_quorum_prepared_this_batch() {
    let ((mut leader, [a, b]), (mut follower, _)) = (member(2), member(FOLLOWER));
    leader.enter(1);
    follower.enter(1);
    for certificate in leader.invalid_prepare_certificates(&a).into_iter().chain([leader.quorum(0, Prepare, &b)]) {
        assert!(prepare(&mut follower, &a, Some(certificate.clone())).is_err(), "{certificate:?}");
        assert!(new_view(&mut leader, 1, Some(Prepared { certificate, batch: a.clone() })).is_err());
    }
}

#[test]
fn a_locked_member_votes_for_the_locked_batch() {
    let (mut driver, [locked, _]) = locked_follower();
    assert_eq!(prepare(&mut driver, &locked, None), Ok(follower_votes(&driver, &[Prepare], &locked)));
}

#[test]
fn a_locked_member_votes_for_another_batch_only_if_a_later_view_prepared_it() {
    let (mut driver, [_, other]) = locked_follower();
    let [earlier, same, later] = [0, 1, 2].map(|view| Some(driver.quorum(view, Prepare, &other)));
    for justify in [None, earlier, same] {
        assert_eq!(prepare(&mut driver, &other, justify), SILENT);
    }
    assert_eq!(prepare(&mut driver, &other, later), Ok(follower_votes(&driver, &[Prepare], &other)));
}

#[test]
fn a_restarted_member_repeats_its_votes() {
    let (mut driver, [a, _]) = member(FOLLOWER);
    prepare(&mut driver, &a, None).unwrap();
    announce(&mut driver, PreCommit, &a).unwrap();
    assert_eq!(driver.restart(), follower_votes(&driver, &[Prepare, PreCommit, Commit], &a));
}

#[test]
fn a_restarted_leader_repeats_its_proposal_with_the_justification() {
    let (mut leader, [a, _]) = member(2);
    leader.enter(1);
    let justify = Some(leader.quorum(0, Prepare, &a));
    prepare(&mut leader, &a, justify.clone()).unwrap();
    assert_eq!(leader.restart()[..1], to_all(HotStuff::Prepare(a, justify)));
    assert!(!leader.wants_batch());
}
