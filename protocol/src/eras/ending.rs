//! Rule 5: the ending that a ballot's owner proposes. It follows from the owner's standing and the promises alone, so
//! the owner's members can each compute it.

use std::collections::{BTreeMap, BTreeSet};

use super::note_table::Promise;
use super::{Claim, Ending, Roster, RosterChange, Standing};
use crate::{ClusterId, Round};

/// The seats whose promises the owner waits for: the active ones and those that return, unless they are suspected.
pub(super) fn awaited(owner: &Standing) -> impl Iterator<Item = ClusterId> + '_ {
    let seats = owner.roster().seats.iter().copied();
    seats.filter(|seat| is_wanted(owner, *seat))
}

fn is_wanted(owner: &Standing, cluster: ClusterId) -> bool {
    let is_candidate = owner.roster().is_active(cluster) || owner.claims.contains(&Claim::Admit(cluster));
    is_candidate && !owner.claims.contains(&Claim::Suspect(cluster))
}

/// Whether the claims of `owner` make another roster, if every awaited seat promises. Without this test, a faulty
/// leader could end era after era for only a part of the claims that a new cluster needs.
pub(super) fn has_cause(owner: &Standing) -> bool {
    let roster = owner.roster();
    owner.claims.iter().any(|claim| match claim {
        Claim::Admit(cluster) => roster.seats.contains(cluster) || planted!(SealChangesNothing),
        Claim::Adopt(asked) => asked.seats.iter().filter(|seat| is_wanted(owner, **seat)).count() >= asked.majority(),
        Claim::Suspect(_) => true,
        Claim::Overtake(_) => false,
    })
}

/// The ending to propose, unless `promises` are too few. They include the owner's own.
pub(super) fn choose(owner: &Standing, promises: &BTreeMap<ClusterId, &Promise>) -> Option<Ending> {
    let roster = owner.roster();
    if promises.len() + usize::from(planted!(FewPromises)) < roster.majority() {
        return None;
    }
    let accepted = promises.values().filter_map(|promise| promise.accepted.as_ref());
    if let Some((_, ending)) = accepted.max_by_key(|(ballot, _)| *ballot).filter(|_| !planted!(AcceptedEndingIgnored)) {
        return Some(ending.clone());
    }
    if !awaited(owner).all(|seat| promises.contains_key(&seat)) && !planted!(HealthySeatLeftOut) {
        return None;
    }
    let cut = |cluster: &ClusterId| {
        let held = promises.values().filter_map(|promise| promise.held.get(cluster).copied());
        (*cluster, if planted!(LowestCut) { held.min() } else { held.max() }.unwrap_or(roster.start.back(1)))
    };
    let cuts: BTreeMap<ClusterId, Round> = roster.active.iter().map(cut).collect();
    let start = cuts.values().max().map_or(roster.start, |highest| highest.next());
    let waits = !roster.active.iter().all(|seat| promises.contains_key(seat));
    Some(Ending { cuts, waits, next: next_roster(owner, promises.keys().copied().collect(), start) })
}

