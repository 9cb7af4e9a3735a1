//! Collection (Algorithm 3), the member's side: gathering the requests to join and leave.

use std::collections::BTreeMap;

use crate::execution::{Executor, Sanction};
use crate::limits::MAX_COLLECTED;
use crate::node::Context;
use crate::ordering::Voter;
use crate::storage::ReplicaState;
use crate::types::error::Failure;
use crate::wire::Message;
use crate::{ChangeRequest, Event, LeaderChange, Membership, PublicKey, Time, View};

/// The paper's `recs`: the requests of the current epoch that would change something.
#[derive(Debug, Default)]
pub(crate) struct Collection {
    requests: BTreeMap<PublicKey, (ChangeRequest, Sanction)>,
    since: Option<Time>,
}

impl Collection {
    /// Algorithm 3, upon `RequestJoin` or `RequestLeave`. Returns whether the request is on its way to the disk, and so
    /// may be acknowledged. A request of another epoch is dropped in silence, and so is one that this
    /// member's state does not authorise. The sender retries.
    pub fn on_request(
        &mut self,
        cx: &mut Context,
        state: &mut ReplicaState,
        voter: &Voter,
        request: ChangeRequest,
    ) -> Result<bool, Failure> {
        let Some((members, executor)) = state.voting_membership().zip(state.executor()) else {
            return Ok(false);
        };
        self.follow(members, executor);
        if self.requests.get(&request.subject()).is_some_and(|(held, _)| held.epoch == request.epoch) {
            return Ok(true);
        }
        if !counts_in(members, &request) || self.requests.len() >= MAX_COLLECTED {
            return Ok(false);
        }
        request.verify(&cx.network, members)?;
        if !self.keep(cx.now, members, executor, &request) {
            return Ok(false);
        }
        cx.send([voter.leader(members)], Message::Change(request.clone()));
        state.record_request(&request)?;
        Ok(true)
    }

    /// A cluster has certified a change of its members. If it is ours, what was collected has been used.
    pub fn on_epoch_change(
        &mut self,
        cx: &mut Context,
        voter: &Voter,
        is_own: bool,
        old: &Membership,
        new: Membership,
    ) {
        let mut took = None;
        if is_own {
            took = std::mem::take(self).since().map(|since| cx.now.since(since));
            let (view, leader) = (View(0), new.leader(View(0)).key);
            if old.contains(cx.me) && leader != voter.leader(old) {
                let reason = LeaderChange::Reconfiguration;
                cx.report(Event::LeaderChanged { epoch: new.epoch, view, leader, reason, during_brd: false });
            }
        }
        let absent = |from: &Membership, to: &Membership| from.keys().filter(|key| !to.contains(*key)).count();
        cx.report(Event::Reconfigured { joined: absent(&new, old), left: absent(old, &new), membership: new, took });
    }

    /// Holds a verified request if it counts and is authorised, and returns whether it does.
    pub fn keep(&mut self, now: Time, members: &Membership, executor: &Executor, request: &ChangeRequest) -> bool {
        let Some(sanction) = counts_in(members, request).then(|| executor.sanction(request)).flatten() else {
            return false;
        };
        self.since.get_or_insert(now);
        self.requests.insert(request.subject(), (request.clone(), sanction));
        true
    }

    /// Drops the requests that are no longer authorised, and those of other epochs. A snapshot can skip the round that
    /// ended an epoch.
    pub fn follow(&mut self, members: &Membership, executor: &Executor) {
        self.requests.retain(|_, (request, sanction)| request.epoch == members.epoch && executor.upholds(sanction));
        self.since.take_if(|_| self.requests.is_empty());
    }

    pub fn requests(&self) -> impl Iterator<Item = &ChangeRequest> {
        self.requests.values().map(|(request, _)| request)
    }

    /// When the first of the waiting requests arrived.
    pub fn since(&self) -> Option<Time> {
        self.since
    }
}

fn counts_in(members: &Membership, request: &ChangeRequest) -> bool {
    (request.cluster, request.epoch) == (members.cluster, members.epoch) && members.allows(&request.change)
}
