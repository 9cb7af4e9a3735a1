//! Collection (Algorithm 3): members gather joins and leaves, and a joiner asks until a quorum has its request.

use std::collections::{BTreeMap, BTreeSet};

use crate::context::{Context, Throttle};
use crate::error::Failure;
use crate::journal::Journal;
use crate::limits::MAX_COLLECTED;
use crate::wire::Message;
use crate::{Admission, Change, ChangeRequest, Epoch, Membership, PublicKey, Time};

/// The paper's `recs`: the requests of the current epoch that would change something.
#[derive(Debug, Default)]
pub(crate) struct Collection {
    requests: BTreeMap<PublicKey, ChangeRequest>,
    since: Option<Time>,
}

impl Collection {
    /// Takes `request` if it can count in `members`. Returns whether it is held, and so may be acknowledged.
    /// A request of another epoch is dropped in silence: its sender retries.
    pub fn collect(
        &mut self,
        cx: &mut Context,
        journal: &mut Journal,
        members: &Membership,
        leader: PublicKey,
        request: ChangeRequest,
    ) -> Result<bool, Failure> {
        self.follow(members);
        if self.requests.get(&request.subject()).is_some_and(|held| held.epoch == request.epoch) {
            return Ok(true);
        }
        if !counts_in(members, &request) || self.requests.len() >= MAX_COLLECTED {
            return Ok(false);
        }
        request.verify(&cx.network, members)?;
        journal.record_request(&request)?;
        cx.send([leader], Message::Change(request.clone()));
        self.keep(cx.now, members, request);
        Ok(true)
    }

    /// Holds a request that is verified and on disk.
    pub fn keep(&mut self, now: Time, members: &Membership, request: ChangeRequest) {
        if counts_in(members, &request) {
            self.since.get_or_insert(now);
            self.requests.insert(request.subject(), request);
        }
    }

    /// Drops the requests of other epochs. A snapshot can skip the round that ended one.
    pub fn follow(&mut self, members: &Membership) {
        self.requests.retain(|_, request| request.epoch == members.epoch);
        self.since.take_if(|_| self.requests.is_empty());
    }

    pub fn requests(&self) -> impl Iterator<Item = &ChangeRequest> {
        self.requests.values()
    }

    /// When the first of the waiting requests arrived.
    pub fn since(&self) -> Option<Time> {
        self.since
    }
}

fn counts_in(members: &Membership, request: &ChangeRequest) -> bool {
    (request.cluster, request.epoch) == (members.cluster, members.epoch) && members.allows(&request.change)
}

/// A learner's request to join.
#[derive(Debug, Default)]
pub(crate) struct Petition {
    epoch: Epoch,
    acknowledged: BTreeSet<PublicKey>,
    timer: Throttle,
}

impl Petition {
    /// Asks `members` again, unless a quorum of this epoch has the request on disk.
    pub fn press(&mut self, cx: &mut Context, members: &Membership, admission: &Admission) {
        if self.epoch != members.epoch {
            *self = Self { epoch: members.epoch, ..Self::default() };
        }
        let heard = members.keys().filter(|key| self.acknowledged.contains(key)).count() >= members.quorum();
        if !heard && self.timer.allows(cx.now, cx.config.retry()) {
            let request = ChangeRequest::sign(&cx.network, &cx.key, members, Change::Join(Box::new(admission.clone())));
            cx.send(members.keys(), Message::Change(request));
        }
    }

    pub fn on_collected(&mut self, from: PublicKey, epoch: Epoch) {
        if epoch == self.epoch {
            self.acknowledged.insert(from);
        }
    }
}
