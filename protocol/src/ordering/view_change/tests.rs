//! One test for each rule of the view change (Algorithm 9), as member 1 sees it.

use super::ViewChange;
use crate::testing::signers::{membership, public};
use crate::{ClusterId, LeaderChange, View};

const CURRENT: View = View(2);

/// Counts each `(member, wish)` in a cluster of `size`. Returns this member's wish, and the view to enter.
fn count(change: &mut ViewChange, size: u8, wishes: &[(u8, u64)]) -> (u64, Option<u64>) {
    wishes.iter().for_each(|(from, wish)| change.observe(CURRENT, public(*from), View(*wish)));
    let next = change.next_view(&membership(ClusterId(1), 1..=size), CURRENT);
    (change.wish(CURRENT).0, next.map(|view| view.0))
}

fn complained() -> ViewChange {
    let mut change = ViewChange::default();
    change.complain(CURRENT, LeaderChange::LocalTimeout);
    change
}

#[test]
fn a_complaint_is_a_wish_for_the_next_view_and_changes_no_view_alone() {
    assert_eq!(count(&mut ViewChange::default(), 4, &[]), (2, None));
    assert_eq!(count(&mut complained(), 4, &[]), (3, None));
}

#[test]
fn a_second_complaint_about_a_view_wishes_for_no_more() {
    let mut change = complained();
    change.complain(CURRENT, LeaderChange::RemoteComplaint);
    assert_eq!(change.wish(CURRENT), View(3));
}

#[test]
fn a_member_joins_a_weak_quorum_of_wishes_and_no_fewer() {
    let mut change = ViewChange::default();
    assert_eq!(count(&mut change, 7, &[(2, 3), (3, 3)]), (2, None));
    assert_eq!(count(&mut change, 7, &[(4, 3)]), (3, None));
}

#[test]
fn a_quorum_of_wishes_with_the_own_wish_among_them_changes_the_view() {
    let mut change = complained();
    assert_eq!(count(&mut change, 7, &[(2, 3), (3, 3), (4, 3)]), (3, None));
    assert_eq!(count(&mut change, 7, &[(5, 3)]), (3, Some(3)));
}

#[test]
fn a_cluster_of_six_needs_four_wishes_where_the_paper_takes_three() {
    let mut change = complained();
    assert_eq!(count(&mut change, 6, &[(2, 3), (3, 3)]), (3, None));
    assert_eq!(count(&mut change, 6, &[(4, 3)]), (3, Some(3)));
}

#[test]
fn a_member_counts_once_however_often_it_wishes() {
    assert_eq!(count(&mut ViewChange::default(), 4, &[(2, 3), (2, 3), (2, 4)]), (2, None));
}

#[test]
fn a_wish_counts_for_every_lower_view() {
    assert_eq!(count(&mut ViewChange::default(), 4, &[(2, 3), (3, u64::MAX)]), (3, Some(3)));
}

#[test]
fn a_late_wish_does_not_take_back_a_higher_wish() {
    assert_eq!(count(&mut ViewChange::default(), 4, &[(2, 3), (2, 2), (3, 3)]), (3, Some(3)));
}

#[test]
fn a_complaint_does_not_lower_the_own_wish() {
    let mut change = ViewChange::default();
    count(&mut change, 7, &[(2, 9), (3, 9), (4, 9)]);
    change.complain(CURRENT, LeaderChange::LocalTimeout);
    assert_eq!(change.wish(CURRENT), View(9));
}

#[test]
fn a_laggard_jumps_to_the_view_that_the_others_are_in() {
    assert_eq!(count(&mut ViewChange::default(), 4, &[(2, 9), (3, 9)]), (9, Some(9)));
}

#[test]
fn wishes_for_the_current_view_or_an_earlier_view_change_nothing() {
    for wish in [1, 2] {
        assert_eq!(count(&mut ViewChange::default(), 4, &[(2, wish), (3, wish), (4, wish)]), (2, None));
    }
}

#[test]
fn a_specific_cause_outranks_a_timeout_and_is_reported_once() {
    let mut change = complained();
    change.complain(CURRENT, LeaderChange::RemoteComplaint);
    change.complain(CURRENT, LeaderChange::LocalTimeout);
    assert_eq!([change.take_cause(), change.take_cause()], [LeaderChange::RemoteComplaint, LeaderChange::LocalTimeout]);
}
