//! The actions of the root, of the authority and of the regions' keys.

use super::access::ALL_RIGHTS;
use super::executor::{RoundWrites, SystemState};
use super::rejection::{Refused, Rejection, StoredOutcome, Verdict, require};
use super::{RestoreState, keys};
use crate::authority::{Action, Approval, AuditEvent, AuditLog, ClientEntry, Delegation};
use crate::limits::{MAX_CLIENTS, MAX_CLUSTERS, MAX_REGION_CLIENTS, MAX_ROTATIONS};
use crate::membership::check_name;
use crate::storage::{State, StorageError};
use crate::{ClusterId, Principal, PublicKey};

/// On whose word an operation is executed.
#[derive(Clone, Copy)]
pub(super) enum Actor<'a> {
    Root(&'a Approval),
    Authority(PublicKey),
    Region(ClusterId, PublicKey),
}

impl Actor<'_> {
    pub fn region(self) -> Option<ClusterId> {
        match self {
            Self::Region(cluster, _) => Some(cluster),
            Self::Root(_) | Self::Authority(_) => None,
        }
    }

    pub fn audit(self, writes: &mut RoundWrites, event: AuditEvent) -> Result<(), StorageError> {
        match self {
            Self::Root(approval) => writes.audit(AuditLog::Root, approval.signatures.keys().copied().collect(), event),
            Self::Authority(key) => writes.audit(AuditLog::Root, vec![key], event),
            Self::Region(cluster, key) => writes.audit(AuditLog::Region(cluster), vec![key], event),
        }
    }
}

