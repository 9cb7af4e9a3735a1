//! The protocol version: which one a new network gets, who is too old to join, and the switch that the spec asks for.

use hamava_protocol::{Membership, Version, quorum};

use super::{Observed, Step, blocked, wait};
use crate::identity::Stage;

impl Observed {
    /// The newest version that more than `f` members say they run.
    pub fn running_version(&self) -> Option<Version> {
        let membership = &self.certified.as_ref().ok()?.membership;
        let reports = membership.members.iter().filter_map(|member| self.report_of(member));
        // The first release names no version.
        let claims = reports.filter_map(|it| it.version.map(Version).or(it.executed_round.map(|_| Version::V1)));
        quorum::kth_highest(claims, membership.weak_quorum())
    }

    /// The newest version that the operator and all desired replicas support, and that the spec allows.
    pub fn founding_version(&self) -> Version {
        let supported = (0..self.desired).filter_map(|ordinal| self.report(ordinal)).map(|it| it.supported_version);
        supported.map(Version).chain(self.wanted_version).fold(Version::LATEST, Version::min)
    }

    /// The version that the spec asks for, unless the network runs it or a later one.
    pub fn pending_version(&self) -> Option<Version> {
        self.wanted_version.filter(|wanted| self.running_version().is_none_or(|running| running < *wanted))
    }

    /// Whether the next step may depend on [`Observed::versions`].
    pub fn needs_versions(&self) -> bool {
        match self.stage() {
            _ if self.deleting => false,
            Some(Stage::Joined) => self.pending_version().is_some(),
            _ => self.reports().any(|(_, report)| Version(report.supported_version) < Version::LATEST),
        }
    }
}

/// Stops `step` if it would bring in replicas whose release lacks the network's version.
pub fn refuse_outdated(observed: &Observed, step: &Step) -> Option<Step> {
    let mut entering = match step {
        Step::Admit(replicas) | Step::Enroll(replicas) => replicas.clone(),
        Step::SignGenesis | Step::Advance(Stage::Announced) | Step::AddCluster => (0..observed.desired).collect(),
        _ => return None,
    };
    let required = observed.running_version().max(observed.versions.as_ref().map(|versions| versions.target))?;
    entering.retain(|&ordinal| observed.report(ordinal).is_some_and(|it| Version(it.supported_version) < required));
    (!entering.is_empty()).then(|| {
        let names = observed.list(&entering);
        blocked("ImageTooOld", format!("spec.image: the network runs version {required}, which {names} cannot run"))
    })
}

/// Switches the network, if the spec asks for it.
pub fn switch(observed: &Observed, membership: &Membership) -> Option<Step> {
    let (wanted, latest) = (observed.pending_version()?, Version::LATEST);
    if wanted > latest {
        let message = format!("spec.protocolVersion: this operator supports versions up to {latest}, and not {wanted}");
        return Some(blocked("UnknownVersion", message));
    }
    let Some(versions) = observed.versions.as_ref().filter(|versions| versions.target < wanted) else {
        return Some(wait("Switching", format!("waiting for version {wanted} to come into force")));
    };
    Some(match versions.blockers(wanted) {
        None => Step::Upgrade(wanted),
        // This cluster's rollout is over, but the other regions' may be under way.
        Some(blockers) if versions.members.iter().any(|it| it.cluster == membership.name && it.lacks(wanted)) => {
            blocked("ImageTooOld", format!("spec.protocolVersion: {blockers}"))
        }
        Some(blockers) => wait("WaitingToSwitch", blockers),
    })
}
