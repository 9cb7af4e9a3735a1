//! Protocol versions. The pods of [`idle`] report as those of the first release do.

use hamava_client::admin::{MemberVersion, Versions};

use super::*;

const V1: Version = Version::V1;
const V2: Version = Version::V2;

impl Observed {
    fn report_mut(&mut self, ordinal: usize) -> &mut ReplicaStatus {
        self.pod(ordinal).report.as_mut().unwrap()
    }

    /// Gives a pod the second release, which runs `version`.
    fn renew(&mut self, ordinal: usize, version: Version) {
        self.pod(ordinal).outdated = false;
        let report = self.report_mut(ordinal);
        (report.supported_version, report.version) = (V2.0, report.executed_round.map(|_| version.0));
    }
}

/// A network at `version`, in which `eu-0` and `us-0` support these versions.
fn versions(version: Version, eu: Version, us: Result<Version, String>) -> Option<Versions> {
    let member =
        |cluster: &str, supported| MemberVersion { cluster: cluster.into(), name: format!("{cluster}-0"), supported };
    Some(Versions { in_force: version, target: version, members: vec![member("eu", Ok(eu)), member("us", us)] })
}

fn renewed(version: Version) -> Observed {
    let mut observed = idle(4);
    (0..4).for_each(|ordinal| observed.renew(ordinal, version));
    observed
}

#[test]
fn a_rollout_from_the_first_release_ends_before_the_switch_and_only_the_spec_asks_for_one() {
    for (wanted_version, last) in [(None, Step::Idle), (Some(V1), Step::Idle), (Some(V2), Step::Upgrade(V2))] {
        let mut observed = Observed { wanted_version, versions: versions(V1, V2, Ok(V2)), ..idle(4) };
        observed.pods.values_mut().for_each(|pod| pod.outdated = true);
        for ordinal in [3, 1, 0, 2] {
            assert_eq!((observed.step(), observed.running_version()), (Step::Restart(vec![ordinal]), Some(V1)));
            observed.renew(ordinal, V1);
        }
        assert_eq!(observed.needs_versions(), last != Step::Idle);
        assert_eq!(observed.step(), last);
    }
}

#[test]
fn the_switch_waits_for_other_regions_and_blames_an_old_image_of_its_own() {
    let asked = |versions| Observed { wanted_version: Some(V2), versions, ..renewed(V1) };
    for us in [Ok(V1), Err("refused".into())] {
        let Step::Wait(reason) = asked(versions(V1, V2, us)).step() else { panic!("it does not wait") };
        assert!(reason.code == "WaitingToSwitch" && reason.message.ends_with("us-0"), "{reason:?}");
    }
    assert_eq!(asked(versions(V1, V1, Ok(V2))).reason(), "ImageTooOld");
    assert!(matches!(asked(versions(V2, V2, Ok(V2))).step(), Step::Wait(_)));
    assert_eq!(Observed { wanted_version: Some(Version(99)), ..renewed(V1) }.reason(), "UnknownVersion");
}

#[test]
fn a_switched_network_rests_and_one_pod_cannot_feign_that() {
    assert_eq!(Observed { wanted_version: Some(V2), ..renewed(V2) }.step(), Step::Idle);
    assert_eq!(Observed { wanted_version: Some(V1), ..renewed(V2) }.step(), Step::Idle);
    let mut observed = renewed(V1);
    observed.renew(0, V2);
    assert_eq!(observed.running_version(), Some(V1));
}

#[test]
fn a_replica_that_lacks_the_version_is_not_admitted() {
    for (version, reason) in [(V1, "Admitting"), (V2, "ImageTooOld")] {
        let mut observed = renewed(version);
        *observed.pod(1) = pod(key(51), Role::Unenrolled);
        assert_eq!(observed.reason(), reason);
    }
}

#[test]
fn a_cluster_that_lacks_the_version_does_not_join() {
    let peer = Ok(directory(vec![cluster_entry(2, "us", 4)]));
    let mut observed = Observed { identity: None, certified: Err("no members".into()), peer, ..idle(4) };
    observed.set_roles(Role::Unenrolled);
    assert!(observed.needs_versions());
    observed.versions = versions(V1, V2, Ok(V2));
    assert_eq!(observed.step(), Step::SignGenesis);
    observed.versions = versions(V2, V2, Ok(V2));
    assert_eq!(observed.reason(), "ImageTooOld");
    (0..4).for_each(|ordinal| observed.renew(ordinal, V2));
    assert_eq!(observed.step(), Step::SignGenesis);
}

#[test]
fn a_new_network_gets_the_newest_version_that_its_replicas_and_spec_allow() {
    let mut observed = renewed(V1);
    assert_eq!(observed.founding_version(), V2);
    assert_eq!(Observed { wanted_version: Some(V1), ..observed.clone() }.founding_version(), V1);
    observed.report_mut(3).supported_version = V1.0;
    assert_eq!(observed.founding_version(), V1);
}
