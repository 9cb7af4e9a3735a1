//! Learning a cluster's members from replicas that are not trusted.

use std::cmp::Reverse;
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

/// A verified membership proof, with the membership that it ends in.
#[derive(Clone, Debug)]
pub(crate) struct VerifiedMembership {
    network: NetworkId,
    proof: MembershipProof,
    newest: Membership,
}

impl VerifiedMembership {
    pub fn verify(proof: MembershipProof, authority: PublicKey) -> Result<Self, Invalid> {
        Ok(Self { newest: proof.verify(authority)?, network: proof.genesis.network(), proof })
    }

    pub fn network(&self) -> NetworkId {
        self.network
    }

    pub fn proof(&self) -> &MembershipProof {
        &self.proof
    }

    pub fn newest(&self) -> &Membership {
        &self.newest
    }

    /// The first members count, and not only the id, since a stolen key can sign other ones for the same id.
    fn home(&self) -> (Digest, Digest) {
        (self.network.id, Digest::of(&self.proof.charter.membership))
    }

    /// Applies the new epoch changes, and returns whether there were any. Those before an invalid change are kept.
    pub fn extend(&mut self, changes: impl IntoIterator<Item = CommitProof>) -> Result<bool, Invalid> {
        let before = self.newest.epoch;
        for change in changes.into_iter().filter(|change| change.commit.ballot.slot.epoch >= before) {
            self.newest = self.newest.follow(&self.network, &change)?;
            self.proof.changes.push(change);
        }
        Ok(self.newest.epoch > before)
    }
}

/// The authority, network and cluster that a membership proof must belong to.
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

/// Asks all `seeds` once. Returns at least one reply, all of the cluster that most seeds belong to, newest first.
/// The earlier seed breaks a tie.
///
/// A faulty seed cannot forge a membership proof, but it could show an outdated proof, or that of a removed cluster.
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
    let position = |reply: &SeedReply| seeds.iter().position(|seed| *seed == reply.address);
    let best = seen.iter().max_by_key(|reply| (support(&seen, reply.verified.home()), Reverse(position(reply))));
    let home = best.ok_or_else(|| summarize(&failures))?.verified.home();
    seen.retain(|reply| reply.verified.home() == home);
    seen.sort_by_key(|reply| Reverse(reply.verified.newest.epoch));
    Ok(seen)
}

/// The newest membership proof that `seeds` prove.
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
    // The same failures give the same text in whatever order they came, so that a caller can tell when they change.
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
    let SyncResponse::Charter(proof) = probe.ask(SyncRequest::Charter).await? else {
        return Err(probe.fault("it did not name its network"));
    };
    let theirs = proof.genesis.network();
    let mismatch = |what: String| Err(Error::Config(format!("{address} {what}")));
    if theirs.authority != wanted.authority {
        return mismatch(format!("has the authority {}, not {}", theirs.authority, wanted.authority));
    }
    if let Some(network) = wanted.network.filter(|network| *network != theirs.id) {
        return mismatch(format!("belongs to the network {}, not {network}", theirs.id));
    }
    let mut verified = VerifiedMembership::verify(*proof, wanted.authority).map_err(|cause| probe.fault(cause))?;
    if wanted.cluster.is_some_and(|cluster| cluster != verified.newest.cluster) {
        return mismatch(format!("belongs to another cluster, named {}", verified.newest.name));
    }
    loop {
        let SyncResponse::Changes(changes) = probe.ask(SyncRequest::Changes(verified.newest.epoch)).await? else {
            return Err(probe.fault("it did not list its cluster's changes"));
        };
        if !verified.extend(changes).map_err(|cause| probe.fault(cause))? {
            return Ok(SeedReply { address: address.into(), key: probe.peer(), verified });
        }
    }
}
