//! Checks a backup's chunks as they pass, and keeps count of what they hold.

use bytes::Bytes;
use hamava_kv::Usage;
use hamava_protocol::authority::ClientEntry;
use hamava_protocol::codec::decode;
use hamava_protocol::execution::{APPLICATION, CLIENT_ENTRIES, CLIENTS, REPLICATED};
use hamava_protocol::limits::MAX_CLIENTS;
use hamava_protocol::storage::{MemoryStore, Store, WriteSet};
use hamava_protocol::wire::Chunk;
use hamava_protocol::{Digest, Grant};

use super::{Error, Label};

/// Raw keys and values of the store, ascending, as [`Admin::Restore`](hamava_protocol::Admin::Restore) takes them.
pub type Entries = Vec<(Bytes, Bytes)>;

/// What a whole and sound backup holds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Summary {
    /// What it is of.
    pub label: Label,
    /// The store's revision and size.
    pub usage: Usage,
    /// The clients that were admitted with plain access to all keys.
    pub clients: Vec<Grant>,
    /// The other clients.
    pub other_clients: Vec<ClientEntry>,
}

pub(super) struct Inventory {
    label: Label,
    chunks: usize,
    last_key: Bytes,
    /// From the store's first entry, which holds its counters and its format.
    usage: Option<Usage>,
    clients: Vec<Grant>,
    other_clients: Vec<ClientEntry>,
}

impl Inventory {
    pub fn new(label: Label) -> Self {
        Self { label, chunks: 0, last_key: Bytes::new(), usage: None, clients: Vec::new(), other_clients: Vec::new() }
    }

    pub fn label(&self) -> &Label {
        &self.label
    }

    /// The name of the next chunk, if one is due.
    pub fn awaited(&self) -> Option<String> {
        let total = self.label.manifest.chunks.len();
        (self.chunks < total).then(|| format!("chunk {} of {total}", self.chunks + 1))
    }

    /// Takes the next chunk, and returns the store's entries in it. Members and the outcomes kept for retries belong
    /// to the old network, and are left out.
    pub fn add(&mut self, bytes: &[u8]) -> Result<Entries, Error> {
        let name = self.awaited().unwrap_or_else(|| "a chunk after the last".into());
        let damaged = |what: &str| Error::Damaged(format!("{name} {what}"));
        if self.label.manifest.chunks.get(self.chunks) != Some(&Digest::of_bytes(bytes)) {
            return Err(damaged("does not match its digest"));
        }
        let mut entries = Entries::new();
        for (key, value) in decode::<Chunk>(bytes).map_err(|_| damaged("cannot be decoded"))? {
            if key <= self.last_key || !(REPLICATED.0..REPLICATED.1).contains(&&key[..]) {
                return Err(damaged("has a key out of place"));
            }
            if key.starts_with(&[APPLICATION]) {
                entries.push((key.slice(1..), value));
            } else if (CLIENTS.0..CLIENTS.1).contains(&&key[..]) {
                let grant = decode(&value).ok().filter(|_| self.clients.len() < MAX_CLIENTS);
                self.clients.push(grant.ok_or_else(|| damaged("has a client that cannot be admitted"))?);
            } else if (CLIENT_ENTRIES.0..CLIENT_ENTRIES.1).contains(&&key[..]) {
                let entry = decode(&value).ok().filter(|_| self.other_clients.len() < MAX_CLIENTS);
                self.other_clients.push(entry.ok_or_else(|| damaged("has a client that cannot be admitted"))?);
            }
            self.last_key = key;
        }
        if self.usage.is_none() && !entries.is_empty() {
            self.usage = Some(usage(entries.first())?);
        }
        self.chunks += 1;
        Ok(entries)
    }

    pub fn summary(self) -> Result<Summary, Error> {
        if let Some(name) = self.awaited() {
            return Err(Error::Damaged(format!("it ends before {name}")));
        }
        let usage = self.usage.map_or_else(|| usage(None), Ok)?;
        Ok(Summary { label: self.label, usage, clients: self.clients, other_clients: self.other_clients })
    }
}

/// This fails for a store of another format, which no replica of this version could load.
fn usage(first: Option<&(Bytes, Bytes)>) -> Result<Usage, Error> {
    hamava_kv::usage(&state_of(first)?)
        .map_err(|cause| Error::Foreign(format!("this version cannot load the backup ({cause})")))
}

/// A state that holds only the store's first entry.
pub(super) fn state_of(first: Option<&(Bytes, Bytes)>) -> Result<MemoryStore, Error> {
    let mut state = MemoryStore::default();
    state.apply(first.map(|(key, value)| (key.clone(), Some(value.clone()))).into_iter().collect::<WriteSet>())?;
    Ok(state)
}
