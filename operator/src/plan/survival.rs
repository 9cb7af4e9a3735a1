//! The loss of regions: how many the network is to survive, how many it can spare now, and the steps that depend on it.

use std::collections::{BTreeMap, BTreeSet};

use hamava_net::status::{Refusal, ReplicaStatus, Suspension};
use hamava_protocol::authority::Action;
use hamava_protocol::eras::Survival;
use hamava_protocol::{ClusterId, Directory, Membership, Version, quorum};

use super::{Observed, Step, blocked, governance, wait};

/// What a network that this operator founds starts with, unless the spec says otherwise.
pub const DEFAULT_SURVIVE: u8 = 1;

/// The network's current era.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct EraView {
    /// It is 0 before the first era.
    pub era: u64,
    /// How many clusters may be lost in all.
    pub survive: u8,
    /// How many more may be lost now.
    pub spare: u8,
    /// The suspended clusters, each with the reason if that is known.
    pub suspended: BTreeMap<String, Option<Suspension>>,
    /// Whether more clusters are unreachable than the network can lose.
    pub no_majority: bool,
}

impl Observed {
    /// The era as another cluster has proven it, if one was asked, or else as more than `f` members report it.
    pub fn era(&self) -> Option<EraView> {
        let proven = || Some(self.proven_era(self.survival.as_ref().ok()?, self.peer.as_ref().ok()?));
        proven().or_else(|| self.reported_era(&self.certified.as_ref().ok()?.membership))
    }

    fn reported_era(&self, of: &Membership) -> Option<EraView> {
        let reasons: BTreeMap<String, Suspension> =
            self.agreed(of, |report| report.suspension_reasons.clone().into_iter().collect()).into_iter().collect();
        let suspended = self.agreed(of, |report| report.suspended.clone());
        Some(EraView {
            era: self.vouched(of, |report| report.era)?,
            survive: self.vouched(of, |report| report.survive)?,
            spare: self.vouched(of, |report| report.spare)?,
            suspended: suspended.into_iter().map(|name| (name.clone(), reasons.get(&name).copied())).collect(),
            no_majority: self.vouched(of, |report| report.refusal == Some(Refusal::NoMajority))?,
        })
    }

    /// The state does not say why a cluster is suspended, so each one that is counts as lost.
    fn proven_era(&self, survival: &Survival, directory: &Directory) -> EraView {
        let Some(roster) = &survival.roster else { return EraView::default() };
        let reason = |name: &str| (name == self.name && self.lacks_quorum()).then_some(Suspension::Unreachable);
        let names = roster.suspended().map(|cluster| name_of(directory, cluster));
        let suspended: BTreeMap<_, _> = names.map(|name| (name.clone(), reason(&name))).collect();
        let spare = roster.survive.saturating_sub(suspended.len().try_into().unwrap_or(u8::MAX));
        EraView { era: roster.era.0, survive: roster.survive, spare, suspended, no_majority: false }
    }

    /// The highest value that more than `f` members report or exceed.
    fn vouched<T: Ord + Copy>(&self, of: &Membership, claim: impl Fn(&ReplicaStatus) -> T) -> Option<T> {
        quorum::kth_highest(of.members.iter().filter_map(|member| self.report_of(member)).map(claim), of.weak_quorum())
    }

    /// Whether a write through this cluster can succeed now. One that cannot must not hold up the cluster's healing.
    pub(super) fn can_write(&self, of: &Membership) -> bool {
        let healthy = of.members.iter().filter(|member| self.is_healthy(member, of)).count();
        let refused = self.vouched(of, |report| report.refusal.is_some()) == Some(true);
        healthy >= of.quorum() && self.awaited(of).is_empty() && !refused
    }
}

/// What the spec or the default asks for, unless the network has recorded just that.
fn unrecorded(observed: &Observed, of: &Membership) -> Option<u8> {
    match observed.wanted_survive {
        Some(wanted) => (observed.vouched(of, |report| report.survive_asked) != Some(wanted)).then_some(wanted),
        // The root is not asked for what no person has asked for.
        None if observed.lacks_authority() => None,
        // A network of the first version gets its default once it has been switched.
        None => observed.identity.as_ref()?.initial_survive.filter(|_| observed.running_version() >= Some(Version::V2)),
    }
}

/// Records the setting, or says why that cannot be done now.
pub fn step(observed: &Observed, certified: &super::CertifiedState) -> Option<Step> {
    let membership = &certified.membership;
    let wanted = unrecorded(observed, membership)?;
    if observed.running_version() < Some(Version::V2) {
        let message =
            "spec.survive: the network runs version 1, which needs every cluster; set spec.protocolVersion to 2";
        return Some(blocked("VersionTooOld", message));
    }
    if !observed.can_write(membership) {
        return Some(wait("SettingSurvive", format!("survive is set to {wanted} once this cluster can write")));
    }
    let seats = certified.directory.seats.iter().filter(|entry| entry.last.is_none()).count();
    let suspended = observed.agreed(membership, |report| report.suspended.clone());
    Some(if suspended.len() > in_force(wanted, seats) {
        let names = suspended.join(", ");
        blocked("UnsafeSurvive", format!("spec.survive: {wanted} is too few while the network goes on without {names}"))
    } else if observed.lacks_authority() {
        governance::ask(observed, Action::Survive(wanted))
    } else {
        Step::SetSurvive(wanted)
    })
}

/// Holds a rollout while the network has lost all the regions that it may. A restart uses up a fault that this
/// cluster tolerates, and with the cluster the whole network would stop.
pub fn hold_rollout(observed: &Observed, membership: &Membership) -> Option<Step> {
    let era = observed.reported_era(membership)?;
    (era.survive > 0 && era.spare == 0).then(|| {
        let lost = observed.agreed(membership, |report| report.unreachable.clone()).join(", ");
        wait(
            "NoRegionToSpare",
            format!("the rollout waits until the network can spare a region; unreachable: [{lost}]"),
        )
    })
}

/// The clusters that have a seat once each change that has been asked for is adopted.
pub fn staying(survival: &Survival, directory: &Directory) -> BTreeSet<ClusterId> {
    match (&survival.pending, &survival.roster) {
        (Some(change), _) => change.seats.clone(),
        (None, Some(roster)) => roster.seats.clone(),
        (None, None) => {
            directory.seats.iter().filter(|entry| entry.last.is_none()).map(|it| it.membership.cluster).collect()
        }
    }
}

/// Refuses a removal after which too few of the `remaining` clusters would be active.
pub fn refuse_removal(survival: &Survival, directory: &Directory, remaining: &BTreeSet<ClusterId>) -> Option<Step> {
    let inactive = remaining.difference(&survival.roster.as_ref()?.active);
    let inactive: Vec<String> = inactive.map(|cluster| name_of(directory, *cluster)).collect();
    (inactive.len() > in_force(survival.asked, remaining.len())).then(|| {
        let names = inactive.join(", ");
        blocked("UnsafeRemoval", format!("the network cannot spare this cluster until {names} is active or removed"))
    })
}

/// How many of this many clusters may be lost.
fn in_force(asked: u8, seats: usize) -> usize {
    usize::from(asked).min(seats.saturating_sub(1) / 2)
}

fn name_of(directory: &Directory, cluster: ClusterId) -> String {
    directory.seat(cluster).map_or_else(|| cluster.to_string(), |entry| entry.membership.name.clone())
}
