//! Who may read, write, give notices and admit replicas.

use std::sync::{Arc, LazyLock};

use super::Executor;
use super::budget::Account;
use super::executor::SystemState;
use crate::authority::{Approval, Rights};
use crate::limits::MAX_NOTICE_BYTES;
use crate::wire::Credential;
use crate::{Access, Admission, Bundle, Change, ChangeRequest, ClusterId, NoticeSender, PublicKey, Round, Version};

pub(super) static ALL_RIGHTS: LazyLock<Arc<Rights>> = LazyLock::new(|| Arc::new(Rights::all()));

/// Who has allowed a replica to follow, join or leave a cluster. The signature has been checked.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Sanction {
    pub cluster: ClusterId,
    signer: PublicKey,
    subject: PublicKey,
    is_leave: bool,
}

impl SystemState {
    pub(super) fn is_authority(&self, key: PublicKey) -> bool {
        key == self.network.authority && self.governance.root().generation == 0
    }

    pub(super) fn rights(&self, key: PublicKey) -> Option<&Arc<Rights>> {
        if self.is_authority(key) { Some(&ALL_RIGHTS) } else { self.clients.rights(key) }
    }

    pub(super) fn access(&self, key: PublicKey) -> Option<Access> {
        self.rights(key)?.access
    }

    /// The approval in `bundle`, if it can be executed.
    pub(super) fn approval_in(&self, version: Version, bundle: &Bundle) -> Option<Approval> {
        bundle.approval().filter(|approval| version >= Version::V2 && self.governance.takes(&self.network, approval))
    }

    /// Whether the signer of `bundle` may have such a bundle ordered.
    pub(super) fn may_submit(&self, version: Version, bundle: &Bundle) -> bool {
        let signer = bundle.signer();
        if bundle.is_notice() {
            self.directory.membership_of(signer).is_some() && bundle.size() <= MAX_NOTICE_BYTES
        } else if bundle.is_approval() && version >= Version::V2 {
            self.approval_in(version, bundle).is_some()
        } else {
            self.access(signer) == Some(Access::ReadWrite) || self.governance.region_of(signer).is_some()
        }
    }

    /// Only members give notices.
    pub(super) fn notice_sender(&self, version: Version, round: Round, key: PublicKey) -> Option<NoticeSender> {
        let members = self.directory.membership_of(key)?;
        let clusters = self.directory.seats_in(round).count().clamp(1, if version >= Version::V2 { 2 } else { 1 });
        let (cluster, epoch, needed) = (members.cluster, members.epoch, members.weak_quorum());
        Some(NoticeSender { key, cluster, epoch, needed, clusters })
    }

    /// Whose budget pays for `bundle`.
    pub(super) fn account(&self, version: Version, bundle: &Bundle) -> Account {
        let signer = bundle.signer();
        if self.is_authority(signer) || self.approval_in(version, bundle).is_some() {
            Account::Authority
        } else if self.access(signer) == Some(Access::ReadWrite) {
            Account::Writer(signer)
        } else if self.directory.membership_of(signer).is_some() || self.governance.region_of(signer).is_some() {
            Account::Member(signer)
        } else {
            Account::Strangers
        }
    }

    /// The keys that may admit and remove the replicas of `cluster`.
    pub(super) fn admitters(&self, cluster: ClusterId) -> impl Iterator<Item = PublicKey> {
        let authority = Some(self.network.authority).filter(|key| self.is_authority(*key));
        authority.into_iter().chain(self.governance.region(cluster).map(|region| region.key))
    }
}

impl Executor {
    pub(crate) fn rights(&self, key: PublicKey) -> Option<&Arc<Rights>> {
        self.system_state().rights(key)
    }

    pub(crate) fn is_authority(&self, key: PublicKey) -> bool {
        self.system_state().is_authority(key)
    }

    /// Whether `key` is a client's, a region's or the root's.
    pub(crate) fn knows(&self, key: PublicKey) -> bool {
        let governance = &self.system_state().governance;
        self.rights(key).is_some() || governance.region_of(key).is_some() || governance.root().keys.contains(&key)
    }

    /// Who has authorised `request`, if that still holds.
    pub(crate) fn sanction(&self, request: &ChangeRequest) -> Option<Sanction> {
        let system = self.system_state();
        let (network, cluster, subject) = (&system.network, request.cluster, request.subject());
        let region = system.governance.region(cluster).map(|region| region.key);
        let signers = match request.change {
            Change::Join(_) => [Some(network.authority), None],
            Change::Leave(_) => [Some(subject), Some(network.authority)],
            Change::JoinByRegion(_) | Change::LeaveByRegion(_) => [region, None],
        };
        let admission = request.change.admission();
        let has_signed = |signer: &PublicKey| {
            admission.map_or_else(|| request.verify_by(network, *signer), |it| it.verify_by(network, *signer)).is_ok()
        };
        let signer = signers.into_iter().flatten().find(has_signed)?;
        Some(Sanction { cluster, signer, subject, is_leave: admission.is_none() }).filter(|it| self.upholds(it))
    }

    /// Who, of those that may, has signed the credential of the learner `subject`.
    pub(crate) fn sanction_learner(&self, subject: PublicKey, credential: &Credential) -> Option<Sanction> {
        let system = self.system_state();
        let cluster = match credential {
            Credential::Admission(Admission { cluster, .. }) => *cluster,
            Credential::Charter(genesis) => genesis.membership.cluster,
        };
        let signer = system.admitters(cluster).find(|signer| match credential {
            Credential::Admission(admission) => admission.verify_by(&system.network, *signer).is_ok(),
            Credential::Charter(genesis) => genesis.verify_by(&system.network, *signer).is_ok(),
        })?;
        Some(Sanction { cluster, signer, subject, is_leave: false })
    }

    /// Whether the signer of `sanction` still may give it, and it has not been revoked.
    pub(crate) fn upholds(&self, sanction: &Sanction) -> bool {
        let (system, Sanction { cluster, signer, subject, is_leave }) = (self.system_state(), *sanction);
        let may_sign = system.admitters(cluster).any(|key| key == signer);
        if is_leave {
            return may_sign || signer == subject;
        }
        let exists = system.directory.seat(cluster).is_some() || self.has_retired(cluster) == Ok(false);
        may_sign && exists && !system.governance.is_revoked(cluster, subject)
    }
}
