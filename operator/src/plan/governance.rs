//! The region's key, and the steps that need the root.
//!
//! While the operator has the authority key, it delegates to the region's key by itself. Otherwise it signs with the
//! region's key, and asks a person for whatever that key may not do.

use hamava_client::admin::approval::{cluster_id, describe, prefix_span};
use hamava_protocol::authority::{Action, Approval, ClientEntry, Delegation, Proposal, Rights, Root, Span, Spans};
use hamava_protocol::{Access, ClusterId, Digest, NetworkId};

use super::{Observed, Reason, Step};
use crate::identity::{Identity, Stage};
use crate::names::APPROVAL;

/// What a network of version 2 says of its root and of the operator's key.
#[derive(Clone, Debug)]
pub struct Governance {
    pub network: NetworkId,
    /// The network's name.
    pub name: String,
    pub root: Root,
    pub signer: Signer,
}

/// What the operator signs as.
#[derive(Clone, Debug, PartialEq)]
pub enum Signer {
    Authority,
    Region(Delegation),
    /// The region's key is new, or has been replaced or withdrawn. It can only ask for approvals and deliver them.
    Unapproved,
}

/// An approval that a person has handed in.
#[derive(Clone, Debug)]
pub enum Offer {
    Valid(Box<Approval>),
    /// The network has executed it, with or without effect.
    Used(Action),
    /// Why it cannot be delivered.
    Unusable(String),
}

impl Governance {
    /// The unsigned request for `action`. It is the same each time, so it causes no writes of the status.
    pub fn request(&self, action: Action) -> Approval {
        let (network, name, generation) = (self.network.id, self.name.clone(), self.root.generation);
        let proposal = Proposal { network, name, generation, nonce: 0, expires: 0, action };
        Approval { proposal, signatures: Default::default() }
    }
}

impl Observed {
    fn signer(&self) -> Option<&Signer> {
        self.governance.as_ref().map(|governance| &governance.signer)
    }

    /// Whether only an approval can do what the region's key may not.
    pub fn lacks_authority(&self) -> bool {
        self.signer().is_some_and(|signer| *signer != Signer::Authority)
    }

    pub fn is_unapproved(&self) -> bool {
        self.signer() == Some(&Signer::Unapproved)
    }

    /// What the root has given to the key in the region's Secret.
    pub fn delegation(&self) -> Option<Delegation> {
        match self.signer()? {
            Signer::Region(delegation) => Some(delegation.clone()),
            Signer::Authority => {
                let identity = self.identity.as_ref().filter(|identity| identity.stage == Stage::Joined)?;
                self.wanted_delegation(identity.cluster()).filter(|it| identity.delegation == Some(Digest::of(it)))
            }
            Signer::Unapproved => None,
        }
    }

    /// Users and backups concern all keys, so a region that is limited to some asks for neither.
    fn wanted_delegation(&self, cluster: ClusterId) -> Option<Delegation> {
        let ranges: Vec<Span> = self.key_prefixes.iter().flatten().cloned().map(prefix_span).collect();
        let rights = if ranges.is_empty() || ranges.contains(&Span::ALL) {
            Rights::all()
        } else {
            Rights { ranges, manages_users: false, backs_up: false, ..Rights::all() }
        };
        Some(Delegation { cluster, name: self.name.clone(), key: self.region_key?, rights })
    }

    /// The gateways as a client of the region, once the region has a key.
    pub fn gateway_entry(&self) -> Option<ClientEntry> {
        let (key, Delegation { cluster, rights, .. }) = (self.gateway_key?, self.delegation()?);
        let rights = Rights { backs_up: false, ..rights };
        Some(ClientEntry { key, name: format!("{}-gateway", self.name), rights, region: Some(cluster) })
    }

    /// Whether the gateways' key is admitted, with the rights that the operator can give it.
    pub(super) fn is_gateway_admitted(&self, identity: &Identity) -> bool {
        // A region's key cannot change a client that the authority has kept for itself.
        let is_foreign = self.lacks_authority() && identity.gateway_entry.is_none();
        let is_current = self.gateway_entry().is_none_or(|entry| identity.gateway_entry == Some(Digest::of(&entry)));
        self.gateway_key.is_none() || (self.gateway_key == identity.gateway && (is_current || is_foreign))
    }
}

/// Delegates to the region's key as the authority, if that is still to be done.
pub fn delegate(observed: &Observed, identity: &Identity) -> Option<Step> {
    let is_due = observed.signer() == Some(&Signer::Authority) && observed.delegation().is_none();
    observed.wanted_delegation(identity.cluster()).filter(|_| is_due).map(Step::Delegate)
}

/// Asks the root to approve the region's key, if the network does not know it.
pub fn ask_for_key(observed: &Observed) -> Option<Step> {
    let key = observed.region_key.filter(|_| observed.is_unapproved())?;
    let announced = observed.identity.as_ref().filter(|it| matches!(it.stage, Stage::Announced | Stage::Joined));
    let action = match announced {
        Some(identity) => Action::Delegate(observed.wanted_delegation(identity.cluster())?),
        None => Action::AddRegion(observed.wanted_delegation(cluster_id(&observed.name, key))?),
    };
    Some(ask(observed, action))
}

/// Asks the root for the spec's key prefixes, if the region has others.
pub fn ask_for_prefixes(observed: &Observed) -> Option<Step> {
    let held = observed.delegation().filter(|_| observed.key_prefixes.is_some())?;
    let wanted = observed.wanted_delegation(held.cluster)?;
    let keys = |delegation: &Delegation| -> Spans { delegation.rights.spans(Access::ReadOnly) };
    (keys(&held) != keys(&wanted)).then(|| ask(observed, Action::Delegate(wanted)))
}

/// Delivers the approval that was handed in if it is of just this action, and otherwise asks for one.
pub fn ask(observed: &Observed, action: Action) -> Step {
    match &observed.offer {
        Some(Offer::Valid(approval)) if approval.proposal.action == action => Step::Deliver(approval.clone()),
        _ => Step::Ask(action),
    }
}

/// Says what is asked, and what is wrong with the approval that was handed in.
pub fn reason(observed: &Observed, action: &Action) -> Reason {
    let cause = match action {
        Action::Delegate(_) if observed.is_unapproved() => {
            format!("the network does not know the key in the Secret {}-region-key, so ", observed.name)
        }
        _ => String::new(),
    };
    let fault = match &observed.offer {
        Some(Offer::Valid(_)) => Some("it approves something else"),
        Some(Offer::Used(used)) if used == action => Some("it has been used; an Event says if it was refused"),
        Some(Offer::Unusable(cause)) => Some(cause.as_str()),
        Some(Offer::Used(_)) | None => None,
    };
    let fault = fault.map(|fault| format!(" (the annotation {APPROVAL} is of no use: {fault})")).unwrap_or_default();
    let words = describe(action);
    Reason::new("ApprovalNeeded", format!("{cause}the root must approve status.request{fault}: {words}"))
}
