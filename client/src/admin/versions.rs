//! Which protocol versions the members support, and the switch to a new one.

use futures::{StreamExt, TryStreamExt, stream};
use hamava_net::Identity;
use hamava_protocol::quorum::kth_highest;
use hamava_protocol::wire::{SyncRequest, SyncResponse};
use hamava_protocol::{Consent, Directory, Member, Membership, Payload, Upgrade, Version};

use super::founding::Candidate;
use super::{Admin, Probe, Progress};
use crate::{Client, Consistency, Error};

/// How many members are dialled at once.
const IN_FLIGHT: usize = 64;

/// The versions of a network and its members.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Versions {
    /// The version that executes rounds. More than `f` members of one cluster vouch for it.
    pub in_force: Version,
    /// The version that the network has switched to. It comes into force a window after the switch.
    pub target: Version,
    /// The members, by cluster.
    pub members: Vec<MemberVersion>,
}

/// One member's own claim.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct MemberVersion {
    /// The name of the member's cluster.
    pub cluster: String,
    pub name: String,
    /// The highest version of its release, or why it did not say.
    pub supported: Result<Version, String>,
}

/// What a member says of itself.
#[derive(Clone, Copy, Debug)]
struct Claim {
    supported: Version,
    in_force: Version,
    target: Version,
}

impl Versions {
    /// Asks every member of every cluster. Any admitted key may do this, and rounds need not be running.
    pub async fn gather(client: &Client) -> Result<Self, Error> {
        let directory = client.directory(Consistency::Monotonic).await?;
        Ok(Self::ask(client, &clusters_of(&directory)).await)
    }

    async fn ask(client: &Client, clusters: &[&Membership]) -> Self {
        let session = client.session();
        let asked: Vec<_> = members_of(clusters).map(|member| claim_of(&session.identity, member)).collect();
        let claims = stream::iter(asked).buffered(IN_FLIGHT).collect().await;
        Self::tally(session.verified().proof().genesis.version(), clusters, claims)
    }

    /// `claims` are in the order of the clusters' members.
    fn tally(founded_at: Version, clusters: &[&Membership], claims: Vec<Result<Claim, Error>>) -> Self {
        let mut versions = Self { in_force: founded_at, target: founded_at, members: Vec::new() };
        let mut claims = claims.into_iter();
        for cluster in clusters {
            let claims: Vec<_> = claims.by_ref().take(cluster.members.len()).collect();
            let vouched =
                |of: fn(&Claim) -> Version| kth_highest(claims.iter().flatten().map(of), cluster.weak_quorum());
            versions.in_force = versions.in_force.max(vouched(|claim| claim.in_force).unwrap_or_default());
            versions.target = versions.target.max(vouched(|claim| claim.target).unwrap_or_default());
            versions.members.extend(cluster.members.iter().zip(claims).map(|(member, claim)| MemberVersion {
                cluster: cluster.name.clone(),
                name: member.name.clone(),
                supported: claim.map(|claim| claim.supported).map_err(|error| match error {
                    Error::Unavailable(cause) => cause,
                    other => other.to_string(),
                }),
            }));
        }
        versions.members.sort_by_cached_key(|it| (it.cluster.clone(), it.name.len(), it.name.clone()));
        versions
    }

    /// Names the members that keep the network from switching to `version`, if there are any.
    pub fn blockers(&self, version: Version) -> Option<String> {
        let list = |cause: &str, blocks: &dyn Fn(&MemberVersion) -> bool| {
            let names: Vec<&str> = self.members.iter().filter(|it| blocks(it)).map(|it| it.name.as_str()).collect();
            (!names.is_empty()).then(|| format!("{cause} {}", names.join(", ")))
        };
        let outdated = list(&format!("version {version} needs a newer release on"), &|it| it.lacks(version));
        let silent = list("no answer came from", &|it| it.supported.is_err());
        outdated.into_iter().chain(silent).reduce(|outdated, silent| format!("{outdated}; {silent}"))
    }
}

impl MemberVersion {
    /// Whether the member says that its release is too old for `version`.
    pub fn lacks(&self, version: Version) -> bool {
        self.supported.as_ref().is_ok_and(|supported| *supported < version)
    }
}

impl Admin {
    /// Switches the network to `version`, which cannot be undone. It is done when that version is in force.
    ///
    /// A member that consents shuts older releases out of its data directory. So nobody is asked to consent until
    /// everybody has said that it supports the version.
    pub async fn upgrade(&self, version: Version) -> Result<Progress, Error> {
        if version > Version::LATEST {
            let latest = Version::LATEST;
            return Err(Error::Config(format!("this release supports versions up to {latest}, and not {version}")));
        }
        let directory = self.client.directory(Consistency::Linearizable).await?;
        let clusters = clusters_of(&directory);
        let versions = Versions::ask(&self.client, &clusters).await;
        if versions.target > version {
            let target = versions.target;
            return Err(Error::Rejected(format!("the network has switched to version {target}, and cannot go back")));
        }
        if versions.in_force == version {
            return Ok(Progress::Done);
        }
        if versions.target == versions.in_force {
            match versions.blockers(version) {
                Some(blockers) if versions.members.iter().any(|member| member.lacks(version)) => {
                    return Err(Error::Rejected(format!("the network cannot switch yet: {blockers}")));
                }
                Some(blockers) => return Ok(Progress::Waiting(format!("every member must consent, and {blockers}"))),
                None => {}
            }
            let asked: Vec<_> = members_of(&clusters).map(|member| self.consent_of(member, version)).collect();
            let consents = stream::iter(asked).buffered(IN_FLIGHT).try_collect().await?;
            match self.write(Payload::Upgrade(Upgrade { version, consents })).await {
                // Version 1 gives no cause, and this is the only one that is left.
                Err(Error::Rejected(_)) => {
                    return Ok(Progress::Waiting("a member joined while the others gave their consent".into()));
                }
                written => written?,
            }
        }
        Ok(Progress::Waiting("the switch is recorded, and comes into force after a window of rounds".into()))
    }

