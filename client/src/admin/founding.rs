//! Founding a network on replicas that have only their keys.

use futures::future::try_join_all;
use hamava_net::Identity;
use hamava_net::status::{ReplicaStatus, Role};
use hamava_protocol::{
    ClusterGenesis, ClusterId, Digest, Engine, Enrollment, Genesis, Member, Membership, MembershipProof, PublicKey,
    SecretKey, Version,
};

use super::http::{enroll, replica_status};
use crate::Error;
use crate::discovery::{self, Wanted};

/// A cluster that is to be founded or added.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ClusterPlan {
    pub name: String,
    /// How it orders its batches.
    pub engine: Engine,
    /// The URL of each replica's HTTP port.
    pub replicas: Vec<String>,
}

/// A network that is to be founded.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NetworkPlan {
    pub name: String,
    /// See [`Genesis::window`].
    pub window: u64,
    pub clusters: Vec<ClusterPlan>,
}

/// A replica of a plan, as it describes itself.
pub(super) struct Candidate<'a> {
    pub url: &'a str,
    pub status: ReplicaStatus,
}

impl<'a> Candidate<'a> {
    pub async fn inspect(url: &'a str, authority: PublicKey) -> Result<Self, Error> {
        let status = replica_status(url).await?;
        if status.authority != authority {
            let (name, theirs) = (&status.name, status.authority);
            return Err(Error::Rejected(format!("{name} at {url} trusts the authority {theirs}, not {authority}")));
        }
        Ok(Self { url, status })
    }

    pub fn member(&self) -> Member {
        Member { name: self.status.name.clone(), key: self.status.key, address: self.status.address.clone() }
    }

    /// The error for a replica that is not free for what was asked.
    pub fn taken(&self, cause: &str) -> Error {
        Error::Rejected(format!("{} at {} {cause}", self.status.name, self.url))
    }

    pub fn check_release(&self, required: Version) -> Result<(), Error> {
        match Version(self.status.supported_version) {
            supported if supported >= required => Ok(()),
            supported => Err(self.taken(&format!(
                "supports protocol version {supported}, and the network runs version {required}; give it a newer release"
            ))),
        }
    }

    pub fn check_usable(&self) -> Result<(), Error> {
        match self.status.role {
            Role::Leaving | Role::Left => Err(self.taken("has left its cluster; give it an empty data directory")),
            _ => Ok(()),
        }
    }
}

impl ClusterPlan {
    pub(super) async fn inspect(&self, authority: PublicKey) -> Result<Vec<Candidate<'_>>, Error> {
        try_join_all(self.replicas.iter().map(|url| Candidate::inspect(url, authority))).await
    }

    /// The first membership. Its id is the hash of keys that were drawn at random and serve once, so it is as good
    /// as random, and two attempts on the same replicas make the same cluster.
    pub(super) fn draft(&self, candidates: &[Candidate<'_>]) -> Result<Membership, Error> {
        let mut members: Vec<Member> = candidates.iter().map(Candidate::member).collect();
        members.sort_by(|a, b| (a.name.len(), &a.name).cmp(&(b.name.len(), &b.name)));
        let [a, b, c, d, e, f, g, h, ..] = Digest::of(&(&self.name, &members)).0;
        let id = ClusterId(u64::from_le_bytes([a, b, c, d, e, f, g, h]));
        Membership::new(id, self.name.clone(), self.engine, members)
            .map_err(|cause| Error::Rejected(format!("cluster {}: {cause}", self.name)))
    }
}

