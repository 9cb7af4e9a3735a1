//! A network with fixed keys, whose replicas live in memory.

use std::sync::{Arc, LazyLock, Mutex};

use bytes::Bytes;
use hamava_kv::KvApplication;
use hamava_protocol::storage::{Log, MemoryStore, Position, StorageError};
use hamava_protocol::{
    ClusterGenesis, ClusterId, Config, Engine, Enrollment, Genesis, Member, Membership, MembershipProof, Node,
    NodeParts, SecretKey, Time,
};

/// The first five replicas run HotStuff, and the others BFT-SMaRt.
pub const REPLICAS: usize = 9;
/// The authority's place among the keys. A stranger follows it.
pub const AUTHORITY: usize = REPLICAS;

pub static KEYS: LazyLock<[SecretKey; REPLICAS + 2]> =
    LazyLock::new(|| std::array::from_fn(|index| SecretKey::from_seed([index as u8; 32])));

pub static GENESIS: LazyLock<Genesis> = LazyLock::new(|| {
    let cluster = |id, name: &str, engine, indexes: std::ops::Range<usize>| {
        let member = |i: usize| Member { name: format!("r{i}"), key: KEYS[i].public(), address: format!("r{i}:1") };
        Membership::new(ClusterId(id), name.into(), engine, indexes.map(member).collect()).expect("it is large enough")
    };
    let clusters = vec![cluster(1, "eu", Engine::HotStuff, 0..5), cluster(2, "us", Engine::BftSmart, 5..REPLICAS)];
    Genesis { authority: KEYS[AUTHORITY].public(), name: "fuzz".into(), window: 2, bundle_lifetime: 64, clusters }
});

static ENROLLMENTS: LazyLock<Vec<Enrollment>> = LazyLock::new(|| {
    let enroll = |members: &Membership| {
        let charter = ClusterGenesis::sign(&GENESIS.network(), &KEYS[AUTHORITY], members.clone());
        let proof = MembershipProof { genesis: GENESIS.clone(), charter, changes: Vec::new() };
        vec![Enrollment { lineage: proof, admission: None, sponsor: None }; members.members.len()]
    };
    GENESIS.clusters.iter().flat_map(enroll).collect()
});

pub fn enrollment(replica: usize) -> &'static Enrollment {
    &ENROLLMENTS[replica]
}

/// Starts a replica on an empty store.
pub fn start(replica: usize, log: MemoryLog) -> Result<Node, StorageError> {
    let parts = NodeParts {
        config: Config::default(),
        key: KEYS[replica].clone(),
        enrollment: enrollment(replica).clone(),
        log: Box::new(log),
        store: Box::new(MemoryStore::default()),
        application: Box::new(KvApplication::default()),
    };
    Node::open(parts, Time::default())
}

/// A log that forgets nothing. Clones share the records.
#[derive(Clone, Default)]
pub struct MemoryLog(Arc<Mutex<Vec<Bytes>>>);

impl MemoryLog {
    pub fn new(records: Vec<Bytes>) -> Self {
        Self(Arc::new(Mutex::new(records)))
    }

    pub fn records(&self) -> std::sync::MutexGuard<'_, Vec<Bytes>> {
        self.0.lock().expect("nothing panics under the lock")
    }
}

impl Log for MemoryLog {
    fn append(&mut self, record: &[u8]) -> Result<Position, StorageError> {
        let mut records = self.records();
        records.push(Bytes::copy_from_slice(record));
        Ok(Position(records.len() as u64 - 1))
    }

    fn sync(&mut self) -> Result<(), StorageError> {
        Ok(())
    }

    fn read(&mut self, position: Position) -> Result<Bytes, StorageError> {
        Ok(self.records()[position.0 as usize].clone())
    }

    fn next(&mut self, after: Option<Position>) -> Result<Option<Position>, StorageError> {
        let next = after.map_or(0, |position| position.0 + 1);
        Ok((next < self.records().len() as u64).then_some(Position(next)))
    }

    fn discard_before(&mut self, _position: Position) -> Result<(), StorageError> {
        Ok(())
    }
}
