//! Every version must open the data directories in `replica/fixtures`. `tests/network/fixture.rs` made them.

use std::fs;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;

use bytes::Bytes;
use hamava_kv::{Answer, KeyRange, KvApplication, Lease, Query, QueryResult, Range, Revision};
use hamava_net::status::ReplicaStatus;
use hamava_protocol::{Application, Config, Node, NodeParts, Role, SecretKey, Time, Version, codec};
use tempfile::TempDir;

use crate::Options;
use crate::metrics::Metrics;
use crate::storage::data_dir::DataDir;
use crate::storage::disk;
use crate::testing::copy_directory;

/// Opens a data directory as a replica does, and dials nobody.
fn open(data_dir: &Path, was: &ReplicaStatus) -> Node {
    let unused = SocketAddr::from((Ipv4Addr::LOCALHOST, 0));
    let options = Options {
        name: was.name.clone(),
        data_dir: data_dir.into(),
        listen: unused,
        advertise: None,
        http: unused,
        authority: was.authority,
        config: Config::default(),
        delays: Vec::new(),
    };
    let data = DataDir::open(&options).unwrap().unwrap();
    let (log, store) = data.open_storage(Metrics::new().unwrap().sync_seconds).unwrap();
    let parts = NodeParts {
        config: options.config,
        key: data.secret_key().unwrap().clone(),
        enrollment: data.enrollment().unwrap().unwrap(),
        log: Box::new(log),
        store: Box::new(store),
        application: Box::new(KvApplication::default()),
    };
    Node::open(parts, Time::default()).unwrap()
}

fn ask(node: &Node, query: &Query) -> Answer {
    let state = node.application_state().unwrap();
    let answers = KvApplication::default().query(&*state, &[Bytes::from(codec::encode(query))]).unwrap();
    codec::decode::<QueryResult>(&answers[0]).unwrap().unwrap()
}

/// Each key with the start of its value, its length, revisions, version and lease.
fn listing(node: &Node, revision: Option<Revision>) -> Vec<String> {
    let Answer::Range(range) = ask(node, &Query::Range(Range { revision, ..Range::new(KeyRange::prefix("")) })) else {
        panic!("not a range");
    };
    let line = |entry: &hamava_kv::Entry| {
        let (key, value) = (String::from_utf8_lossy(&entry.key), String::from_utf8_lossy(&entry.value));
        let (length, created, modified) = (value.len(), entry.create_revision, entry.mod_revision);
        format!("{key}={value:.6} {length} {created} {modified} {} {}", entry.version, entry.lease)
    };
    range.entries.iter().map(line).collect()
}

#[test]
fn each_released_format_opens_whole() {
    let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures");
    let names = disk::list(&fixtures).unwrap();
    assert!(names.contains(&format!("format-{}", Version::LATEST)), "this format has no fixture yet");
    for fixture in names.iter().map(|name| fixtures.join(name)) {
        let was: ReplicaStatus = serde_json::from_slice(&fs::read(fixture.join("status.json")).unwrap()).unwrap();
        let copy = TempDir::new().unwrap();
        copy_directory(&fixture.join("data"), copy.path());
        let node = open(copy.path(), &was);

        // The digest covers all that the log's rounds wrote, so they execute as they once did.
        let status = node.status(Time::default());
        assert_eq!((status.executed.map(|round| round.0), Some(status.digest)), (was.executed_round, was.state_digest));
        assert_eq!((status.role, status.membership.epoch.0), (Role::Member, was.epoch));
        assert_eq!(status.membership.members.len(), was.members["eu"].len());
        assert!(node.knows(SecretKey::from_seed([2; 32]).public()), "the admitted client is lost");

        let (large, leased) = ("large=xxxxxx 1000 2 2 1 0", "leased=held 4 5 5 1 7");
        assert_eq!(listing(&node, None), ["changed=second 6 3 6 2 0", large, "last=word 4 8 8 1 0", leased]);
        assert_eq!(listing(&node, Some(5)), ["changed=first 5 3 3 1 0", "deleted=soon 4 4 4 1 0", large, leased]);
        let lease = Answer::Lease { revision: 8, lease: Some(Lease { id: 7, ttl: 3600 }), keys: vec!["leased".into()] };
        assert_eq!(ask(&node, &Query::Lease { id: 7, keys: true }), lease);
    }
}
