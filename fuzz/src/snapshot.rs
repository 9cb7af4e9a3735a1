//! A chunk of a snapshot, and the state that it makes.

use bytes::Bytes;
use hamava_kv::KvApplication;
use hamava_protocol::Application;
use hamava_protocol::codec::encode;
use hamava_protocol::execution::{APPLICATION, Executor};
use hamava_protocol::storage::{MemoryStore, Store};
use hamava_protocol::wire::Chunk;

use crate::recording::RECORDING;
use crate::world::GENESIS;
use crate::{canonical, commands};

/// Any entries load and answer every kind of query, or are reported as damage.
pub fn check(input: &[u8]) {
    let Some(chunk) = canonical::<Chunk>(input) else { return };
    let data = chunk.iter().filter(|(key, _)| key.starts_with(&[APPLICATION]));
    let data = store(data.map(|(key, value)| (key.slice(1..), value.clone())));
    let mut application = KvApplication::default();
    if let Ok(Some(_)) = Executor::open(&GENESIS, &store(chunk.into_iter()), &mut application) {
        for query in commands::queries() {
            let _damage_is_an_error = application.query(&data, &[encode(&query).into()]);
        }
    }
}

fn store(entries: impl Iterator<Item = (Bytes, Bytes)>) -> MemoryStore {
    let mut store = MemoryStore::default();
    store.apply(entries.map(|(key, value)| (key, Some(value))).collect()).expect("memory does not fail");
    store
}

/// The state at the end of the recording.
pub fn samples() -> Vec<Vec<u8>> {
    vec![RECORDING.chunk.to_vec()]
}
