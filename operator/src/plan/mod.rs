//! A pure function from what was observed to the next step.
//!
//! Every step is idempotent, and none relies on the operator remembering the one before. So the operator may stop
//! after any write, and the spec may change at any time.

mod arrival;
mod departure;
mod facts;
mod rollout;
mod scaling;
mod version;

use std::collections::BTreeMap;
use std::time::Duration;

use hamava_protocol::{ClusterId, Directory, Member, Version};

pub use facts::{Facts, Home, Pod, Volume, serves};

use crate::record::{Record, Stage};

/// How long a replica may stay in a passing state before the operator stops waiting for it.
const PATIENCE: Duration = Duration::from_secs(120);

/// The reason of a cluster that was applied together with the one that it joins.
pub const WAITING_FOR_PEER: &str = "WaitingForPeer";

/// What to do now.
#[derive(Clone, Debug, PartialEq)]
pub struct Plan {
    /// The StatefulSet's size.
    pub size: usize,
    /// The next step.
    pub step: Step,
}

/// One action. Replicas are given by ordinal.
#[derive(Clone, Debug, PartialEq)]
pub enum Step {
    /// Sign and record a new network of the desired replicas.
    Found,
    /// Sign and record a charter of the desired replicas, in the peer's network.
    Charter,
    /// Rebuild the lost record from what the replicas prove.
    Adopt,
    /// Record the next stage.
    Advance(Stage),
    /// Record the other clusters' addresses.
    NotePeers(BTreeMap<String, Vec<String>>),
    /// Give these replicas the recorded charter.
    Enroll(Vec<usize>),
    /// Ask the network to add the cluster.
    AddCluster,
    /// Ask the network to remove the cluster.
    RemoveCluster,
    /// Admit the gateways' key, and revoke their previous one.
    AdmitGateway,
    /// Admit these replicas, each in place of any member of its name. They catch up, and then join by themselves.
    Admit(Vec<usize>),
    /// Request these members' leaves.
    Dismiss(Vec<Member>),
    /// Delete the claims of replicas that are gone.
    DeleteVolumes(Vec<usize>),
    /// Delete these replicas' claims and pods, so that they start again with new keys.
    Recycle(Vec<usize>),
    /// Delete these pods, so that they come back with the current template.
    Restart(Vec<usize>),
    /// Gather every member's consent, and switch the network to this protocol version.
    Upgrade(Version),
    /// Delete the replicas and release the finalizer.
    Dismantle(Remains),
    /// Nothing, until something that is under way has happened.
    Wait(Reason),
    /// Nothing, and it probably needs a person.
    Blocked(Reason),
    /// Nothing: the cluster matches its spec.
    Rest,
}

/// What a deleted cluster leaves behind.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Remains {
    /// Its volumes and record, which may be all there is of the network.
    Volumes,
    /// Its record, so that applying it again joins the network that it once founded.
    Record,
    /// Nothing.
    Nothing,
}

/// Why something is so, for a condition and an Event.
#[derive(Clone, Debug, PartialEq)]
pub struct Reason {
    /// One CamelCase word.
    pub code: &'static str,
    /// A sentence for people.
    pub message: String,
}

impl Reason {
    /// A reason.
    pub fn new(code: &'static str, message: impl Into<String>) -> Self {
        Self { code, message: message.into() }
    }

    /// An object that the cluster needs exists, and belongs to someone else.
    pub fn name_taken(kind: &str, name: &str) -> Self {
        Self::new("NameTaken", format!("metadata.name: the {kind} {name} exists and is not this cluster's"))
    }
}

fn wait(code: &'static str, message: impl Into<String>) -> Step {
    Step::Wait(Reason::new(code, message))
}

fn blocked(code: &'static str, message: impl Into<String>) -> Step {
    Step::Blocked(Reason::new(code, message))
}

/// Decides what to do.
pub fn plan(facts: &Facts) -> Plan {
    let size = scaling::size(facts);
    let step = match &facts.obstacle {
        _ if facts.paused => wait("Paused", "spec.paused is true, so the operator changes nothing"),
        Some(reason) if !facts.deleting && reason.code == WAITING_FOR_PEER => Step::Wait(reason.clone()),
        Some(reason) if !facts.deleting => Step::Blocked(reason.clone()),
        _ => rollout::repair(facts).unwrap_or_else(|| match &facts.record {
            _ if facts.deleting => departure::step(facts),
            Some(record) if record.stage == Stage::Seated => seated(facts, record, size),
            _ => arrival::step(facts),
        }),
    };
    Plan { size, step: version::refuse_outdated(facts, &step).unwrap_or(step) }
}

