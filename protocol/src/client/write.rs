//! When the outcome of a bundle is proven.

use std::collections::BTreeMap;

use crate::{Membership, Outcome, PublicKey, Round};

/// The outcomes that replicas report for one bundle.
#[derive(Debug, Default)]
pub struct WriteTally {
    reports: BTreeMap<PublicKey, (Round, Outcome)>,
}

impl WriteTally {
    /// Counts a report, and returns it once `f + 1` of `members` have made the same.
    /// Reports of replicas that have since left do not count, so a quorum never mixes epochs.
    pub fn add(
        &mut self,
        members: &Membership,
        from: PublicKey,
        round: Round,
        outcome: Outcome,
    ) -> Option<(Round, Outcome)> {
        let report = (round, outcome);
        self.reports.insert(from, report.clone());
        self.reports.retain(|key, _| members.contains(*key));
        (self.reports.values().filter(|other| **other == report).count() >= members.weak_quorum()).then_some(report)
    }
}
