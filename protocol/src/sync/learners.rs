//! The learners that may copy this replica's state.

use std::collections::BTreeMap;

use crate::execution::Sanction;
use crate::limits::MAX_MEMBERS;
use crate::node::Context;
use crate::storage::ReplicaState;
use crate::wire::Credential;
use crate::{PublicKey, Time};

/// For each cluster that they are to join, so that no region's key can take the places of another's learners.
const MAX_LEARNERS: usize = 2 * MAX_MEMBERS;

struct Learner {
    credential: Credential,
    sanction: Sanction,
    shown: Time,
}

#[derive(Default)]
pub(crate) struct Learners(BTreeMap<PublicKey, Learner>);

impl Learners {
    /// Takes `from` as a learner, if its credential holds in this replica's state.
    pub fn admit(&mut self, cx: &Context, state: &ReplicaState, from: PublicKey, credential: Credential) {
        let known = self.0.remove(&from).filter(|known| known.credential == credential);
        let Some(executor) = state.executor() else { return };
        let applies = match &credential {
            Credential::Admission(admission) => admission.member.key == from && admission.holds_in(state.newest()),
            Credential::Charter(genesis) => {
                genesis.membership.contains(from) && executor.directory().seat(genesis.membership.cluster).is_none()
            }
        };
        let check = || known.map(|known| known.sanction).or_else(|| executor.sanction_learner(from, &credential));
        let sanction = applies.then(check).flatten().filter(|sanction| executor.upholds(sanction));
        let others = |new: &Sanction| self.0.values().filter(|it| it.sanction.cluster == new.cluster).count();
        if let Some(sanction) = sanction.filter(|new| others(new) < MAX_LEARNERS) {
            self.0.insert(from, Learner { credential, sanction, shown: cx.now });
        }
    }

    /// Whether `key` is a learner whose admission has not been revoked since.
    pub fn contains(&self, state: &ReplicaState, key: PublicKey) -> bool {
        self.0.get(&key).zip(state.executor()).is_some_and(|(learner, executor)| executor.upholds(&learner.sanction))
    }

    pub fn retain(&mut self, is_recent: impl Fn(Time) -> bool) {
        self.0.retain(|_, learner| is_recent(learner.shown));
    }
}
