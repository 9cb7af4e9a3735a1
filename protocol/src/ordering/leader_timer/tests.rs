//! One test for each rule of the timers behind a view change. Times are in milliseconds, and `f` is 1.

use std::time::Duration;

use super::{LeaderTimer, PendingWork, TimerActions};
use crate::{BundleId, Config, Digest, Round, Time};

const TIMEOUT: u64 = 1000;

fn at(millis: u64) -> Time {
    Time(Duration::from_millis(millis))
}

fn poll(timer: &mut LeaderTimer, now: u64, work: &PendingWork) -> TimerActions {
    timer.poll(&Config { leader_timeout: Duration::from_millis(TIMEOUT), ..Config::default() }, at(now), 2, work)
}

fn idle(round: u64) -> PendingWork {
    PendingWork { round: Round(round), due: false, batches: Round(round), watched: [None; 2], requests_since: None }
}

fn due(round: u64) -> PendingWork {
    PendingWork { due: true, ..idle(round) }
}

fn bundle(tag: u8) -> Option<BundleId> {
    Some(BundleId { expiry: Round(100), id: Digest([tag; 32]) })
}

/// A bundle, a notice and a change request, each waiting alone.
fn left_out(round: u64) -> [PendingWork; 3] {
    [
        PendingWork { watched: [bundle(1), None], ..idle(round) },
        PendingWork { watched: [None, bundle(1)], ..idle(round) },
        PendingWork { requests_since: Some(at(0)), ..idle(round) },
    ]
}

fn after_failed_views(count: u64) -> LeaderTimer {
    let mut timer = LeaderTimer::default();
    (0..count).for_each(|_| timer.on_new_leader(true));
    timer
}

/// How long `round` may stall from `start` on, to the nearest 100 ms.
fn timeout_of(timer: &mut LeaderTimer, start: u64, round: u64) -> Option<u64> {
    (0..100 * TIMEOUT).step_by(100).find(|waited| poll(timer, start + waited, &due(round)).complain)
}

#[test]
fn a_round_that_is_due_and_stalls_for_a_timeout_brings_a_complaint() {
    assert_eq!(timeout_of(&mut LeaderTimer::default(), 0, 1), Some(TIMEOUT));
}

#[test]
fn idle_time_is_not_held_against_the_leader() {
    let mut timer = LeaderTimer::default();
    assert_eq!([0, 10 * TIMEOUT].map(|now| poll(&mut timer, now, &idle(1)).complain), [false, false]);
    assert_eq!(timeout_of(&mut timer, 10 * TIMEOUT, 1), Some(TIMEOUT));
}

#[test]
fn a_stalled_slot_is_repeated_after_half_a_timeout() {
    let mut timer = LeaderTimer::default();
    let repeats = [0, TIMEOUT / 2 - 1, TIMEOUT / 2].map(|now| poll(&mut timer, now, &due(1)).repeat);
    assert_eq!(repeats, [false, false, true]);
}

#[test]
fn each_round_gets_a_full_timeout() {
    let mut timer = LeaderTimer::default();
    poll(&mut timer, 0, &due(1));
    assert_eq!(timeout_of(&mut timer, 900, 2), Some(TIMEOUT));
}

#[test]
fn a_new_leader_gets_a_full_timeout_for_everything() {
    let mut timer = LeaderTimer::default();
    let work = |round| PendingWork { watched: [bundle(1), bundle(2)], requests_since: Some(at(0)), ..due(round) };
    poll(&mut timer, 0, &work(1));
    assert!(poll(&mut timer, 3 * TIMEOUT, &work(9)).complain);
    timer.on_new_leader(true);
    assert!(!poll(&mut timer, 4 * TIMEOUT, &work(9)).complain);
}

#[test]
fn the_timeout_doubles_after_each_weak_quorum_of_failed_views_up_to_32_times() {
    for (failures, factor) in [(1, 1), (2, 2), (3, 2), (4, 4), (10, 32), (200, 32)] {
        assert_eq!(timeout_of(&mut after_failed_views(failures), 0, 1), Some(factor * TIMEOUT), "{failures}");
    }
}

#[test]
fn a_new_epoch_is_no_failed_view() {
    let mut timer = after_failed_views(1);
    timer.on_new_leader(false);
    assert_eq!(timeout_of(&mut timer, 0, 1), Some(TIMEOUT));
}

#[test]
fn a_grown_timeout_shrinks_only_after_eight_rounds_in_a_row_that_took_at_most_a_quarter_of_it() {
    for (fifth, rounds, factor) in [(TIMEOUT, 8, 2), (TIMEOUT, 7, 4), (TIMEOUT + 1, 12, 4), (TIMEOUT + 1, 13, 2)] {
        let (mut timer, mut now) = (after_failed_views(4), 0);
        for round in 1..=rounds {
            poll(&mut timer, now, &due(round));
            now += if round == 5 { fifth } else { TIMEOUT };
            timer.on_decision(at(now));
        }
        assert_eq!(timeout_of(&mut timer, now, rounds + 1), Some(factor * TIMEOUT), "{rounds} rounds");
    }
}

#[test]
fn a_timeout_that_grows_again_takes_twice_as_many_rounds_to_shrink() {
    let mut timer = LeaderTimer::default();
    for expected in [8, 16, 32] {
        (0..2).for_each(|_| timer.on_new_leader(true));
        let mut rounds = 0;
        while timeout_of(&mut timer, 0, 2 * rounds + 1) > Some(TIMEOUT) {
            poll(&mut timer, 0, &due(2 * rounds + 2));
            timer.on_decision(at(1));
            rounds += 1;
        }
        assert_eq!(rounds, expected);
        timer.on_decision(at(1));
    }
}

#[test]
fn work_that_is_left_out_is_shown_to_all_members_after_a_quarter_of_a_timeout() {
    for work in left_out(1) {
        let mut timer = LeaderTimer::default();
        let spreads = [0, TIMEOUT / 4 - 1, TIMEOUT / 4].map(|now| poll(&mut timer, now, &work).spread);
        assert_eq!(spreads, [false, false, true]);
    }
}

#[test]
fn work_that_is_left_out_for_both_three_timeouts_and_eight_rounds_brings_a_complaint() {
    for (now, rounds, expected) in [(3 * TIMEOUT, 8, true), (3 * TIMEOUT - 1, 99, false), (99 * TIMEOUT, 7, false)] {
        for (first, later) in left_out(1).iter().zip(&left_out(1 + rounds)) {
            let mut timer = LeaderTimer::default();
            poll(&mut timer, 0, first);
            timer.on_decision(at(1));
            assert_eq!(poll(&mut timer, now, later).complain, expected, "{now} ms, {rounds} rounds");
        }
    }
}

#[test]
fn ordering_a_bundle_restarts_only_the_timer_of_bundles() {
    for (notice, expected) in [(None, false), (bundle(9), true)] {
        let mut timer = LeaderTimer::default();
        poll(&mut timer, 0, &PendingWork { watched: [bundle(1), notice], ..idle(1) });
        let later = PendingWork { watched: [bundle(2), notice], ..idle(9) };
        assert_eq!(poll(&mut timer, 3 * TIMEOUT, &later).complain, expected);
    }
}
