//! Suspended regions, and `spec.survive`.

use hamava_net::status::{Refusal, Suspension};
use hamava_protocol::eras::{Era, Roster, RosterChange};

use super::*;
use crate::crd::HamavaClusterStatus;
use crate::plan::Retain;
use crate::status::{SUSPENDED, availability};

const EU: u64 = 1;
const US: u64 = 2;
const ASIA: u64 = 3;

impl Observed {
    fn each_report(&mut self, change: impl Fn(&mut ReplicaStatus)) {
        self.pods.values_mut().filter_map(|pod| pod.report.as_mut()).for_each(change);
    }

    /// The reason and the message of the condition `Suspended`.
    fn suspension(&self) -> (bool, String, String) {
        let mut status = HamavaClusterStatus::default();
        status.set_era(&self.name, self.era());
        (status.holds(SUSPENDED), status.conditions[0].reason.clone(), status.conditions[0].message.clone())
    }

    fn availability(&self) -> &'static str {
        availability(self, &HamavaClusterStatus { members: 4, healthy_members: 4, ..Default::default() }).1.code
    }
}

/// `eu` in the first era of three regions.
fn three(size: usize) -> Observed {
    let mut observed = idle(size);
    observed.certified().directory.seats.push(cluster_entry(ASIA, "asia", 4));
    observed.record_peers();
    observed.each_report(|it| {
        (it.supported_version, it.version) = (2, Some(2));
        (it.era, it.survive, it.survive_asked, it.spare) = (1, 1, 1, 1);
    });
    observed
}

fn suspending(name: &str, why: Suspension, size: usize) -> Observed {
    let mut observed = three(size);
    observed.each_report(|it| {
        (it.era, it.suspended, it.suspension_reasons) = (2, vec![name.into()], [(name.into(), why)].into());
        it.refusal = (name == "eu").then_some(Refusal::Suspended);
        if why == Suspension::Unreachable {
            (it.spare, it.unreachable) = (0, vec![name.into()]);
        }
    });
    observed
}

fn without_asia(size: usize) -> Observed {
    suspending("asia", Suspension::Unreachable, size)
}

fn survival(active: &[u64], pending: Option<&[u64]>) -> Result<Survival, String> {
    let set = |ids: &[u64]| ids.iter().copied().map(ClusterId).collect();
    let roster = Roster {
        era: Era(2),
        start: Round(9),
        seats: set(&[EU, US, ASIA]),
        active: set(active),
        survive: 1,
        change: 0,
    };
    let pending = pending.map(|seats| RosterChange { number: 1, seats: set(seats), survive: 0 });
    Ok(Survival { asked: 1, roster: Some(roster), pending })
}

/// The same cluster once it is being deleted, and the others say that these are active.
fn deleted(mut observed: Observed, active: &[u64]) -> Observed {
    let peer = Ok(observed.certified().directory.clone());
    Observed { deleting: true, peer, survival: survival(active, None), ..observed }
}

/// `eu` after its pods and volumes were destroyed.
fn destroyed() -> Observed {
    let observed = deleted(three(4), &[US, ASIA]);
    Observed { deleting: false, pods: Default::default(), certified: Err("no member".into()), ..observed }
}

fn unenrolled() -> std::collections::BTreeMap<usize, Pod> {
    let mut pods: Vec<Pod> = (0..4).map(|ordinal| pod(key(50 + ordinal), Role::Unenrolled)).collect();
    pods.iter_mut().for_each(|pod| pod.report.as_mut().unwrap().supported_version = 2);
    pods.into_iter().enumerate().collect()
}

#[test]
fn only_a_network_that_this_operator_founded_gets_the_default() {
    let mut observed = Observed { founds: true, ..three(4) };
    observed.each_report(|it| (it.era, it.survive, it.survive_asked, it.spare) = (0, 0, 0, 0));
    assert_eq!(observed.step(), Step::Idle);
    observed.identity.as_mut().unwrap().initial_survive = Some(1);
    assert_eq!(observed.step(), Step::SetSurvive(1));
    assert_eq!(Observed { wanted_survive: Some(0), ..observed.clone() }.step(), Step::Idle);
    observed.each_report(|it| it.version = Some(1));
    assert_eq!(observed.step(), Step::Idle);
}

#[test]
fn the_setting_follows_the_spec_and_one_pod_cannot_feign_it() {
    let mut observed = Observed { wanted_survive: Some(2), ..three(4) };
    observed.pod(0).report.as_mut().unwrap().survive_asked = 2;
    assert_eq!(observed.step(), Step::SetSurvive(2));
    observed.each_report(|it| it.survive_asked = 2);
    assert_eq!(observed.step(), Step::Idle);
    assert_eq!(Observed { wanted_survive: Some(0), ..observed }.step(), Step::SetSurvive(0));
}

#[test]
fn the_first_version_has_to_be_switched_before_it_survives_a_region() {
    assert_eq!(Observed { wanted_survive: Some(0), ..idle(4) }.step(), Step::Idle);
    let observed = Observed { wanted_survive: Some(1), ..idle(4) };
    assert_eq!(observed.reason(), "VersionTooOld");
    assert_eq!(Observed { wanted_version: Some(Version::V2), ..observed }.reason(), "Switching");
}

#[test]
fn a_setting_that_cannot_be_met_is_refused_and_holds_up_no_healing() {
    let mut observed = Observed { wanted_survive: Some(0), ..without_asia(4) };
    assert_eq!(observed.reason(), "UnsafeSurvive");
    observed.pods.insert(1, unenrolled().remove(&1).unwrap());
    assert_eq!(observed.step(), Step::Admit(vec![1]));
}

