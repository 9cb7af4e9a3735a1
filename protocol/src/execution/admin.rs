//! Changes to who takes part: members, clusters and clients. Each may be repeated without harm.

use super::ledger::{Draft, Registry};
use super::rejection::{Refused, Rejection, StoredOutcome};
use super::{Schedule, Seat, Service, Upgrade, keys};
use crate::codec::encode;
use crate::limits::{MAX_CLIENTS, MAX_CLUSTERS};
use crate::membership::check_name;
use crate::storage::{State, StorageError};
use crate::{Admin, Charter, ClusterId, Digest, Grant, Round, Seal, Version};

/// Done, or the cause of refusal.
type Verdict = Result<(), Refused>;

fn require(holds: bool, otherwise: Rejection) -> Verdict {
    holds.then_some(()).ok_or(otherwise.into())
}

pub(super) fn execute(
    registry: &mut Registry,
    draft: &mut Draft,
    operation: Admin,
) -> Result<StoredOutcome, StorageError> {
    let restoring = matches!(registry.directory.service, Service::Restoring(_));
    let verdict = match operation {
        Admin::AdmitClient(grant) => registry.admit(draft, &grant),
        Admin::RevokeClient(key) => {
            registry.clients.remove(&key);
            draft.system.delete(keys::client(key));
            Ok(())
        }
        Admin::AddCluster(charter) => {
            let retired = draft.system.get(&keys::retired(charter.membership.cluster))?.is_some();
            require(!retired, Rejection::ClusterRetired).and_then(|()| registry.add_cluster(draft.round, charter))
        }
        Admin::RemoveCluster(cluster) => registry.remove_cluster(draft, cluster),
        Admin::BeginRestore(backup) => registry.begin_restore(backup),
        Admin::Restore(entries) if restoring => {
            entries.into_iter().for_each(|(key, value)| draft.data.put(key, value));
            Ok(())
        }
        Admin::FinishRestore if restoring => {
            registry.directory.service = Service::Serving;
            draft.application.load(&draft.data)?;
            draft.application.set_version(draft.version);
            Ok(())
        }
        Admin::Restore(_) | Admin::FinishRestore => Err(Rejection::NotRestoring.into()),
    };
    Ok(verdict.map_or_else(
        |refused| StoredOutcome::rejected(draft.version, refused),
        |()| StoredOutcome::Applied(Vec::new()),
    ))
}

impl Registry {
    /// Applies a round's joins and leaves. Rounds then run for a window, after which the leavers may go.
    pub(super) fn reconfigure(&mut self, seal: &Seal) {
        if let Some(seat) = self.directory.seats.iter_mut().find(|seat| seat.membership.cluster == seal.header.cluster)
            && let Some(next) = seal.next_membership(&self.network, &seat.membership)
        {
            seat.membership = next;
            self.stay_busy(seal.header.round + self.window);
        }
    }

    /// Schedules the switch, and returns whether the network is now bound for that version or a later one.
    pub(super) fn upgrade(&mut self, draft: &mut Draft, upgrade: &Upgrade) -> bool {
        let target = self.schedule.target;
        if upgrade.version <= target {
            // Before the first switch there may be replicas that reject every such payload.
            return target > Version::V1;
        }
        let is_next = upgrade.version <= Version::LATEST && draft.version == target;
        if !is_next || !upgrade.is_unanimous(&self.network, &self.directory) {
            return false;
        }
        self.schedule = Schedule { previous: target, target: upgrade.version, from: draft.round + self.window };
        draft.system.put(keys::VERSION, encode(&self.schedule));
        self.stay_busy(self.schedule.from);
        true
    }

    fn stay_busy(&mut self, until: Round) {
        self.directory.busy_until = self.directory.busy_until.max(until);
    }

    fn admit(&mut self, draft: &mut Draft, grant: &Grant) -> Verdict {
        check_name(&grant.name).map_err(|fault| Refused(Rejection::BadName, Some(fault)))?;
        if self.clients.len() >= MAX_CLIENTS && !self.clients.contains_key(&grant.key) {
            return Err(Rejection::TooManyClients.into());
        }
        self.clients.insert(grant.key, grant.access);
        draft.system.put(keys::client(grant.key), encode(grant));
        Ok(())
    }

    /// Whoever votes in round `r + W` has executed round `r`, so every voter knows of the cluster by then.
    fn add_cluster(&mut self, round: Round, charter: Charter) -> Verdict {
        charter.verify(&self.network).map_err(|fault| Refused(Rejection::BadCharter, Some(fault)))?;
        let new = charter.membership;
        if self.directory.seat(new.cluster).is_some() {
            return Ok(());
        }
        for Seat { membership: old, .. } in &self.directory.seats {
            require(old.name != new.name, Rejection::ClusterNameTaken)?;
            require(!old.keys().any(|key| new.contains(key)), Rejection::ReplicaTaken)?;
        }
        if self.directory.seats.len() >= MAX_CLUSTERS {
            return Err(Rejection::TooManyClusters.into());
        }
        let first = round + self.window;
        self.directory.seats.push(Seat { membership: new, first, last: None });
        self.directory.seats.sort_by_key(|seat| seat.membership.cluster);
        self.stay_busy(first);
        Ok(())
    }

    fn remove_cluster(&mut self, draft: &mut Draft, cluster: ClusterId) -> Verdict {
        let seats = &mut self.directory.seats;
        let staying = seats.iter().filter(|seat| seat.last.is_none()).count();
        let Some(seat) = seats.iter_mut().find(|seat| seat.membership.cluster == cluster && seat.last.is_none()) else {
            return Ok(());
        };
        require(staying > 1, Rejection::LastCluster)?;
        let last = (draft.round + self.window).back(1);
        seat.last = Some(last);
        draft.system.put(keys::retired(cluster), Vec::new());
        self.stay_busy(last + self.window);
        Ok(())
    }

    fn begin_restore(&mut self, backup: Digest) -> Verdict {
        match self.directory.service {
            Service::Serving => return Err(Rejection::NotEmpty.into()),
            Service::Restoring(other) => require(other == backup, Rejection::OtherRestore)?,
            Service::Pristine => self.directory.service = Service::Restoring(backup),
        }
        Ok(())
    }
}