    async fn consent_of(&self, member: &Member, version: Version) -> Result<Consent, Error> {
        let session = self.client.session();
        let answer = async {
            let mut probe = Probe::open(&session.identity, &member.address, Some(member.key)).await?;
            probe.ask(SyncRequest::Consent(version)).await
        };
        let is_valid = |it: &Consent| it.signer == member.key && it.verify(&session.network, version).is_ok();
        let cause = match answer.await {
            Ok(SyncResponse::Consent(consent)) if is_valid(&consent) => return Ok(consent),
            Ok(_) => "its answer is no valid consent".into(),
            Err(Error::Unavailable(cause)) => cause,
            Err(error) => return Err(error),
        };
        Err(Error::Unavailable(format!("{} did not consent to version {version}: {cause}", member.name)))
    }

    /// Whether version 2 or a later one executes rounds.
    pub async fn runs_version_2(&self) -> Result<bool, Error> {
        if self.client.fails_over() {
            return Ok(true);
        }
        let session = self.client.session();
        let (founded_at, members) = (session.verified().proof().genesis.version(), session.members());
        if founded_at >= Version::V2 {
            return Ok(true);
        }
        let versions = Versions::ask(&self.client, &[&members]).await;
        let answers = versions.members.iter().filter(|member| member.supported.is_ok()).count();
        if versions.in_force < Version::V2 && answers < members.quorum() {
            return Err(Error::Unavailable(format!("too few replicas of cluster {} name their version", members.name)));
        }
        Ok(versions.in_force >= Version::V2)
    }

    /// Refuses replicas whose release lacks the version that the network has switched to.
    pub(super) async fn check_releases(&self, candidates: &[Candidate<'_>]) -> Result<(), Error> {
        if candidates.iter().all(|candidate| candidate.check_release(Version::LATEST).is_ok()) {
            return Ok(());
        }
        let target = Versions::ask(&self.client, &[&self.client.cluster_in_use()]).await.target;
        candidates.iter().try_for_each(|candidate| candidate.check_release(target))
    }
}

fn clusters_of(directory: &Directory) -> Vec<&Membership> {
    directory.seats.iter().map(|entry| &entry.membership).collect()
}

fn members_of<'a>(clusters: &[&'a Membership]) -> impl Iterator<Item = &'a Member> {
    clusters.iter().flat_map(|cluster| &cluster.members)
}

async fn claim_of(identity: &Identity, member: &Member) -> Result<Claim, Error> {
    let mut probe = Probe::open(identity, &member.address, Some(member.key)).await?;
    // The first release would hang up on the question.
    if probe.version() == Version::V1 {
        return Ok(Claim { supported: Version::V1, in_force: Version::V1, target: Version::V1 });
    }
    let SyncResponse::Versions { supported, running } = probe.ask(SyncRequest::Versions).await? else {
        return Err(probe.fault("it did not name its versions"));
    };
    let (schedule, executed) = running.unwrap_or_default();
    let in_force = if executed.0.saturating_add(1) >= schedule.from.0 { schedule.target } else { schedule.previous };
    Ok(Claim { supported, in_force, target: schedule.target })
}

#[cfg(test)]
mod tests {
    use hamava_protocol::{ClusterId, Engine, PublicKey};

    use super::*;

    /// What the claims of `eu-0` to `eu-3` add up to. Each is a supported version and one in force, or silence.
    fn tally(claims: [Option<(u16, u16)>; 4]) -> Versions {
        let member = |n: u8| Member { name: format!("eu-{n}"), key: PublicKey([n; 32]), address: format!("eu-{n}:1") };
        let cluster = Membership::new(ClusterId(1), "eu".into(), Engine::HotStuff, (0..4).map(member).collect());
        let claim = |(supported, running)| Claim {
            supported: Version(supported),
            in_force: Version(running),
            target: Version(running),
        };
        let claims = claims.map(|it| it.map(claim).ok_or(Error::Unavailable("refused".into())));
        Versions::tally(Version::V1, &[&cluster.unwrap()], claims.into())
    }

    #[test]
    fn one_member_can_neither_feign_a_switch_nor_hide_it() {
        assert_eq!(tally([Some((9, 9)), Some((2, 1)), Some((2, 1)), Some((2, 1))]).in_force, Version::V1);
        assert_eq!(tally([Some((1, 1)), Some((2, 2)), Some((2, 2)), None]).in_force, Version::V2);
    }

    #[test]
    fn outdated_and_silent_members_block_the_switch() {
        let blockers = tally([Some((1, 1)), Some((2, 1)), None, Some((1, 1))]).blockers(Version::V2);
        assert_eq!(blockers.unwrap(), "version 2 needs a newer release on eu-0, eu-3; no answer came from eu-2");
        assert_eq!(tally([Some((2, 1)); 4]).blockers(Version::V2), None);
    }
}