fn next_roster(owner: &Standing, mut ready: BTreeSet<ClusterId>, start: Round) -> Roster {
    let roster = owner.roster();
    let mut change = RosterChange { number: roster.change, seats: roster.seats.clone(), survive: roster.survive };
    // A new cluster has no seat to promise from. That it keeps pace stands in for a promise.
    ready.extend(owner.claims.iter().filter_map(|claim| match claim {
        Claim::Admit(cluster) if !roster.seats.contains(cluster) => Some(*cluster),
        _ => None,
    }));
    for claim in &owner.claims {
        if let Claim::Adopt(asked) = claim
            && asked.number > change.number
            && (asked.seats.intersection(&ready).count() >= asked.majority() || planted!(UnmetChangeAdopted))
        {
            change = asked.clone();
        }
    }
    // Seats that are not wanted are active only to make up a majority, and those that are suspected come last.
    let mut candidates: Vec<ClusterId> = change.seats.intersection(&ready).copied().collect();
    candidates.sort_by_key(|seat| (!is_wanted(owner, *seat), owner.claims.contains(&Claim::Suspect(*seat))));
    let wanted = candidates.iter().filter(|seat| is_wanted(owner, **seat)).count();
    let size = if planted!(FewActive) { 1 } else { wanted.max(change.majority()) };
    let RosterChange { number, seats, survive } = change;
    let active = candidates.into_iter().take(size).collect();
    Roster { era: roster.era.next(), start, seats, active, survive, change: number }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Epoch;
    use crate::eras::{Ballot, Era};

    const A: ClusterId = ClusterId(1);
    const B: ClusterId = ClusterId(2);
    const C: ClusterId = ClusterId(3);
    const NEW: ClusterId = ClusterId(4);

    fn owner(active: &[ClusterId], claims: &[Claim]) -> Standing {
        let (seats, active) = ([A, B, C].into(), active.iter().copied().collect());
        let next = Roster { era: Era(1), start: Round(10), seats, active, survive: 1, change: 0 };
        let entry = Ending { cuts: BTreeMap::new(), waits: false, next };
        Standing { claims: claims.iter().cloned().collect(), ..Standing::entering(entry, Epoch(0)) }
    }

    fn promise(held: [u64; 3]) -> Promise {
        Promise { held: [A, B, C].into_iter().zip(held.map(Round)).collect(), accepted: None }
    }

    fn from(owner: &Standing, promisers: &[ClusterId]) -> Option<Ending> {
        let promise = promise([9; 3]);
        choose(owner, &promisers.iter().map(|seat| (*seat, &promise)).collect())
    }

    fn active(ending: Option<Ending>) -> Vec<ClusterId> {
        ending.unwrap().next.active.into_iter().collect()
    }

    #[test]
    fn each_cut_is_the_highest_round_that_a_promiser_holds() {
        let (first, second) = (promise([14, 12, 11]), promise([13, 15, 10]));
        let ending = choose(&owner(&[A, B, C], &[Claim::Suspect(C)]), &[(A, &first), (B, &second)].into()).unwrap();
        assert_eq!(ending.cuts, [(A, Round(14)), (B, Round(15)), (C, Round(11))].into());
        assert_eq!((ending.next.start, ending.waits, ending.next.era), (Round(16), true, Era(2)));
    }

    #[test]
    fn no_seat_is_left_out_without_suspicion_and_no_minority_proposes() {
        assert_eq!(from(&owner(&[A, B, C], &[]), &[A, B]), None);
        assert_eq!(from(&owner(&[A, B], &[Claim::Admit(C)]), &[A, B]), None);
        assert_eq!(from(&owner(&[A, B, C], &[Claim::Suspect(B), Claim::Suspect(C)]), &[A]), None);
    }

    #[test]
    fn the_accepted_ending_of_the_highest_ballot_is_proposed_again() {
        let accepting = |number, suspect, promisers: &[ClusterId]| {
            let ending = from(&owner(&[A, B, C], &[Claim::Suspect(suspect)]), promisers).unwrap();
            Promise { accepted: Some((Ballot { number, owner: A }, ending)), ..promise([20; 3]) }
        };
        let (older, newer) = (accepting(1, C, &[A, B]), accepting(2, B, &[A, C]));
        assert_eq!(active(choose(&owner(&[A, B, C], &[]), &[(A, &older), (C, &newer)].into())), [A, C]);
    }

    #[test]
    fn a_suspended_seat_is_active_again_if_it_is_admitted_or_needed() {
        assert_eq!(active(from(&owner(&[A, B], &[]), &[A, B, C])), [A, B]);
        assert_eq!(active(from(&owner(&[A, B], &[Claim::Admit(C)]), &[A, B, C])), [A, B, C]);
        assert_eq!(active(from(&owner(&[A, B], &[Claim::Suspect(B)]), &[A, B, C])), [A, C]);
    }

    #[test]
    fn a_change_is_adopted_only_if_a_majority_of_its_seats_is_ready() {
        let adopt = |seats: &[ClusterId], survive| {
            Claim::Adopt(RosterChange { number: 1, seats: seats.iter().copied().collect(), survive })
        };
        let adopted = |claims: &[Claim]| from(&owner(&[A, B], claims), &[A, B]).unwrap().next.change == 1;
        assert!(!adopted(&[adopt(&[A, B, C], 0)]) && adopted(&[adopt(&[A, B], 0)]));
        assert!(!adopted(&[adopt(&[A, B, C, NEW], 1)]) && adopted(&[adopt(&[A, B, C, NEW], 1), Claim::Admit(NEW)]));
    }
}