#[test]
fn a_cluster_scales_while_another_is_suspended() {
    let mut observed = Observed { desired: 5, ..without_asia(4) };
    observed.pods.insert(4, unenrolled().remove(&0).unwrap());
    assert_eq!((observed.step(), plan(&observed).size), (Step::Admit(vec![4]), 5));
    assert_eq!(Observed { desired: 4, ..without_asia(7) }.reason(), "Leaving");
}

#[test]
fn a_suspended_cluster_heals_before_it_tries_to_write() {
    let suspended = suspending("eu", Suspension::Lagging, 4);
    let mut observed = Observed { gateway_key: Some(key(9)), wanted_survive: Some(2), ..suspended };
    observed.pods.insert(1, unenrolled().remove(&1).unwrap());
    assert_eq!(observed.step(), Step::Admit(vec![1]));
    observed.each_report(|it| it.refusal = None);
    assert_eq!(observed.step(), Step::AdmitGateway);
}

#[test]
fn a_rollout_waits_for_a_region_to_spare_and_repairs_do_not() {
    let outdated = |mut observed: Observed| {
        observed.pods.values_mut().for_each(|pod| pod.outdated = true);
        observed
    };
    assert_eq!(outdated(three(4)).step(), Step::Restart(vec![3]));
    assert_eq!(outdated(suspending("eu", Suspension::Lagging, 4)).step(), Step::Restart(vec![3]));
    assert_eq!(without_asia(4).step(), Step::Idle);

    let mut observed = outdated(without_asia(4));
    observed.pod(0).report.as_mut().unwrap().spare = 1;
    assert_eq!(observed.reason(), "NoRegionToSpare");
    observed.volumes.insert(1, Volume::Terminating);
    assert_eq!(observed.step(), Step::Restart(vec![1]));
    *observed.pod(2) = Pod { outdated: true, ..Pod::default() };
    assert_eq!(observed.step(), Step::Restart(vec![2]));
}

#[test]
fn a_destroyed_region_is_removed_through_the_others_and_its_name_is_used_again() {
    assert_eq!(Observed { deleting: true, ..destroyed() }.step(), Step::RemoveCluster);
    let mut observed = Observed { pods: unenrolled(), ..destroyed() };
    let Step::Blocked(reason) = observed.step() else { panic!("{:?}", observed.step()) };
    assert!(reason.code == "VolumesLost" && reason.message.contains("go on without"), "{reason:?}");

    observed.deleting = true;
    assert_eq!(observed.step(), Step::RemoveCluster);
    observed.survival = survival(&[US, ASIA], Some(&[US, ASIA]));
    assert!(matches!(observed.step(), Step::Wait(_)));
    observed.peer.as_mut().unwrap().seats.retain(|entry| entry.membership.name != "eu");
    assert_eq!(observed.step(), Step::Teardown(Retain::Nothing));
    assert_eq!(Observed { deleting: false, identity: None, ..observed }.step(), Step::SignGenesis);
}

#[test]
fn a_region_is_removed_only_if_the_rest_can_go_on() {
    assert_eq!(deleted(three(4), &[EU, US, ASIA]).step(), Step::RemoveCluster);
    let mut observed = deleted(without_asia(4), &[EU, US]);
    let Step::Blocked(reason) = observed.step() else { panic!("{:?}", observed.step()) };
    assert!(reason.code == "UnsafeRemoval" && reason.message.contains("asia"), "{reason:?}");
    observed.survival = survival(&[EU, US], Some(&[EU, US]));
    assert_eq!(observed.step(), Step::RemoveCluster);
    observed.survival = Err("silence".into());
    assert_eq!(observed.reason(), "CannotLeave");
}

#[test]
fn of_clusters_that_are_deleted_together_the_last_one_stays() {
    let observed = Observed { survival: survival(&[EU, US, ASIA], Some(&[EU])), ..deleted(three(4), &[]) };
    assert_eq!(observed.reason(), "LastCluster");
}

#[test]
fn the_status_names_the_era_the_suspended_and_what_can_be_spared() {
    let shown = |holds, reason: &str, message: &str| (holds, reason.to_owned(), message.to_owned());
    assert_eq!(idle(4).suspension(), shown(false, "Active", "every round needs every cluster, so none may be lost"));
    assert_eq!(three(4).suspension(), shown(false, "Active", "era 1 has every cluster; 1 more may be lost"));
    assert_eq!(
        without_asia(4).suspension(),
        shown(false, "PeerSuspended", "era 2 goes on without asia (unreachable); 0 more may be lost")
    );
    assert_eq!(
        suspending("eu", Suspension::Probation, 4).suspension(),
        shown(true, "Probation", "era 2 goes on without eu (probation); 1 more may be lost")
    );
    assert_eq!(
        destroyed().suspension(),
        shown(true, "Unreachable", "era 2 goes on without eu (unreachable); 0 more may be lost")
    );

    let mut observed = three(4);
    observed.pods.insert(0, without_asia(4).pods.remove(&0).unwrap());
    assert_eq!(observed.era(), three(4).era());
}

#[test]
fn a_cluster_is_available_unless_it_is_suspended_or_too_many_are_lost() {
    let mut observed = without_asia(4);
    assert_eq!(observed.availability(), "Serving");
    observed.each_report(|it| it.refusal = Some(Refusal::NoMajority));
    assert_eq!(observed.availability(), "NoMajority");
    assert_eq!(suspending("eu", Suspension::Lagging, 4).availability(), "Suspended");
}