fn seated(facts: &Facts, record: &Record, size: usize) -> Step {
    if departure::was_removed(facts, record) {
        let message = "the cluster was removed from its network; delete the HamavaCluster and apply it again to return";
        return blocked("Removed", message);
    }
    if let Some(step) = arrival::enroll(facts, record).or_else(|| scaling::lost_quorum(facts)) {
        return step;
    }
    let home = match &facts.home {
        Ok(home) => home,
        Err(cause) => {
            let unproven = || wait("MembershipUnknown", format!("the replicas have not proven their members: {cause}"));
            return foreign(facts).or_else(|| await_pods(facts)).unwrap_or_else(unproven);
        }
    };
    if let Some(step) = note_peers(facts, record) {
        return step;
    }
    let awaited = facts.awaited(&home.membership);
    let healthy = home.membership.members.iter().filter(|member| facts.is_healthy(member, &home.membership)).count();
    let gateway_admitted = facts.gateway_key.is_none() || facts.gateway_key == record.gateway;
    if !gateway_admitted && awaited.is_empty() && healthy >= home.membership.quorum() {
        return Step::AdmitGateway;
    }
    scaling::step(facts, &home.membership, size)
        .or_else(|| foreign(facts))
        .or_else(|| await_pods(facts))
        .or_else(|| scaling::await_members(facts, &home.membership))
        .or_else(|| rollout::step(facts, &home.membership))
        .or_else(|| {
            let ready = gateway_admitted && facts.gateways_ready;
            (!ready).then(|| wait("WaitingForGateways", "waiting for the gateways to roll out"))
        })
        .or_else(|| version::switch(facts, &home.membership))
        .unwrap_or(Step::Rest)
}

fn note_peers(facts: &Facts, record: &Record) -> Option<Step> {
    let peers = peers(&facts.home.as_ref().ok()?.directory, record.cluster());
    (peers != record.peers).then_some(Step::NotePeers(peers))
}

/// The addresses of each other cluster that stays. The first few by name are the ones that scaling leaves alone.
fn peers(directory: &Directory, own: ClusterId) -> BTreeMap<String, Vec<String>> {
    let others = directory.seats.iter().filter(|seat| seat.membership.cluster != own && seat.last.is_none());
    let addresses = |members: &[Member]| {
        let mut members: Vec<&Member> = members.iter().collect();
        members.sort_by_key(|member| (member.name.len(), &member.name));
        members.iter().take(hamava_protocol::limits::MIN_MEMBERS).map(|member| member.address.clone()).collect()
    };
    others.map(|seat| (seat.membership.name.clone(), addresses(&seat.membership.members))).collect()
}

fn foreign(facts: &Facts) -> Option<Step> {
    let foreign: Vec<usize> = facts.reports().filter(|(_, report)| facts.is_foreign(report)).map(|(n, _)| n).collect();
    (!foreign.is_empty()).then(|| {
        let names = facts.list(&foreign);
        blocked(
            "ForeignVolume",
            format!("the volumes of {names} belong to another cluster; delete their claims and pods"),
        )
    })
}

/// Waits until each desired pod answers.
fn await_pods(facts: &Facts) -> Option<Step> {
    let silent: Vec<usize> = (0..facts.desired).filter(|&ordinal| facts.report(ordinal).is_none()).collect();
    for &ordinal in &silent {
        if let Some(trouble) = facts.pods.get(&ordinal).and_then(|pod| pod.trouble.as_ref()) {
            return Some(blocked("PodFailing", format!("{} cannot run: {trouble}", facts.replica(ordinal))));
        }
    }
    (!silent.is_empty()).then(|| wait("WaitingForPods", format!("waiting for {} to answer", facts.list(&silent))))
}

impl Step {
    /// What the step does or waits for.
    pub fn reason(&self, facts: &Facts) -> Reason {
        let list = |ordinals: &[usize]| facts.list(ordinals);
        let (code, message) = match self {
            Self::Found => ("Founding", format!("founding a network with {} replicas", facts.desired)),
            Self::Charter => ("Chartering", format!("signing a charter of {} replicas", facts.desired)),
            Self::Adopt => ("Adopting", "rebuilding the cluster's record from its replicas".into()),
            Self::Advance(Stage::Seated) => ("ClusterAdded", "the network has added the cluster".into()),
            Self::Advance(_) | Self::AddCluster => ("AddingCluster", "asking the network to add the cluster".into()),
            Self::NotePeers(peers) => {
                let names: Vec<&str> = peers.keys().map(String::as_str).collect();
                ("NetworkChanged", format!("the other clusters are now [{}]", names.join(", ")))
            }
            Self::Enroll(replicas) => ("Enrolling", format!("giving the charter to {}", list(replicas))),
            Self::RemoveCluster => ("RemovingCluster", "asking the network to remove the cluster".into()),
            Self::AdmitGateway => ("AdmittingGateway", "admitting the gateways' key".into()),
            Self::Admit(replicas) => ("Admitting", format!("admitting {}", list(replicas))),
            Self::Dismiss(members) => {
                let mut names: Vec<&str> = members.iter().map(|member| member.name.as_str()).collect();
                names.sort_unstable();
                ("Leaving", format!("requesting the leaves of {}", names.join(", ")))
            }
            Self::DeleteVolumes(replicas) => ("DeletingVolumes", format!("deleting the volumes of {}", list(replicas))),
            Self::Recycle(replicas) => ("Recycling", format!("starting {} again with empty volumes", list(replicas))),
            Self::Restart(replicas) => ("Restarting", format!("restarting {}", list(replicas))),
            Self::Upgrade(version) => ("Switching", format!("switching the network to version {version}")),
            Self::Dismantle(Remains::Volumes) => ("Deleted", "the cluster is deleted, and its volumes are kept".into()),
            Self::Dismantle(_) => ("Deleted", "the network does not need the cluster, so its volumes go too".into()),
            Self::Wait(reason) | Self::Blocked(reason) => return reason.clone(),
            Self::Rest => ("Ready", format!("{} members, as the spec asks", facts.desired)),
        };
        Reason { code, message }
    }
}

#[cfg(test)]
mod tests;
