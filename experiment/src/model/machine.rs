//! One replica, and the time that its work takes.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use anyhow::Result;
use hamava_protocol::storage::MemoryStore;
use hamava_protocol::wire::{Message, Request};
use hamava_protocol::{Caller, Config, Enrollment, Event, Node, NodeParts, Output, PublicKey, SecretKey, Time, meter};

use super::costs::{self, Cores, SerialResource};
use super::storage::{CountingLog, NoopApplication};
use crate::variant::Region;

#[derive(Clone)]
pub enum Input {
    Message(PublicKey, Message),
    Request(Caller, Request),
}

pub struct Machine {
    pub cluster: usize,
    pub region: Region,
    node: Node,
    syncs: Arc<AtomicU32>,
    /// Inputs, each with the time at which the link thread has decoded it.
    inbox: VecDeque<(Duration, Input)>,
    node_thread: SerialResource,
    link_thread: SerialResource,
    card: SerialResource,
    /// When its next turn is on the agenda.
    pub turn: Option<Duration>,
}

impl Machine {
    pub fn new(
        (cluster, region): (usize, Region),
        key: SecretKey,
        enrollment: Enrollment,
        config: Config,
        now: Duration,
    ) -> Result<Self> {
        let log = Box::<CountingLog>::default();
        let (syncs, store, application) = (log.syncs.clone(), Box::<MemoryStore>::default(), Box::new(NoopApplication));
        let node = Node::open(NodeParts { config, key, enrollment, log, store, application }, Time(now))?;
        let (inbox, node_thread, link_thread, card) = Default::default();
        Ok(Self { cluster, region, node, syncs, inbox, node_thread, link_thread, card, turn: None })
    }

    pub fn receive(&mut self, cores: &mut Cores, now: Duration, bytes: usize, input: Input) {
        self.inbox.push_back((cores.run(now, &mut self.link_thread, now, costs::on_link(bytes)), input));
    }

    /// When a message that is handed over now has left the machine.
    pub fn send(&mut self, cores: &mut Cores, now: Duration, bytes: usize, on_wire: bool) -> Duration {
        let encrypted = cores.run(now, &mut self.link_thread, now, costs::on_link(bytes));
        if on_wire { self.card.take(encrypted, costs::on_wire(bytes)) } else { encrypted }
    }

    pub fn next_turn(&self) -> Duration {
        let deadline = self.node.deadline().0;
        self.inbox.front().map_or(deadline, |(ready, _)| deadline.min(*ready)).max(self.node_thread.free_at())
    }

    /// Handles all that waits and flushes once, as the replica does. Returns each output with its time.
    pub fn take_turn(&mut self, cores: &mut Cores, now: Duration) -> Result<Vec<(Duration, Output)>> {
        meter::read();
        while let Some((_, input)) = self.inbox.pop_front_if(|(ready, _)| *ready <= now) {
            match input {
                Input::Message(from, message) => self.node.handle_message(Time(now), from, message)?,
                Input::Request(from, request) => self.node.handle_request(Time(now), from, request)?,
            }
        }
        let mut pay = |extra: Duration| {
            let (work, syncs) = (meter::read(), self.syncs.swap(0, Ordering::Relaxed));
            let job = extra + costs::SIGN * work.signed + costs::VERIFY * work.verified + costs::SYNC.0 * syncs;
            if !job.is_zero() {
                cores.run(now, &mut self.node_thread, now, job);
            }
            self.node_thread.take(now, costs::SYNC.1 * syncs)
        };
        pay(costs::TURN);
        let mut outputs = Vec::new();
        self.node.flush(Time(now), &mut |output| {
            let extra = match output {
                Output::Event(Event::Executed { operations, .. }) => costs::ROUND + costs::WRITE * operations as u32,
                _ => Duration::ZERO,
            };
            outputs.push((pay(extra), output));
        })?;
        pay(Duration::ZERO);
        Ok(outputs)
    }
}
