//! Downloads the chunks of a vouched manifest from several servers, and writes them over the old state in order.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;

use crate::codec::decode;
use crate::node::Context;
use crate::storage::ReplicaState;
use crate::storage::keys::{HEAD, REPLICATED};
use crate::storage::{StorageError, Store, WriteSet};
use crate::types::error::ensure;
use crate::wire::{Chunk, Manifest, Message, SyncRequest};
use crate::{Digest, Event, Invalid, PublicKey, Round, Time};

const CHUNKS_IN_FLIGHT: u32 = 8;
const DELETES_PER_WRITE: usize = 4096;

pub(super) struct Installer {
    manifest: Manifest,
    servers: VecDeque<PublicKey>,
    /// The questions that are open, even if another server has sent that chunk since.
    asked: BTreeMap<(u32, PublicKey), Time>,
    received: BTreeMap<u32, Chunk>,
    installed: u32,
    /// The keys below this one are installed.
    cursor: Vec<u8>,
    /// Held back until all else is written: a store without it is known to be incomplete.
    head: Option<Bytes>,
}

impl Installer {
    pub fn new(manifest: Manifest, servers: VecDeque<PublicKey>) -> Self {
        let (asked, received) = Default::default();
        Self { manifest, servers, asked, received, installed: 0, cursor: REPLICATED.0.to_vec(), head: None }
    }

    pub fn round(&self) -> Round {
        self.manifest.round
    }

    pub fn progress(&self) -> (usize, usize) {
        (self.installed as usize, self.manifest.chunks.len())
    }

    /// Whether it is done, or has nobody left to ask.
    pub fn has_ended(&self) -> bool {
        self.is_whole() || self.servers.is_empty()
    }

    fn is_whole(&self) -> bool {
        self.installed as usize == self.manifest.chunks.len()
    }

    /// Takes on a member that finished the same manifest later than those who vouched for it.
    pub fn on_manifest(&mut self, from: PublicKey, manifest: &Manifest) {
        if *manifest == self.manifest && !self.servers.contains(&from) {
            self.servers.push_back(from);
        }
    }

    pub fn drop_server(&mut self, server: PublicKey) {
        self.servers.retain(|other| *other != server);
        self.asked.retain(|(_, asked), _| *asked != server);
    }

    pub fn on_chunk(&mut self, from: PublicKey, index: u32, bytes: &[u8]) -> Result<(), Invalid> {
        self.asked.remove(&(index, from));
        if !self.wanted().any(|wanted| wanted == index) {
            return Ok(());
        }
        let genuine = self.manifest.chunks.get(index as usize) == Some(&Digest::of_bytes(bytes));
        ensure(genuine, "a chunk does not match its manifest").inspect_err(|_| self.drop_server(from))?;
        let chunk: Chunk = decode(bytes)?;
        let is_replicated = |(key, _): &(Bytes, Bytes)| (REPLICATED.0..REPLICATED.1).contains(&&key[..]);
        ensure(chunk.iter().all(is_replicated), "a chunk has a key outside the replicated state")?;
        self.received.insert(index, chunk);
        Ok(())
    }

    fn wanted(&self) -> impl Iterator<Item = u32> + '_ {
        let next = self.installed..self.installed.saturating_add(CHUNKS_IN_FLIGHT);
        next.filter(|index| (*index as usize) < self.manifest.chunks.len() && !self.received.contains_key(index))
    }

    pub fn advance(&mut self, cx: &mut Context, state: &mut ReplicaState) -> Result<(), StorageError> {
        while let Some(chunk) = self.received.remove(&self.installed) {
            if self.installed == 0 {
                state.abandon_state()?;
            }
            self.installed += 1;
            self.install(state.store_mut(), chunk)?;
        }
        if self.is_whole()
            && let Some(head) = self.head.take()
        {
            state.adopt_snapshot(cx, self.round(), head)?;
            cx.report(Event::SnapshotInstalled(self.round()));
        }
        self.ask(cx);
        Ok(())
    }

    /// Asks the server with the fewest open questions. A chunk that is late is also asked of a server that has none, so
    /// a slow server does not set the pace.
    fn ask(&mut self, cx: &mut Context) {
        // A silent server is dropped, unless it is the last. Then the transfer's own deadline decides.
        let lost = self.asked.extract_if(.., |_, since| cx.now.since(*since) >= 2 * cx.config.leader_timeout);
        for server in lost.map(|((_, server), _)| server).collect::<Vec<_>>() {
            if self.servers.len() > 1 {
                self.drop_server(server);
            }
        }
        for index in self.wanted().collect::<Vec<_>>() {
            let load = |server: &PublicKey| self.asked.keys().filter(|(_, asked)| asked == server).count();
            let Some((load, place)) = self.servers.iter().map(load).zip(0..).min() else {
                return;
            };
            let last_asked = self.asked.iter().filter(|((asked, _), _)| *asked == index).map(|(_, at)| *at).max();
            let is_due = last_asked.is_none_or(|at| load == 0 && cx.now.since(at) >= cx.config.grace());
            if is_due
                && load < CHUNKS_IN_FLIGHT as usize
                && let Some(server) = self.servers.remove(place)
            {
                self.servers.push_back(server);
                self.asked.insert((index, server), cx.now);
                cx.send([server], Message::Ask(SyncRequest::Chunk(self.round(), index)));
            }
        }
    }

    /// Makes the store equal to `chunk` from the cursor up to the chunk's last key, or for the last chunk, to the end.
    fn install(&mut self, store: &mut dyn Store, chunk: Chunk) -> Result<(), StorageError> {
        let end = match chunk.last() {
            Some((last, _)) if !self.is_whole() => [last, &[0][..]].concat(),
            _ => REPLICATED.1.to_vec(),
        };
        let mut writes: WriteSet = chunk.into_iter().map(|(key, value)| (key, Some(value))).collect();
        self.head = writes.remove(HEAD).flatten().or(self.head.take());
        let old = store.freeze();
        loop {
            let mut stale = WriteSet::new();
            old.scan(&self.cursor, &end, &mut |key, _| {
                if !writes.contains_key(key) {
                    stale.insert(Bytes::copy_from_slice(key), None);
                }
                stale.len() < DELETES_PER_WRITE
            })?;
            let Some((last, _)) = stale.last_key_value() else {
                break;
            };
            self.cursor = [last, &[0][..]].concat();
            store.apply(stale)?;
        }
        self.cursor = end;
        store.apply(writes)
    }
}
