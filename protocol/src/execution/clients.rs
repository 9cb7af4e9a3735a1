//! The admitted client keys.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::keys;
use crate::authority::{ClientEntry, Rights};
use crate::codec::encode;
use crate::storage::{State, StorageError, Transaction};
use crate::{ClusterId, Grant, PublicKey};

struct Client {
    rights: Arc<Rights>,
    region: Option<ClusterId>,
    /// Whether it is stored as a [`Grant`], which is all that version 1 has.
    is_plain: bool,
}

pub(super) struct Clients(BTreeMap<PublicKey, Client>);

impl Client {
    fn of(entry: &ClientEntry) -> Self {
        Self { rights: Arc::new(entry.rights.clone()), region: entry.region, is_plain: entry.plain_grant().is_some() }
    }

    fn place(&self, key: PublicKey) -> Vec<u8> {
        if self.is_plain { keys::client(key) } else { keys::client_entry(key) }
    }
}

/// The stored entry of `key`.
pub(super) fn load(state: &dyn State, key: PublicKey) -> Result<Option<ClientEntry>, StorageError> {
    match keys::load::<Grant>(state, &keys::client(key))? {
        Some(grant) => Ok(Some(grant.into())),
        None => keys::load(state, &keys::client_entry(key)),
    }
}

impl Clients {
    pub fn open(state: &dyn State) -> Result<Self, StorageError> {
        let plain = keys::load_all::<Grant>(state, keys::CLIENTS)?.into_iter().map(ClientEntry::from);
        let entries = plain.chain(keys::load_all(state, keys::CLIENT_ENTRIES)?);
        Ok(Self(entries.map(|entry| (entry.key, Client::of(&entry))).collect()))
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn rights(&self, key: PublicKey) -> Option<&Arc<Rights>> {
        self.0.get(&key).map(|client| &client.rights)
    }

    /// The region that `key` belongs to, if `key` is admitted.
    pub fn owner(&self, key: PublicKey) -> Option<Option<ClusterId>> {
        self.0.get(&key).map(|client| client.region)
    }

    pub fn of_region(&self, cluster: ClusterId) -> impl Iterator<Item = (PublicKey, &Rights)> {
        self.0.iter().filter(move |(_, it)| it.region == Some(cluster)).map(|(key, it)| (*key, &*it.rights))
    }

    pub fn put(&mut self, writes: &mut Transaction<'_>, entry: &ClientEntry) {
        let client = Client::of(entry);
        let place = client.place(entry.key);
        if let Some(old) = self.0.insert(entry.key, client).map(|old| old.place(entry.key)).filter(|old| *old != place)
        {
            writes.delete(old);
        }
        writes.put(place, entry.plain_grant().map_or_else(|| encode(entry), |grant| encode(&grant)));
    }

    /// Returns whether `key` was admitted.
    pub fn remove(&mut self, writes: &mut Transaction<'_>, key: PublicKey) -> bool {
        let old = self.0.remove(&key);
        // The digest of version 1 covers this delete even if there was no such client.
        writes.delete(old.as_ref().map_or_else(|| keys::client(key), |old| old.place(key)));
        old.is_some()
    }

    /// Revokes the clients of a region whose rights are not `is_kept`.
    pub fn prune(&mut self, writes: &mut Transaction<'_>, cluster: ClusterId, is_kept: impl Fn(&Rights) -> bool) {
        let gone = self.0.extract_if(.., |_, client| client.region == Some(cluster) && !is_kept(&client.rights));
        gone.for_each(|(key, client)| writes.delete(client.place(key)));
    }
}
