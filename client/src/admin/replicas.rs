//! Replicas that join and leave a cluster.

use std::time::Duration;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use hamava_net::status::{ReplicaStatus, Role};
use hamava_protocol::limits::{ADMISSION_EPOCHS, MAX_COLLECTED, MAX_MEMBERS, MIN_MEMBERS};
use hamava_protocol::wire::{Reply, Request};
use hamava_protocol::{Admission, Change, ChangeRequest, Enrollment, Membership, PublicKey};
use tokio::time::timeout;

use super::founding::Candidate;
use super::http::enroll;
use super::{Admin, Probe, Progress, cluster_named};
use crate::{Consistency, Error};

/// How long members get to acknowledge a leave before the step returns.
const COLLECT_TIMEOUT: Duration = Duration::from_secs(2);

impl Admin {
    /// Has the replica at `url` join `cluster`. It first catches up as a learner, so it never weakens a quorum.
    ///
    /// With `replace`, it takes the place of a member that has its name and another key, as after a lost disk.
    /// Without, such a member is an error.
    pub async fn admit_replica(&self, cluster: &str, url: &str, replace: bool) -> Result<Progress, Error> {
        let network = self.client.session().network;
        let candidate = Candidate::inspect(url, network.authority).await?;
        let (status, executed) = (&candidate.status, self.executed_members(cluster).await?);
        candidate.check_usable()?;
        let place = (Some(network.id), Some(executed.cluster.to_string()));
        if status.role != Role::Unenrolled && (status.network, status.cluster_id.clone()) != place {
            return Err(candidate.taken("belongs to another network or cluster"));
        }
        if status.role == Role::Member && executed.contains(status.key) {
            return Ok(Progress::Done);
        }
        self.check_releases(std::slice::from_ref(&candidate)).await?;
        if status.role == Role::Unenrolled || may_be_stranded(status, &executed) {
            let verified = self.verified_membership_of(&executed).await?;
            let (members, proof) = (verified.newest(), verified.proof().clone());
            let admission =
                if members.contains(status.key) && proof.genesis.clusters.iter().any(|it| it.contains(status.key)) {
                    // A founder whose enrollment never arrived.
                    None
                } else {
                    let replaces = replaced_member(&candidate, members, replace)?;
                    let mandate = self.mandate_for(cluster).await?.map(|(_, mandate)| mandate);
                    Some(Admission {
                        mandate,
                        ..Admission::sign(&network, self.key(), members, candidate.member(), replaces)
                    })
                };
            enroll(url, &Enrollment { lineage: proof, admission, sponsor: None }).await?;
        }
        Ok(Progress::Waiting(match (status.transfer, status.caught_up) {
            (Some(transfer), _) => {
                format!("{} has {} of {} chunks of state", status.name, transfer.done, transfer.total)
            }
            (None, false) => format!("{} is catching up", status.name),
            (None, true) => format!("{} is joining cluster {cluster}", status.name),
        }))
    }

    /// Has the member with `key` leave `cluster`, whether it is alive or not. Once this is done, a live replica serves
    /// for a few more rounds; stop it when its role is `left`.
    pub async fn remove_replica(&self, cluster: &str, key: PublicKey) -> Result<Progress, Error> {
        let executed = self.executed_members(cluster).await?;
        let Some(leaver) = executed.member(key) else {
            return Ok(Progress::Done);
        };
        let verified = self.verified_membership_of(&executed).await?;
        let members = verified.newest();
        if members.contains(key) {
            if !members.allows(&Change::Leave(key)) {
                let cause = format!("cluster {cluster} needs at least {MIN_MEMBERS} replicas; add one first");
                return Err(Error::Rejected(format!("{} cannot leave: {cause}", leaver.name)));
            }
            self.mandate_for(cluster).await?;
            self.request_leaves(members, &[key]).await;
        }
        Ok(Progress::Waiting(format!("{} is leaving cluster {cluster}", leaver.name)))
    }

    /// Asks `members`, the newest membership of any cluster, once to let `keys` leave. The requests count only in
    /// that epoch and may be lost, so repeat this until the keys are gone.
    pub async fn request_leaves(&self, members: &Membership, keys: &[PublicKey]) {
        let network = self.client.session().network;
        let leave = if self.has_first_key() { Change::Leave } else { Change::LeaveByRegion };
        let sign = |key: &PublicKey| ChangeRequest::sign(&network, self.key(), members, leave(*key));
        let requests: Vec<Request> = keys.iter().take(MAX_COLLECTED).map(sign).map(Request::Change).collect();
        let _late = timeout(COLLECT_TIMEOUT, self.collect(members, &requests)).await;
    }

    /// The members of `cluster` as of the last executed round. The read is linearizable so that "done" is never
    /// said of a membership from before an earlier step. A suspended cluster has no part in rounds, so its own proof
    /// counts instead.
    async fn executed_members(&self, cluster: &str) -> Result<Membership, Error> {
        let directory = self.client.directory(Consistency::Linearizable).await?;
        match cluster_named(&directory, cluster) {
            Some(entry) if entry.last.is_none() => match self.survival().await?.roster {
                Some(roster) if !roster.is_active(entry.membership.cluster) => {
                    Ok(self.verified_membership_of(&entry.membership).await?.newest().clone())
                }
                _ => Ok(entry.membership.clone()),
            },
            Some(_) => Err(Error::Rejected(format!("cluster {cluster} is being removed"))),
            None => Err(Error::Rejected(format!("the network has no cluster named {cluster}"))),
        }
    }

    /// Sends `requests` to all members, and returns once a quorum has them on disk. They travel together, so that
    /// one epoch takes them all.
    async fn collect(&self, members: &Membership, requests: &[Request]) {
        let identity = &self.client.session().identity;
        let mut replies = FuturesUnordered::new();
        for member in &members.members {
            replies.push(async move {
                let mut probe = Probe::open(identity, &member.address, Some(member.key)).await?;
                let mut reply = probe.call(requests).await?;
                for _ in 1..requests.len() {
                    reply = probe.call(&[]).await?;
                }
                Ok::<_, Error>(reply)
            });
        }
        let mut collected = 0;
        while collected < members.quorum()
            && let Some(reply) = replies.next().await
        {
            collected += usize::from(matches!(reply, Ok(Reply::Collected { .. })));
        }
    }
}

/// Whether a learner's admission may have lapsed, or the members that it knows may all be gone. Enrolling it again
/// restarts it, so that is not done to a learner that is making progress.
fn may_be_stranded(status: &ReplicaStatus, members: &Membership) -> bool {
    let lapsed = status.caught_up && members.epoch.0 >= ADMISSION_EPOCHS;
    let lost = status.transfer.is_none() && status.epoch.saturating_add(ADMISSION_EPOCHS / 8) < members.epoch.0;
    status.role == Role::Learner && !members.contains(status.key) && (lapsed || lost)
}

/// The member that `candidate` replaces, if any.
fn replaced_member(candidate: &Candidate<'_>, members: &Membership, replace: bool) -> Result<Option<PublicKey>, Error> {
    let ReplicaStatus { name, key, .. } = &candidate.status;
    match members.members.iter().find(|member| member.name == *name && member.key != *key) {
        Some(member) if replace => Ok(Some(member.key)),
        Some(_) => Err(candidate.taken("has the name of a member; ask for that member to be replaced, or rename it")),
        None if members.members.len() >= MAX_MEMBERS && !members.contains(*key) => {
            Err(candidate.taken(&format!("cannot join: a cluster has at most {MAX_MEMBERS} replicas")))
        }
        None => Ok(None),
    }
}
