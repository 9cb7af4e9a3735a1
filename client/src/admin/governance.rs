//! Approvals of the root, the regions' keys, clients with limited rights, and the audit logs. All need version 2.

use std::time::Duration;

use borsh::BorshDeserialize;
use bytes::Bytes;
use hamava_protocol::authority::{Action, Approval, AuditEntry, ClientEntry, Delegation, Mandate, Proposal};
use hamava_protocol::wire::{AuthorityQuery, Query};
use hamava_protocol::{ClusterId, Grant, Payload};

use super::{Admin, approval};
use crate::{Consistency, Error};

/// For how long an approval holds that the authority signs and delivers in one step.
const OWN_APPROVAL_LIFE: Duration = Duration::from_secs(3600);

impl Admin {
    async fn require_version_2(&self) -> Result<(), Error> {
        let cause = "the network runs version 1, which has only one key and no rights; run `hamava upgrade` first";
        self.runs_version_2().await?.then_some(()).ok_or_else(|| Error::Rejected(cause.into()))
    }

    async fn ask<T: BorshDeserialize>(&self, query: AuthorityQuery) -> Result<T, Error> {
        self.client.look_up(Query::Authority(query), Consistency::Linearizable).await
    }

    /// A request for the current root to approve `action`. Any key may make one. It is the same each time, and gets
    /// its expiry from the first key that [signs](approval::sign) it.
    pub async fn request(&self, action: Action) -> Result<Approval, Error> {
        self.require_version_2().await?;
        let generation = self.client.powers(Consistency::Linearizable).await?.root.generation;
        let (network, name) = (self.client.network(), self.client.network_name());
        let proposal = Proposal { network, name, generation, nonce: 0, expires: 0, action };
        Ok(Approval { proposal, signatures: Default::default() })
    }

    /// Whether `approval` has been executed under the current root, with or without effect.
    pub async fn is_used(&self, approval: &Approval) -> Result<bool, Error> {
        self.require_version_2().await?;
        self.ask(AuthorityQuery::IsUsed(approval.id())).await
    }

    /// Has the network execute `approval`. Any key may do this. Returns the result of an [`Action::Execute`].
    pub async fn deliver(&self, approval: &Approval) -> Result<Option<Bytes>, Error> {
        let refuse = |cause: String| Err(Error::Rejected(cause));
        if self.is_used(approval).await? {
            return refuse("the approval has been used already, and cannot be used again".into());
        }
        let root = self.client.powers(Consistency::Linearizable).await?.root;
        if let Err(cause) = approval.verify(&self.client.session().network, &root) {
            let signed = root.keys.iter().filter(|key| approval.signatures.contains_key(key)).count();
            return refuse(format!(
                "{cause} (it has {signed} of the {} signatures that the root needs)",
                root.threshold
            ));
        }
        if approval.proposal.expires <= approval::now() {
            return refuse("the approval has expired; request and sign a new one".into());
        }
        Ok(self.send(Payload::Approval(Box::new(approval.clone())), false).await?.pop())
    }

    /// Takes `action` on the client's own signature, which has to be the authority's or a region's.
    pub async fn act(&self, action: Action) -> Result<(), Error> {
        match action {
            Action::Rotate(_) | Action::AddRegion(_) | Action::Delegate(_) if self.has_first_key() => {
                let mut approval = self.request(action).await?;
                approval::sign(&mut approval, self.key(), OWN_APPROVAL_LIFE);
                self.deliver(&approval).await.map(drop)
            }
            _ => {
                self.require_version_2().await?;
                self.write(Payload::Action(Box::new(action))).await
            }
        }
    }

    /// The regions' keys, with those whose clusters are still to be added.
    pub async fn regions(&self) -> Result<Vec<Delegation>, Error> {
        if self.runs_version_2().await? { self.ask(AuthorityQuery::Regions).await } else { Ok(Vec::new()) }
    }

    /// All admitted clients.
    pub async fn client_entries(&self) -> Result<Vec<ClientEntry>, Error> {
        if !self.runs_version_2().await? {
            let grants: Vec<Grant> = self.client.look_up(Query::Clients, Consistency::Linearizable).await?;
            return Ok(grants.into_iter().map(Into::into).collect());
        }
        let mut entries = Vec::<ClientEntry>::new();
        loop {
            match self.ask::<Vec<ClientEntry>>(AuthorityQuery::Clients(entries.last().map(|it| it.key))).await? {
                page if page.is_empty() => return Ok(entries),
                page => entries.extend(page),
            }
        }
    }

    /// The entries of all audit logs, oldest first.
    pub async fn audit(&self) -> Result<Vec<AuditEntry>, Error> {
        self.require_version_2().await?;
        let mut entries = Vec::<AuditEntry>::new();
        loop {
            let after = entries.last().map(|it| (it.log, it.number));
            match self.ask::<Option<Vec<AuditEntry>>>(AuthorityQuery::Audit(after)).await? {
                None => {
                    return Err(Error::Rejected(
                        "the audit needs a key that may read all keys, or a region's key".into(),
                    ));
                }
                Some(page) if page.is_empty() => break,
                Some(page) => entries.extend(page),
            }
        }
        entries.sort_by_key(|entry| (entry.round, entry.index));
        Ok(entries)
    }

    /// The mandate that the client's signatures for `cluster` need. The authority needs none.
    pub async fn mandate_for(&self, cluster: &str) -> Result<Option<(ClusterId, Box<Mandate>)>, Error> {
        let powers = self.client.powers(Consistency::Monotonic).await?;
        let own = match powers.region {
            _ if powers.is_authority => return Ok(None),
            Some(region) if region.name == cluster => region.cluster,
            _ => {
                return Err(Error::Rejected(format!(
                    "this needs the key of the region {cluster}, which the root names"
                )));
            }
        };
        let mandate: Option<Box<Mandate>> = self.ask(AuthorityQuery::Mandate(own)).await?;
        mandate.map(|mandate| Some((own, mandate))).ok_or(Error::Denied)
    }
}