/// The membership proof that the enrolled replicas among `candidates` hold, if any is enrolled.
pub(super) async fn earlier_proof(
    key: &SecretKey,
    authority: PublicKey,
    candidates: &[Candidate<'_>],
) -> Result<Option<MembershipProof>, Error> {
    let enrolled =
        || candidates.iter().filter(|candidate| matches!(candidate.status.role, Role::Learner | Role::Member));
    let Some(first) = enrolled().next() else {
        return Ok(None);
    };
    let place = |status: &ReplicaStatus| (status.network, status.cluster_id.clone());
    if let Some(stranger) = enrolled().find(|other| place(&other.status) != place(&first.status)) {
        return Err(stranger.taken(&format!("belongs to another network or cluster than {}", first.status.name)));
    }
    let seeds: Vec<String> = enrolled().map(|candidate| candidate.status.address.clone()).collect();
    let wanted = Wanted { authority, network: first.status.network, cluster: None };
    Ok(Some(discovery::trace(&Identity::new(key), &seeds, wanted).await?.proof().clone()))
}

/// Enrolls the unenrolled replicas that the cluster's genesis names. A replica that has lost its disk since then has
/// to be admitted anew.
pub(super) async fn enroll_initial_members(candidates: &[Candidate<'_>], enrollment: &Enrollment) -> Result<(), Error> {
    let initial_members = &enrollment.lineage.charter.membership;
    let waiting =
        candidates.iter().filter(|it| it.status.role == Role::Unenrolled && initial_members.contains(it.status.key));
    try_join_all(waiting.map(|candidate| enroll(candidate.url, enrollment))).await.map(drop)
}

/// Founds the network, and returns what it was founded with. Every replica of the plan has to answer, and nothing
/// changes until all have. If some are enrolled already, this completes their network and founds no other.
pub async fn found(authority: &SecretKey, plan: &NetworkPlan) -> Result<Genesis, Error> {
    let clusters = try_join_all(plan.clusters.iter().map(|cluster| cluster.inspect(authority.public()))).await?;
    let mut earlier: Option<Genesis> = None;
    for (cluster, candidates) in plan.clusters.iter().zip(&clusters) {
        candidates.iter().try_for_each(Candidate::check_usable)?;
        if let Some(MembershipProof { genesis, charter: cluster_genesis, .. }) =
            earlier_proof(authority, authority.public(), candidates).await?
        {
            let (name, theirs) = (&cluster.name, &cluster_genesis.membership.name);
            if genesis.name != plan.name || theirs != name || earlier.as_ref().is_some_and(|other| *other != genesis) {
                let cause = format!("already belong to cluster {theirs} of another network, {}", genesis.name);
                return Err(Error::Rejected(format!("the replicas of cluster {name} {cause}")));
            }
            earlier = Some(genesis);
        }
    }
    let genesis = match earlier {
        Some(genesis) => genesis,
        None => draft(authority.public(), plan, &clusters)?,
    };
    let network = genesis.network();
    let enrollments = genesis.clusters.iter().map(|membership| {
        let cluster_genesis = ClusterGenesis::sign(&network, authority, membership.clone());
        let proof = MembershipProof { genesis: genesis.clone(), charter: cluster_genesis, changes: Vec::new() };
        Enrollment { lineage: proof, admission: None, sponsor: None }
    });
    let everyone: Vec<Candidate<'_>> = clusters.into_iter().flatten().collect();
    everyone.iter().try_for_each(|candidate| candidate.check_release(genesis.version()))?;
    let enrollments: Vec<Enrollment> = enrollments.collect();
    try_join_all(enrollments.iter().map(|enrollment| enroll_initial_members(&everyone, enrollment))).await?;
    Ok(genesis)
}

fn draft(authority: PublicKey, plan: &NetworkPlan, inspected: &[Vec<Candidate<'_>>]) -> Result<Genesis, Error> {
    let clusters = plan.clusters.iter().zip(inspected).map(|(cluster, candidates)| cluster.draft(candidates));
    let genesis = Genesis {
        authority,
        name: plan.name.clone(),
        window: plan.window,
        bundle_lifetime: Genesis::DEFAULT_BUNDLE_LIFETIME,
        clusters: clusters.collect::<Result<_, _>>()?,
    };
    // Replicas of an older release must be able to run the network.
    let supported = inspected.iter().flatten().map(|candidate| Version(candidate.status.supported_version));
    let genesis = genesis.starting_at(supported.fold(Version::LATEST, Version::min));
    genesis.check().map_err(|cause| Error::Rejected(format!("network {}: {cause}", plan.name)))?;
    Ok(genesis)
}
