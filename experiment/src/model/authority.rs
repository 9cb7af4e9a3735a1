//! The authority's side of a run: keys, the genesis, and the replicas that come and go.

use anyhow::Result;
use hamava_protocol::{
    Admission, Change, ChangeRequest, ClusterGenesis, ClusterId, Digest, Enrollment, Genesis, MembershipProof,
};
use hamava_protocol::{Member, Membership, NetworkId, PublicKey, SecretKey};

use super::Scenario;

/// Short, so that the table of outcomes does not weigh on a joiner.
pub const BUNDLE_LIFETIME: u64 = 512;

pub struct Authority {
    pub key: SecretKey,
    pub network: NetworkId,
    genesis: Genesis,
    /// The newest membership of each cluster that any replica has seen.
    pub clusters: Vec<Membership>,
    /// The replica that is joining or leaving each cluster.
    pub joiners: Vec<Option<PublicKey>>,
    joined: usize,
}

fn replica(name: String) -> (SecretKey, Member) {
    let key = SecretKey::from_seed(Digest::of(&name).0);
    let member = Member { address: format!("{name}:1"), name, key: key.public() };
    (key, member)
}

fn founder(cluster: usize, index: usize) -> (SecretKey, Member) {
    replica(format!("r{cluster}-{index}"))
}

impl Authority {
    pub fn new(scenario: &Scenario) -> Result<Self> {
        let authority = SecretKey::from_seed([1; 32]);
        let mut clusters = Vec::new();
        for (cluster, regions) in scenario.clusters.iter().enumerate() {
            let members = (0..regions.len()).map(|index| founder(cluster, index).1).collect();
            let (id, name) = (ClusterId(cluster as u64), format!("c{cluster}"));
            clusters.push(Membership::new(id, name, scenario.variant.engine, members)?);
        }
        let genesis = Genesis {
            authority: authority.public(),
            name: "model".into(),
            window: scenario.variant.settings.window(),
            bundle_lifetime: BUNDLE_LIFETIME,
            clusters: clusters.clone(),
        };
        Ok(Self {
            key: authority,
            network: genesis.network(),
            genesis,
            joiners: vec![None; clusters.len()],
            clusters,
            joined: 0,
        })
    }

    fn enrollment(&self, cluster: usize, admission: Option<Admission>) -> Enrollment {
        let charter = ClusterGenesis::sign(&self.network, &self.key, self.genesis.clusters[cluster].clone());
        let proof = MembershipProof { genesis: self.genesis.clone(), charter, changes: Vec::new() };
        Enrollment { lineage: proof, admission, sponsor: None }
    }

    pub fn founder(&self, cluster: usize, index: usize) -> (SecretKey, Enrollment) {
        (founder(cluster, index).0, self.enrollment(cluster, None))
    }

    /// Admits the cluster's next joiner.
    pub fn admit(&mut self, cluster: usize) -> (SecretKey, Enrollment) {
        self.joined += 1;
        let (key, member) = replica(format!("guest-{}", self.joined));
        self.joiners[cluster] = Some(member.key);
        let admission = Admission::sign(&self.network, &self.key, &self.clusters[cluster], member, None);
        (key, self.enrollment(cluster, Some(admission)))
    }

    /// The leave of the cluster's joiner, once that is a member.
    pub fn leave_request(&self, cluster: usize) -> Option<ChangeRequest> {
        let members = &self.clusters[cluster];
        let joiner = self.joiners[cluster].filter(|joiner| members.contains(*joiner))?;
        Some(ChangeRequest::sign(&self.network, &self.key, members, Change::Leave(joiner)))
    }

    /// Returns whether `membership` is news.
    pub fn learn(&mut self, membership: Membership) -> bool {
        let cluster = membership.cluster.0 as usize;
        let is_news = membership.epoch > self.clusters[cluster].epoch;
        if is_news {
            self.joiners[cluster].take_if(|joiner| membership.departure(*joiner).is_some());
            self.clusters[cluster] = membership;
        }
        is_news
    }
}