impl SystemState {
    /// What `key` may act as on its own signature.
    pub(super) fn actor(&self, key: PublicKey) -> Option<Actor<'static>> {
        let region = || self.governance.region_of(key).map(|region| Actor::Region(region.cluster, key));
        self.is_authority(key).then_some(Actor::Authority(key)).or_else(region)
    }

    /// Executes an approval that the root has given. It is used up even if its action is refused.
    pub(super) fn approve(
        &mut self,
        writes: &mut RoundWrites,
        approval: &Approval,
    ) -> Result<StoredOutcome, StorageError> {
        self.governance.spend(approval);
        if approval.proposal.name != self.name {
            return Ok(StoredOutcome::rejected(writes.version, Rejection::OtherNetwork));
        }
        self.act(writes, Actor::Root(approval), approval.proposal.action.clone())
    }

    pub(super) fn act(
        &mut self,
        writes: &mut RoundWrites,
        actor: Actor,
        action: Action,
    ) -> Result<StoredOutcome, StorageError> {
        let verdict = match (&action, actor) {
            (Action::AdmitClient(entry), _) => self.admit_client(writes, actor.region(), entry),
            (Action::RevokeClient(key), _) => match self.check_owner(actor.region(), *key) {
                Ok(()) if !self.clients.remove(&mut writes.system, *key) => {
                    return Ok(StoredOutcome::Applied(Vec::new()));
                }
                verdict => verdict,
            },
            (Action::RevokeAdmission(cluster, ..), Actor::Region(own, _)) if *cluster != own => {
                Err(Rejection::NeedsRoot.into())
            }
            (Action::RevokeAdmission(cluster, name, key), _) => self.revoke_admission(*cluster, name, *key),
            (_, Actor::Region(..)) => Err(Rejection::NeedsRoot.into()),

            (Action::Rotate(next), Actor::Root(approval)) => {
                let has_room = require(next.generation <= MAX_ROTATIONS, Rejection::TooManyRotations);
                // Only the authority can finish a restore.
                let verdict = has_room.and(require(!self.is_restoring(), Rejection::Restoring));
                verdict.map(|()| self.governance.rotate(&mut writes.system, approval, next.clone()))
            }
            (Action::AddRegion(new), Actor::Root(approval)) => {
                let is_retired = writes.system.get(&keys::retired(new.cluster))?.is_some();
                self.check_new_region(new, is_retired).and_then(|()| self.delegate(writes, approval, new))
            }
            (Action::Delegate(new), Actor::Root(approval)) => {
                self.check_cluster(new.cluster, &new.name).and_then(|()| self.delegate(writes, approval, new))
            }
            // A mandate consists of approvals.
            (Action::Rotate(_) | Action::AddRegion(_) | Action::Delegate(_), _) => Err(Rejection::NeedsRoot.into()),

            (Action::RemoveCluster(cluster, name), _) => self.dismiss(writes, *cluster, name, false),
            (Action::Expel(cluster, name), _) => self.dismiss(writes, *cluster, name, true),
            (Action::Survive(clusters), _) => {
                self.seats.ask(*clusters);
                Ok(())
            }
            (Action::Execute(_), _) if self.is_restoring() => Err(Rejection::Restoring.into()),
            (Action::Execute(operation), _) => {
                let (operations, root) = ([operation.clone()], Principal { rights: &ALL_RIGHTS, is_authority: true });
                self.directory.service = RestoreState::Serving;
                let mut records = Vec::new();
                let results = writes.application.execute_as(&mut writes.data, &operations, root, &mut records)?;
                // The operation itself may hold a value or a password's hash, and keys that may not read those read the log.
                actor.audit(writes, AuditEvent::Application(records.pop().unwrap_or_default()))?;
                return Ok(StoredOutcome::Applied(results));
            }
        };
        match verdict {
            Ok(()) => actor.audit(writes, AuditEvent::Action(action)).map(|()| StoredOutcome::Applied(Vec::new())),
            Err(refused) => Ok(StoredOutcome::rejected(writes.version, refused)),
        }
    }

    /// A region's key may touch only the clients of its region.
    fn check_owner(&self, region: Option<ClusterId>, key: PublicKey) -> Verdict {
        require(region.is_none() || self.clients.owner(key).is_none_or(|it| it == region), Rejection::ForeignClient)
    }

    fn admit_client(&mut self, writes: &mut RoundWrites, by: Option<ClusterId>, entry: &ClientEntry) -> Verdict {
        check_name(&entry.name).map_err(|fault| Refused(Rejection::BadName, Some(fault)))?;
        require(entry.check().is_ok(), Rejection::BadRights)?;
        require(by.is_none() || by == entry.region, Rejection::ForeignClient)?;
        self.check_owner(by, entry.key)?;
        let owner = self.clients.owner(entry.key);
        require(owner.is_some() || self.clients.len() < MAX_CLIENTS, Rejection::TooManyClients)?;
        if let Some(cluster) = entry.region {
            let region = self.governance.region(cluster).ok_or(Rejection::UnknownCluster)?;
            require(region.rights.lacking(&entry.rights).is_none(), Rejection::BeyondRegion)?;
            let has_room = owner == Some(entry.region) || self.clients.of_region(cluster).count() < MAX_REGION_CLIENTS;
            require(has_room, Rejection::TooManyRegionClients)?;
        }
        self.clients.put(&mut writes.system, entry);
        Ok(())
    }

    /// The name of a cluster that exists, or that a region's key may add.
    pub(super) fn cluster_name(&self, cluster: ClusterId) -> Option<&String> {
        let pending = || self.governance.region(cluster).map(|region| &region.name);
        self.directory.seat(cluster).map(|entry| &entry.membership.name).or_else(pending)
    }

    fn check_cluster(&self, cluster: ClusterId, name: &String) -> Verdict {
        require(self.cluster_name(cluster) == Some(name), Rejection::UnknownCluster)
    }

    fn revoke_admission(&mut self, cluster: ClusterId, name: &String, key: PublicKey) -> Verdict {
        self.check_cluster(cluster, name)?;
        let epoch = self.directory.seat(cluster).map(|entry| entry.membership.epoch).unwrap_or_default();
        require(self.governance.revoke(cluster, epoch, key), Rejection::TooManyRevocations)
    }

    fn check_new_region(&self, new: &Delegation, is_retired: bool) -> Verdict {
        require(!is_retired, Rejection::ClusterRetired)?;
        let seated = self.directory.seats.iter().map(|entry| (entry.membership.cluster, &entry.membership.name));
        let mut all: Vec<_> = seated.chain(self.governance.regions().map(|it| (it.cluster, &it.name))).collect();
        all.sort();
        all.dedup();
        require(all.iter().all(|(id, name)| *id != new.cluster && **name != new.name), Rejection::ClusterNameTaken)?;
        require(all.len() < MAX_CLUSTERS, Rejection::TooManyClusters)
    }

    fn delegate(&mut self, writes: &mut RoundWrites, approval: &Approval, new: &Delegation) -> Verdict {
        require(new.check().is_ok(), Rejection::BadRights)?;
        let holder = self.governance.region_of(new.key).map(|other| other.cluster);
        let is_free = holder.is_none_or(|cluster| cluster == new.cluster) && new.key != self.network.authority;
        require(is_free, Rejection::RegionKeyTaken)?;
        self.clients.prune(&mut writes.system, new.cluster, |rights| new.rights.lacking(rights).is_none());
        self.governance.delegate(approval, new.clone(), self.directory.seat(new.cluster).is_none());
        Ok(())
    }

    fn dismiss(&mut self, writes: &mut RoundWrites, cluster: ClusterId, name: &String, at_once: bool) -> Verdict {
        self.check_cluster(cluster, name)?;
        let is_pending = self.directory.seat(cluster).is_none();
        if is_pending {
            writes.system.put(keys::retired(cluster), Vec::new());
        } else {
            self.remove_cluster(writes, cluster)?;
        }
        if at_once || is_pending {
            self.governance.withdraw(cluster);
            self.clients.prune(&mut writes.system, cluster, |_| false);
        }
        Ok(())
    }

    /// At the end of a round: revokes the clients of the regions that have gone, and stores what has changed.
    pub(super) fn settle_regions(&mut self, writes: &mut RoundWrites) {
        for cluster in self.governance.follow(&self.directory) {
            self.clients.prune(&mut writes.system, cluster, |_| false);
        }
        self.governance.save(&mut writes.system);
    }
}
