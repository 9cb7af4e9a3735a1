//! Learning a cluster's members from replicas that are not trusted.

use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use hamava_net::Identity;
use hamava_protocol::wire::{SyncRequest, SyncResponse};
use hamava_protocol::{ClusterId, CommitProof, Digest, Invalid, Membership, MembershipProof, NetworkId, PublicKey};
use tokio::time::{Instant, timeout_at};

use crate::Error;
use crate::probe::Probe;

/// How long the other seeds are waited for once one has answered.
const GRACE: Duration = Duration::from_millis(500);

/// A lineage that has been checked, with the membership that it ends in.
#[derive(Clone, Debug)]
pub(crate) struct VerifiedMembership {
    network: NetworkId,
    lineage: MembershipProof,
    newest: Membership,
}

impl VerifiedMembership {
    pub fn verify(lineage: MembershipProof, authority: PublicKey) -> Result<Self, Invalid> {
        Ok(Self { newest: lineage.verify(authority)?, network: lineage.genesis.network(), lineage })
    }

    pub fn network(&self) -> NetworkId {
        self.network
    }

    pub fn lineage(&self) -> &MembershipProof {
        &self.lineage
    }

    pub fn newest(&self) -> &Membership {
        &self.newest
    }

    fn home(&self) -> (Digest, ClusterId) {
        (self.network.id, self.newest.cluster)
    }

    /// Follows the seals that are new, and returns whether there were any. Those before a false one are kept.
    pub fn extend(&mut self, seals: impl IntoIterator<Item = CommitProof>) -> Result<bool, Invalid> {
        let before = self.newest.epoch;
        for seal in seals.into_iter().filter(|seal| seal.commit.ballot.slot.epoch >= before) {
            self.newest = self.newest.follow(&self.network, &seal)?;
            self.lineage.changes.push(seal);
        }
        Ok(self.newest.epoch > before)
    }
}

/// What a lineage has to be of.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Wanted {
    pub authority: PublicKey,
    pub network: Option<Digest>,
    pub cluster: Option<ClusterId>,
}

/// What one seed proved.
pub(crate) struct SeedReply {
    pub address: String,
    pub key: PublicKey,
    pub verified: VerifiedMembership,
}

/// Asks all `seeds` once. Returns at least one sighting, all of the cluster that most seeds belong to, newest first.
///
/// A faulty seed cannot forge a lineage, but it could show an old one, or that of a cluster which was removed.
pub(crate) async fn discover(identity: &Identity, seeds: &[String], wanted: Wanted) -> Result<Vec<SeedReply>, Error> {
    let mut attempts: FuturesUnordered<_> = seeds.iter().map(|seed| ask_seed(identity, seed, wanted)).collect();
    let (mut seen, mut failures) = (Vec::<SeedReply>::new(), Vec::new());
    let support = |seen: &[SeedReply], home| seen.iter().filter(|other| other.verified.home() == home).count();
    let mut grace_ends = None;
    loop {
        let attempt = match grace_ends {
            Some(end) => timeout_at(end, attempts.next()).await.unwrap_or(None),
            None => attempts.next().await,
        };
        match attempt {
            Some(Ok(reply)) => {
                let home = reply.verified.home();
                seen.push(reply);
                grace_ends.get_or_insert(Instant::now() + GRACE);
                if 2 * support(&seen, home) > seeds.len() {
                    break;
                }
            }
            Some(Err(failure)) => failures.push(failure),
            None => break,
        }
    }
    let home = seen.iter().map(|reply| reply.verified.home()).max_by_key(|home| support(&seen, *home));
    let home = home.ok_or_else(|| summarize(&failures))?;
    seen.retain(|reply| reply.verified.home() == home);
    seen.sort_by_key(|reply| std::cmp::Reverse(reply.verified.newest.epoch));
    Ok(seen)
}

/// The newest lineage that `seeds` prove.
pub(crate) async fn trace(identity: &Identity, seeds: &[String], wanted: Wanted) -> Result<VerifiedMembership, Error> {
    let newest = discover(identity, seeds, wanted).await?.into_iter().next();
    newest.map(|reply| reply.verified).ok_or_else(|| summarize(&[]))
}

/// The settings are to blame only if every seed says so, since any one of them may lie.
fn summarize(failures: &[Error]) -> Error {
    let cause = |failure: &Error| match failure {
        Error::Unavailable(cause) => cause.clone(),
        other => other.to_string(),
    };
    // The same failures give the same text in whatever order they came, so that a caller can tell what is news.
    let mut causes: Vec<String> = failures.iter().map(cause).collect();
    causes.sort();
    let causes = causes.join("; ");
    match failures {
        [] => Error::Config("seeds: expected the host:port of at least one replica".into()),
        _ if failures.iter().all(|failure| matches!(failure, Error::Config(_))) => Error::Config(causes),
        _ => Error::Unavailable(format!("no replica could be used ({causes})")),
    }
}

async fn ask_seed(identity: &Identity, address: &str, wanted: Wanted) -> Result<SeedReply, Error> {
    let mut probe = Probe::open(identity, address, None).await?;
    let SyncResponse::Charter(lineage) = probe.ask(SyncRequest::Charter).await? else {
        return Err(probe.fault("it did not name its network"));
    };
    let theirs = lineage.genesis.network();
    let mismatch = |what: String| Err(Error::Config(format!("{address} {what}")));
    if theirs.authority != wanted.authority {
        return mismatch(format!("has the authority {}, not {}", theirs.authority, wanted.authority));
    }
    if let Some(network) = wanted.network.filter(|network| *network != theirs.id) {
        return mismatch(format!("belongs to the network {}, not {network}", theirs.id));
    }
    let mut verified = VerifiedMembership::verify(*lineage, wanted.authority).map_err(|cause| probe.fault(cause))?;
    if wanted.cluster.is_some_and(|cluster| cluster != verified.newest.cluster) {
        return mismatch(format!("belongs to another cluster, named {}", verified.newest.name));
    }
    loop {
        let SyncResponse::Changes(seals) = probe.ask(SyncRequest::Changes(verified.newest.epoch)).await? else {
            return Err(probe.fault("it did not list its cluster's changes"));
        };
        if !verified.extend(seals).map_err(|cause| probe.fault(cause))? {
            return Ok(SeedReply { address: address.into(), key: probe.peer(), verified });
        }
    }
}
