//! The learners that may copy this replica's state.

use std::collections::BTreeMap;

use crate::limits::MAX_MEMBERS;
use crate::node::Context;
use crate::storage::ReplicaState;
use crate::types::error::Failure;
use crate::wire::Credential;
use crate::{PublicKey, Time};

const MAX_LEARNERS: usize = 4 * MAX_MEMBERS;

/// Each learner's credential, and when it was last shown.
#[derive(Default)]
pub(crate) struct Learners(BTreeMap<PublicKey, (Credential, Time)>);

impl Learners {
    /// Takes `from` as a learner, if its credential holds.
    pub fn admit(
        &mut self,
        cx: &Context,
        state: &ReplicaState,
        from: PublicKey,
        credential: Credential,
    ) -> Result<(), Failure> {
        let is_verified = self.0.get(&from).is_some_and(|(known, _)| *known == credential);
        let holds = match (&credential, state.executor()) {
            (Credential::Admission(admission), _) => {
                is_verified.then_some(()).map_or_else(|| admission.verify(&cx.network), Ok)?;
                admission.member.key == from && admission.holds_in(state.newest())
            }
            (Credential::Charter(genesis), Some(executor)) => {
                is_verified.then_some(()).map_or_else(|| genesis.verify(&cx.network), Ok)?;
                let cluster = genesis.membership.cluster;
                let is_new = executor.directory().seat(cluster).is_none() && !executor.has_retired(cluster)?;
                is_new && genesis.membership.contains(from)
            }
            (Credential::Charter(_), None) => false,
        };
        self.0.remove(&from);
        if holds && self.0.len() < MAX_LEARNERS {
            self.0.insert(from, (credential, cx.now));
        }
        Ok(())
    }

    pub fn contains(&self, key: PublicKey) -> bool {
        self.0.contains_key(&key)
    }

    pub fn retain(&mut self, is_recent: impl Fn(Time) -> bool) {
        self.0.retain(|_, (_, shown)| is_recent(*shown));
    }
}
