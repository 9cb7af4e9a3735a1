//! The root, the regions' keys and the revoked admissions, as of an executed round.

use std::collections::{BTreeMap, BTreeSet};

use borsh::{BorshDeserialize, BorshSerialize};

use super::{Directory, keys};
use crate::authority::{Action, Approval, Delegation, Mandate, Root};
use crate::codec::encode;
use crate::limits::{ADMISSION_EPOCHS, MAX_APPROVALS, MAX_REVOKED_ADMISSIONS};
use crate::storage::{State, StorageError, Transaction};
use crate::{ClusterId, Digest, Epoch, NetworkId, PublicKey};

#[derive(BorshSerialize, BorshDeserialize)]
struct Region {
    delegation: Delegation,
    /// The last step of the region's mandate.
    approval: Approval,
    /// Whether its cluster is still to be added.
    is_pending: bool,
}

#[derive(BorshSerialize, BorshDeserialize)]
pub(super) struct Governance {
    root: Root,
    /// The approvals that were executed under this root.
    used: BTreeSet<Digest>,
    regions: BTreeMap<ClusterId, Region>,
    /// The replicas whose admissions are void, each with its cluster's epoch at the time.
    revoked: BTreeMap<ClusterId, BTreeMap<PublicKey, Epoch>>,
    #[borsh(skip)]
    is_changed: bool,
}

impl Governance {
    pub fn open(network: &NetworkId, state: &dyn State) -> Result<Self, StorageError> {
        let (used, regions, revoked) = Default::default();
        let first = || Self { root: Root::first(network), used, regions, revoked, is_changed: false };
        Ok(keys::load(state, keys::GOVERNANCE)?.unwrap_or_else(first))
    }

    pub fn save(&mut self, writes: &mut Transaction<'_>) {
        if std::mem::take(&mut self.is_changed) {
            writes.put(keys::GOVERNANCE, encode(self));
        }
    }

    pub fn root(&self) -> &Root {
        &self.root
    }

    pub fn regions(&self) -> impl Iterator<Item = &Delegation> {
        self.regions.values().map(|region| &region.delegation)
    }

    pub fn region(&self, cluster: ClusterId) -> Option<&Delegation> {
        self.regions.get(&cluster).map(|region| &region.delegation)
    }

    pub fn region_of(&self, key: PublicKey) -> Option<&Delegation> {
        self.regions().find(|region| region.key == key)
    }

    pub fn mandate(&self, state: &dyn State, cluster: ClusterId) -> Result<Option<Mandate>, StorageError> {
        let Some(Region { approval, .. }) = self.regions.get(&cluster) else { return Ok(None) };
        let rotations = keys::load_all(state, (&keys::rotation(0), &keys::rotation(approval.proposal.generation)))?;
        Ok(Some(Mandate { rotations, delegation: approval.clone() }))
    }

    pub fn is_used(&self, approval: Digest) -> bool {
        self.used.contains(&approval)
    }

    /// Whether the root has approved this, and it has not been executed.
    pub fn takes(&self, network: &NetworkId, approval: &Approval) -> bool {
        let has_room = self.used.len() < MAX_APPROVALS || matches!(approval.proposal.action, Action::Rotate(_));
        has_room && !self.is_used(approval.id()) && approval.verify(network, &self.root).is_ok()
    }

    pub fn spend(&mut self, approval: &Approval) {
        self.used.insert(approval.id());
        self.is_changed = true;
    }

    /// Earlier approvals name the old root's generation, so they need not be remembered. The rotation itself is, so
    /// that whoever delivers it again learns that it was executed.
    pub fn rotate(&mut self, writes: &mut Transaction<'_>, approval: &Approval, next: Root) {
        writes.put(keys::rotation(self.root.generation), encode(approval));
        (self.root, self.used, self.is_changed) = (next, [approval.id()].into(), true);
    }

    pub fn delegate(&mut self, approval: &Approval, delegation: Delegation, is_pending: bool) {
        self.regions.insert(delegation.cluster, Region { delegation, approval: approval.clone(), is_pending });
        self.is_changed = true;
    }

    pub fn withdraw(&mut self, cluster: ClusterId) {
        self.is_changed |= self.regions.remove(&cluster).is_some();
    }

    pub fn is_revoked(&self, cluster: ClusterId, key: PublicKey) -> bool {
        self.revoked.get(&cluster).is_some_and(|keys| keys.contains_key(&key))
    }

    /// Returns whether there was room to remember it.
    pub fn revoke(&mut self, cluster: ClusterId, epoch: Epoch, key: PublicKey) -> bool {
        let keys = self.revoked.entry(cluster).or_default();
        // The cluster may have certified many epochs that have not executed yet.
        keys.retain(|_, revoked| epoch < *revoked + 4 * ADMISSION_EPOCHS);
        self.is_changed = true;
        let has_room = keys.len() < MAX_REVOKED_ADMISSIONS || keys.contains_key(&key);
        keys.extend(has_room.then_some((key, epoch)));
        has_room
    }

    /// Follows the directory at the end of a round, and returns the regions whose clusters have gone.
    pub fn follow(&mut self, directory: &Directory) -> Vec<ClusterId> {
        for (cluster, region) in &mut self.regions {
            if region.is_pending && directory.seat(*cluster).is_some() {
                (region.is_pending, self.is_changed) = (false, true);
            }
        }
        let gone = self.regions.extract_if(.., |cluster, it| !it.is_pending && directory.seat(*cluster).is_none());
        let gone: Vec<ClusterId> = gone.map(|(cluster, _)| cluster).collect();
        let is_unknown =
            |cluster: &ClusterId| directory.seat(*cluster).is_none() && !self.regions.contains_key(cluster);
        self.is_changed |= self.revoked.extract_if(.., |cluster, _| is_unknown(cluster)).count() + gone.len() > 0;
        gone
    }
}
