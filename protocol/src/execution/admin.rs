//! Changes to who takes part: members, clusters and clients. Each may be repeated without harm.

use super::executor::{RoundWrites, SystemState};
use super::rejection::{Refused, Rejection, StoredOutcome};
use super::{ClusterEntry, RestoreState, Schedule, UNSEATED, Upgrade, keys};
use crate::codec::encode;
use crate::limits::{MAX_CLIENTS, MAX_CLUSTERS};
use crate::membership::check_name;
use crate::storage::{State, StorageError};
use crate::{Admin, ClusterGenesis, ClusterId, CommitProof, Digest, Grant, Round, Version};

/// Done, or the cause of refusal.
type Verdict = Result<(), Refused>;

fn require(holds: bool, otherwise: Rejection) -> Verdict {
    holds.then_some(()).ok_or(otherwise.into())
}

pub(super) fn execute(
    system_state: &mut SystemState,
    writes: &mut RoundWrites,
    operation: Admin,
) -> Result<StoredOutcome, StorageError> {
    let restoring = matches!(system_state.directory.service, RestoreState::Restoring(_));
    let verdict = match operation {
        Admin::AdmitClient(grant) => system_state.admit(writes, &grant),
        Admin::RevokeClient(key) => {
            system_state.clients.remove(&key);
            writes.system.delete(keys::client(key));
            Ok(())
        }
        Admin::AddCluster(charter) => {
            let retired = writes.system.get(&keys::retired(charter.membership.cluster))?.is_some();
            require(!retired, Rejection::ClusterRetired).and_then(|()| system_state.add_cluster(writes.round, charter))
        }
        Admin::RemoveCluster(cluster) => system_state.remove_cluster(writes, cluster),
        Admin::BeginRestore(backup) => system_state.begin_restore(backup),
        Admin::Restore(entries) if restoring => {
            entries.into_iter().for_each(|(key, value)| writes.data.put(key, value));
            Ok(())
        }
        Admin::FinishRestore if restoring => {
            system_state.directory.service = RestoreState::Serving;
            writes.application.load(&writes.data)?;
            writes.application.set_version(writes.version);
            Ok(())
        }
        Admin::Restore(_) | Admin::FinishRestore => Err(Rejection::NotRestoring.into()),
    };
    Ok(verdict.map_or_else(
        |refused| StoredOutcome::rejected(writes.version, refused),
        |()| StoredOutcome::Applied(Vec::new()),
    ))
}

impl SystemState {
    /// Applies a round's joins and leaves. Rounds then run for a window, after which the leavers may go.
    pub(super) fn reconfigure(&mut self, proof: &CommitProof) {
        if let Some(seat) = self.directory.seats.iter_mut().find(|seat| seat.membership.cluster == proof.header.cluster)
            && let Some(next) = proof.next_membership(&self.network, &seat.membership)
        {
            seat.membership = next;
            self.stay_busy(proof.header.round + self.window);
        }
    }

    /// Schedules the switch, and returns whether the network is now bound for that version or a later one.
    pub(super) fn upgrade(&mut self, writes: &mut RoundWrites, upgrade: &Upgrade) -> bool {
        let target = self.schedule.target;
        if upgrade.version <= target {
            // Before the first switch there may be replicas that reject every such payload.
            return target > Version::V1;
        }
        let is_next = upgrade.version <= Version::LATEST && writes.version == target;
        if !is_next || !upgrade.is_unanimous(&self.network, &self.directory) {
            return false;
        }
        self.schedule = Schedule { previous: target, target: upgrade.version, from: writes.round + self.window };
        writes.system.put(keys::VERSION, encode(&self.schedule));
        self.stay_busy(self.schedule.from);
        true
    }

    fn stay_busy(&mut self, until: Round) {
        self.directory.busy_until = self.directory.busy_until.max(until);
    }

    fn admit(&mut self, writes: &mut RoundWrites, grant: &Grant) -> Verdict {
        check_name(&grant.name).map_err(|fault| Refused(Rejection::BadName, Some(fault)))?;
        if self.clients.len() >= MAX_CLIENTS && !self.clients.contains_key(&grant.key) {
            return Err(Rejection::TooManyClients.into());
        }
        self.clients.insert(grant.key, grant.access);
        writes.system.put(keys::client(grant.key), encode(grant));
        Ok(())
    }

    /// Whoever votes in round `r + W` has executed round `r`, so every voter knows of the cluster by then. With
    /// eras, an ending gives the cluster its seat instead.
    fn add_cluster(&mut self, round: Round, charter: ClusterGenesis) -> Verdict {
        charter.verify(&self.network).map_err(|fault| Refused(Rejection::BadCharter, Some(fault)))?;
        let new = charter.membership;
        if self.directory.seat(new.cluster).is_some() {
            return Ok(());
        }
        for ClusterEntry { membership: old, .. } in &self.directory.seats {
            require(old.name != new.name, Rejection::ClusterNameTaken)?;
            require(!old.keys().any(|key| new.contains(key)), Rejection::ReplicaTaken)?;
        }
        if self.directory.seats.len() >= MAX_CLUSTERS {
            return Err(Rejection::TooManyClusters.into());
        }
        let (cluster, first) = (new.cluster, if self.seats.eras.is_some() { UNSEATED } else { round + self.window });
        self.directory.seats.push(ClusterEntry { membership: new, first, last: None });
        self.directory.seats.sort_by_key(|seat| seat.membership.cluster);
        if first == UNSEATED {
            self.seats.request(|change| change.seats.extend([cluster]));
        } else {
            self.stay_busy(first);
        }
        Ok(())
    }

    fn remove_cluster(&mut self, writes: &mut RoundWrites, cluster: ClusterId) -> Verdict {
        if let Some(eras) = &self.seats.eras {
            if eras.change.seats.contains(&cluster) {
                require(eras.change.seats.len() > 1, Rejection::LastCluster)?;
                self.seats.request(|change| change.seats.retain(|seat| *seat != cluster));
                writes.system.put(keys::retired(cluster), Vec::new());
            }
            return Ok(());
        }
        let seats = &mut self.directory.seats;
        let staying = seats.iter().filter(|seat| seat.last.is_none()).count();
        let Some(seat) = seats.iter_mut().find(|seat| seat.membership.cluster == cluster && seat.last.is_none()) else {
            return Ok(());
        };
        require(staying > 1, Rejection::LastCluster)?;
        let last = (writes.round + self.window).back(1);
        seat.last = Some(last);
        writes.system.put(keys::retired(cluster), Vec::new());
        self.stay_busy(last + self.window);
        Ok(())
    }

    fn begin_restore(&mut self, backup: Digest) -> Verdict {
        match self.directory.service {
            RestoreState::Serving => return Err(Rejection::NotEmpty.into()),
            RestoreState::Restoring(other) => require(other == backup, Rejection::OtherRestore)?,
            RestoreState::Pristine => self.directory.service = RestoreState::Restoring(backup),
        }
        Ok(())
    }
}
