//! One replica. (API fixed; the bodies land shortly.)
#![allow(unused)]
mod config;
mod output;
pub use config::Config;
pub use output::{Caller, Event, LeaderChange, Link, Output, Peer, PeerStatus, Role, Status};
use crate::storage::{Frozen, Log, StorageError, Store};
use crate::wire::{Message, Request};
use crate::*;

/// What a node is made of.
pub struct Parts {
    pub config: Config,
    pub key: SecretKey,
    /// Already verified by the host with `Enrollment::verify`. The host stores it and passes it at each start.
    pub enrollment: Enrollment,
    pub log: Box<dyn Log>,
    pub store: Box<dyn Store>,
    pub application: Box<dyn Application>,
}
pub struct Node;
impl Node {
    /// Starts, or recovers from the log and store.
    pub fn open(parts: Parts, now: Time) -> Result<Self, StorageError> { todo!() }
    pub fn handle_message(&mut self, now: Time, from: PublicKey, message: Message) -> Result<(), StorageError> { todo!() }
    pub fn handle_request(&mut self, now: Time, from: Caller, request: Request) -> Result<(), StorageError> { todo!() }
    /// A client connection ended.
    pub fn handle_hangup(&mut self, link: Link) { todo!() }
    /// Call after handling any number of inputs (group commit), and at `deadline`. Runs timers, syncs the log, and passes
    /// each output to `emit` as soon as it may leave: votes before execution starts, replies after it.
    pub fn flush(&mut self, now: Time, emit: &mut dyn FnMut(Output)) -> Result<(), StorageError> { todo!() }
    /// When `flush` is due even without input. May be now.
    pub fn deadline(&self) -> Time { todo!() }
    pub fn status(&self, now: Time) -> Status { todo!() }
    /// The replicas that can be dialled: members of all clusters, with their cluster. Changes rarely.
    pub fn peers(&self) -> Vec<(ClusterId, Member)> { todo!() }
    pub fn address_of(&self, key: PublicKey) -> Option<&str> { todo!() }
    /// Whether the key is a replica, an admitted learner or client, or the authority. Hosts give others fewer connections and small frames.
    pub fn knows(&self, key: PublicKey) -> bool { todo!() }
    /// The application's part of the executed state, for metrics.
    pub fn application_state(&self) -> Option<Frozen> { todo!() }
}
