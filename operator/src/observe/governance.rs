//! Which of the operator's keys the network takes, and the approval that a person has handed in.

use anyhow::Result;
use hamava_client::Consistency;
use hamava_client::admin::{Admin, approval};
use hamava_protocol::{Digest, NetworkId};
use kube::ResourceExt;

use super::{Keys, Observation};
use crate::crd::HamavaCluster;
use crate::names::APPROVAL;
use crate::plan::{Governance, Offer, Signer};
use crate::replica_client;

/// A connection under the best key that the operator has.
pub struct Link {
    pub admin: Admin,
    /// It is `None` on version 1.
    pub governance: Option<Governance>,
}

/// What it takes to open a [`Link`].
#[derive(Clone, Copy)]
pub struct Dialer<'a> {
    pub keys: &'a Keys,
    pub network: Option<Digest>,
    /// Whether the network is known to run version 1, so that it need not be asked.
    pub is_version_1: bool,
}

impl Dialer<'_> {
    /// Connects to the cluster of `seeds`, unless `kept` is a connection to it that has the right key.
    pub async fn open(self, seeds: Vec<String>, kept: Option<Admin>, consistency: Consistency) -> Result<Link> {
        let connect = |key| replica_client::connect(seeds.clone(), self.keys.first, key, self.network);
        let admin = match kept {
            Some(admin) => admin,
            None => connect(self.keys.signer(0)).await?,
        };
        let link = self.examine(admin, consistency).await?;
        let key = self.keys.signer(link.governance.as_ref().map_or(0, |it| it.root.generation));
        if key.public() == link.admin.client().key() {
            return Ok(link);
        }
        self.examine(connect(key).await?, consistency).await
    }

    async fn examine(self, admin: Admin, consistency: Consistency) -> Result<Link> {
        if self.is_version_1 || !admin.runs_version_2().await? {
            return Ok(Link { admin, governance: None });
        }
        let (client, powers) = (admin.client(), admin.client().powers(consistency).await?);
        let signer = match powers.region {
            _ if powers.is_authority => Signer::Authority,
            Some(delegation) => Signer::Region(delegation),
            None => Signer::Unapproved,
        };
        let network = NetworkId { id: client.network(), authority: self.keys.first };
        let governance = Some(Governance { network, name: client.network_name(), root: powers.root, signer });
        Ok(Link { admin, governance })
    }
}

impl Link {
    /// Fails unless the network lets the key read its directory.
    pub fn check_known(&self, keys: &Keys) -> Result<()> {
        let is_known = self.governance.as_ref().map_or(keys.authority.is_some(), |it| it.signer != Signer::Unapproved);
        anyhow::ensure!(is_known, "the root has not approved the region's key");
        Ok(())
    }
}

/// The approval in the cluster's annotation. This takes a linearizable read, so it is asked for only when one is due.
pub async fn offer(cluster: &HamavaCluster, observation: &Observation) -> Option<Offer> {
    let text = cluster.annotations().get(APPROVAL)?;
    let (link, governance) = (observation.any_link()?, observation.observed.governance.as_ref()?);
    let examine = async {
        let signed = Box::new(approval::from_text(text)?);
        if link.is_used(&signed).await? {
            return Ok(Offer::Used(signed.proposal.action));
        }
        signed.verify(&governance.network, &governance.root)?;
        anyhow::ensure!(signed.proposal.expires > approval::now(), "it has expired");
        Ok(Offer::Valid(signed))
    };
    Some(examine.await.unwrap_or_else(|cause| Offer::Unusable(cause.to_string())))
}
