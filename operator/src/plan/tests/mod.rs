//! The cluster `eu` at rest, from which each test changes a few facts.

mod lifecycle;
mod model;
mod operations;
mod versions;

use std::time::Duration;

use hamava_net::status::{PeerStatus, ReplicaStatus, Role};
use hamava_protocol::{
    ClusterEntry, ClusterGenesis, ClusterId, Directory, Engine, Genesis, Member, Membership, MembershipProof,
    PublicKey, RestoreState, Round, SecretKey, Version,
};

use super::{Facts, Home, Pod, Step, Volume, note_peers, plan};
use crate::record::{Record, Stage};

const LONG: Duration = Duration::from_secs(3600);

fn key(number: usize) -> PublicKey {
    let mut key = PublicKey::default();
    key.0[..8].copy_from_slice(&(number as u64).to_le_bytes());
    key
}

fn member(cluster: &str, ordinal: usize, key: PublicKey) -> Member {
    Member { name: format!("{cluster}-{ordinal}"), key, address: format!("{cluster}-{ordinal}:7000") }
}

fn seat(id: u64, name: &str, size: usize) -> ClusterEntry {
    let members = (0..size).map(|ordinal| member(name, ordinal, key(ordinal))).collect();
    let membership = Membership::new(ClusterId(id), name.into(), Engine::HotStuff, members).unwrap();
    ClusterEntry { membership, first: Round(1), last: None }
}

fn directory(seats: Vec<ClusterEntry>) -> Directory {
    Directory { seats, busy_until: Round(0), service: RestoreState::Serving }
}

fn pod(key: PublicKey, role: Role) -> Pod {
    let enrolled = role != Role::Unenrolled;
    let report = ReplicaStatus {
        key,
        role,
        cluster_id: enrolled.then(|| ClusterId(1).to_string()),
        caught_up: enrolled,
        executed_round: enrolled.then_some(7),
        supported_version: Version::V1.0,
        leader: Some("eu-2".into()),
        peers: vec![PeerStatus { alive: true, ..PeerStatus::default() }; 12],
        ..ReplicaStatus::default()
    };
    Pod { running: Some(LONG), report: Some(report), ..Pod::default() }
}

/// `eu`, with `size` healthy members, in a network with `us`.
fn at_rest(size: usize) -> Facts {
    let (authority, own) = (SecretKey::from_seed([1; 32]), seat(1, "eu", size));
    let genesis = Genesis {
        authority: authority.public(),
        name: "us".into(),
        window: Genesis::DEFAULT_WINDOW,
        bundle_lifetime: Genesis::DEFAULT_BUNDLE_LIFETIME,
        clusters: vec![seat(2, "us", 4).membership],
    };
    let charter = ClusterGenesis::sign(&genesis.network(), &authority, own.membership.clone());
    let lineage = MembershipProof { genesis, charter, changes: Vec::new() };
    let mut facts = Facts {
        name: "eu".into(),
        desired: size,
        founds: false,
        wanted_version: None,
        min_ready: Duration::from_secs(30),
        deleting: false,
        paused: false,
        obstacle: None,
        record: Some(Record::new(Stage::Seated, lineage, "us-authority".into())),
        had_network: true,
        size: Some(size),
        template_current: true,
        pods: (0..size).map(|ordinal| (ordinal, pod(key(ordinal), Role::Member))).collect(),
        volumes: (0..size).map(|ordinal| (ordinal, Volume::Bound)).collect(),
        home: Ok(Home { membership: own.membership.clone(), directory: directory(vec![seat(2, "us", 4), own]) }),
        peer: Err("not asked".into()),
        versions: None,
        peer_starting: false,
        gateway_key: None,
        gateways_ready: true,
        siblings: Vec::new(),
    };
    facts.note_peers();
    facts
}

impl Facts {
    fn step(&self) -> Step {
        plan(self).step
    }

    /// The reason that the status would give.
    fn reason(&self) -> &'static str {
        self.step().reason(self).code
    }

    fn pod(&mut self, ordinal: usize) -> &mut Pod {
        self.pods.get_mut(&ordinal).unwrap()
    }

    fn home(&mut self) -> &mut Home {
        self.home.as_mut().unwrap()
    }

    fn note_peers(&mut self) {
        if let Some(Step::NotePeers(peers)) = note_peers(self, self.record.as_ref().unwrap()) {
            self.record.as_mut().unwrap().peers = peers;
        }
    }

    /// Gives each pod this role, and the key of the charter.
    fn cast(&mut self, role: Role) {
        self.pods.iter_mut().for_each(|(&ordinal, it)| *it = pod(key(ordinal), role));
    }
}
