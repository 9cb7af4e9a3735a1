//! The event loop: it carries messages, wakes replicas and clients, and shows the checkers all that they do.

use std::time::Duration;

use hamava_protocol::codec::{decode, encode};
use hamava_protocol::limits::MAX_FRAME_BYTES;
use hamava_protocol::storage::StorageError;
use hamava_protocol::wire::{Message, Reply, Request};
use hamava_protocol::{Bundle, Caller, ConnectionId, Event, Output, Peer, PublicKey};

use super::World;
use crate::byzantine::{Behaviour, Env};
use crate::check::{Violation, ensure};
use crate::client::{Client, Context};
use crate::machine::signatures;
use crate::{ClientId, Host, HostId, Kind, Packet};

/// How often the authority and the Byzantine replicas act unprompted.
const TICK: Duration = Duration::from_millis(250);
/// More flushes in a row than any backlog in a simulation needs.
const MAX_SPINS: u32 = 10_000;
/// Room for messages that came early, and for what batches hold beside their bundles.
const BUFFER_SLACK: usize = 256 << 10;

pub(super) enum SimEvent {
    /// With its size in bytes.
    Message(HostId, HostId, usize, Message),
    /// A Byzantine replica sends what it has held back.
    Release(HostId, PublicKey, Message),
    Request(ClientId, HostId, Request),
    Reply(HostId, ClientId, Reply),
    Flush(HostId),
    TaskDone(HostId),
    /// The second host sees its links to the first close.
    LinkClosed(HostId, HostId),
    ClientTimer(ClientId),
    Tick,
}

impl World {
    /// Runs for `span` of virtual time.
    pub fn run_for(&mut self, span: Duration) -> Result<(), Violation> {
        self.run_at_most(span, |_| false).map(drop)
    }

    /// Runs until `done` holds, which is asked after every step, or for `span`. Returns whether it held.
    pub fn run_at_most(&mut self, span: Duration, mut done: impl FnMut(&Self) -> bool) -> Result<bool, Violation> {
        let limit = self.now() + span;
        while !done(self) {
            let Some(event) = self.event_queue.next(limit) else { return Ok(false) };
            self.step(event)?;
        }
        Ok(true)
    }

    fn step(&mut self, event: SimEvent) -> Result<(), Violation> {
        let now = self.now();
        match event {
            SimEvent::Message(from, to, bytes, message) => self.receive(from, to, bytes, message),
            SimEvent::Release(from, to, message) => {
                self.transmit(from, to, message);
                Ok(())
            }
            SimEvent::Request(client, to, request) => self.serve(client, to, request),
            SimEvent::Reply(from, client, reply) => {
                let from = self.host(from).key();
                self.with_client(client, |client, cx| client.on_reply(cx, from, reply))
            }
            SimEvent::Flush(host) if self.host(host).wake == Some(now) => self.flush(host),
            SimEvent::ClientTimer(client) if self.clients[client.0].wake == Some(now) => {
                self.with_client(client, |client, cx| client.on_timer(cx));
                Ok(())
            }
            SimEvent::Flush(_) | SimEvent::ClientTimer(_) => Ok(()),
            SimEvent::TaskDone(host) => self.finish_task(host),
            SimEvent::LinkClosed(from, to) => {
                self.on_link_closed(from, to);
                Ok(())
            }
            SimEvent::Tick => self.tick(),
        }
    }

    fn tick(&mut self) -> Result<(), Violation> {
        self.event_queue.add(self.now() + TICK, SimEvent::Tick);
        for host in (0..self.hosts.len()).map(HostId) {
            if self.host(host).is_up() {
                self.misbehave(host, (), |behaviour, env, ()| {
                    behaviour.tick(env);
                    Some(())
                });
            }
        }
        let sample = HostId(self.rng.below(self.hosts.len()));
        self.check_memory(sample)?;
        self.check_progress()
            .map_err(|late| Violation { detail: format!("{}\n{}", late.detail, self.describe()), ..late })?;
        self.advance_jobs()
    }

    fn check_progress(&mut self) -> Result<(), Violation> {
        let members = if self.progress.is_some() { self.correct_members() } else { Vec::new() };
        let (now, Some(progress)) = (self.event_queue.now(), &mut self.progress) else { return Ok(()) };
        progress.check_requests(now, &self.registry, &self.clients)?;
        progress.check_leases(now, &self.history)?;
        progress.check_laggards(now, &members.iter().map(|host| &self.hosts[host.0]).collect::<Vec<&Host>>())
    }

    pub(super) fn check_journal(&mut self) -> Result<(), Violation> {
        for step in self.journal.take() {
            self.note(|| format!("the store executes {step:?}"));
            if !self.events.may_diverge {
                self.history.observe(self.event_queue.now(), &mut self.counters, step)?;
            }
        }
        Ok(())
    }

    /// A replica may hold its queue of bundles and what the other members forward from theirs, and two windows of
    /// each cluster's batches.
    fn check_memory(&self, host: HostId) -> Result<(), Violation> {
        let (host, config) = (self.host(host), &self.plan.config);
        let Some(status) = host.status(self.now()).filter(|_| host.is_correct()) else { return Ok(()) };
        let (name, queued, buffered) = (&host.name, status.queued_bytes, status.buffered_bytes);
        let queues = status.membership.members.len() * config.queue_bytes;
        ensure!(queued <= queues, BoundedMemory, "{name} queues {queued} bytes");
        let batches = 2 * self.plan.window as usize * status.clusters.len();
        let bound = BUFFER_SLACK + batches * queues;
        ensure!(buffered <= bound, BoundedMemory, "{name} buffers {buffered} bytes");
        Ok(())
    }

    pub(super) fn wake(&mut self, id: HostId, at: Duration) {
        let host = &mut self.hosts[id.0];
        let at = at.max(host.machine.flushed());
        if host.wake.is_none_or(|wake| at < wake) {
            host.wake = Some(at);
            self.event_queue.add(at, SimEvent::Flush(id));
        }
    }

    fn receive(&mut self, from: HostId, to: HostId, bytes: usize, mut message: Message) -> Result<(), Violation> {
        if !self.host(to).is_up() {
            return Ok(());
        }
        if self.plan.encoded {
            let frame = encode(&message);
            ensure!(frame.len() <= MAX_FRAME_BYTES, BoundedMemory, "a {:?} fits no frame", Kind::of(&message));
            let decoded = decode(&frame);
            ensure!(decoded.as_ref() == Ok(&message), Soundness, "{message:?} changes on the wire");
            message = decoded.unwrap_or(message);
        }
        let sender = self.host(from).key();
        self.hosts[to.0].links |= from.bit();
        let heard = self.misbehave(to, message, |behaviour, env, message| behaviour.receive(env, sender, message));
        let Some(message) = heard else { return Ok(()) };
        self.trace_step(to, |world| format!("<- {} {message:?}", world.host(from).name));
        let (now, host) = (self.event_queue.now(), &mut self.hosts[to.0]);
        host.machine.receive(now, bytes, signatures(&message));
        let handled =
            host.node.as_mut().map_or(Ok(()), |node| node.handle_message(host.clock.read(now), sender, message));
        self.after_input(to, handled)
    }

    fn serve(&mut self, client: ClientId, to: HostId, request: Request) -> Result<(), Violation> {
        if !self.host(to).is_up() {
            return Ok(());
        }
        let caller = Caller { link: ConnectionId(client.0 as u64), key: self.clients[client.0].key.public() };
        let heard = self.misbehave(to, request, |behaviour, env, request| behaviour.request(env, caller, request));
        let Some(request) = heard else { return Ok(()) };
        self.trace_step(to, |_| format!("<- client {} {request:?}", client.0));
        let (now, host) = (self.event_queue.now(), &mut self.hosts[to.0]);
        let bundle = if let Request::Submit(bundle) = &request { Some(bundle) } else { None };
        host.machine.receive(now, bundle.map_or(0, Bundle::size), usize::from(bundle.is_some()));
        let handled =
            host.node.as_mut().map_or(Ok(()), |node| node.handle_request(host.clock.read(now), caller, request));
        self.after_input(to, handled)
    }

    pub(super) fn after_input(&mut self, host: HostId, handled: Result<(), StorageError>) -> Result<(), Violation> {
        self.hosts[host.0].spins = 0;
        self.wake(host, self.now() + self.host(host).sync_time);
        handled.or_else(|error| self.disk_failed(host, &error))
    }

    pub(super) fn disk_failed(&mut self, id: HostId, error: &StorageError) -> Result<(), Violation> {
        let host = self.host(id);
        ensure!(host.disk.has_failed(), Soundness, "{} stopped on a sound disk: {error}", host.name);
        self.counters.count("disk failures");
        self.kill(id);
        Ok(())
    }

    fn flush(&mut self, id: HostId) -> Result<(), Violation> {
        let (now, host) = (self.event_queue.now(), &mut self.hosts[id.0]);
        host.wake = None;
        let Some(node) = &mut host.node else { return Ok(()) };
        let mut outputs = Vec::new();
        let flushed = node.flush(host.clock.read(now), &mut |output| outputs.push(output));
        let deadline = host.clock.when(node.deadline());
        host.spins = if deadline <= now { host.spins + 1 } else { 0 };
        ensure!(host.spins < MAX_SPINS, Soundness, "{} spins: its deadline is always now", host.name);
        let executed = |output: &Output| match output {
            Output::Event(Event::Executed { operations, .. }) => *operations,
            _ => 0,
        };
        host.machine.flush(now, outputs.iter().map(executed).sum(), host.disk.take_written());
        // Work that is left over, such as hashing a snapshot, goes at the disk's pace.
        let pause = (host.sync_time / 20).max(Duration::from_micros(100));
        self.wake(id, deadline.max(now + pause));
        outputs.into_iter().try_for_each(|output| self.carry_out(id, output))?;
        self.check_journal()?;
        match flushed {
            Err(error) => self.disk_failed(id, &error),
            Ok(()) if self.host(id).gone => {
                self.hosts[id.0].stop();
                Ok(())
            }
            Ok(()) => self.start_tasks(id),
        }
    }

    fn carry_out(&mut self, id: HostId, output: Output) -> Result<(), Violation> {
        let correct = self.host(id).is_correct();
        match output {
            Output::Send(receivers, message) => {
                if correct {
                    self.votes.observe(&self.registry, self.hosts[id.0].key(), &message)?;
                    self.notes.observe(&self.registry, &message)?;
                }
                for (to, message) in receivers.iter().zip(std::iter::repeat_n(message, receivers.len())) {
                    let sent = self.misbehave(id, message, |behaviour, env, message| behaviour.send(env, *to, message));
                    sent.into_iter().for_each(|message| self.transmit(id, *to, message));
                }
            }
            Output::Reply(link, reply) => {
                let sent = self.misbehave(id, reply, |behaviour, env, reply| behaviour.reply(env, reply));
                sent.into_iter().for_each(|reply| self.answer(id, link, reply));
            }
            Output::Reject(peer, cause) if correct => {
                let (name, blamed) = match peer {
                    Peer::Replica(key) => (self.registry.name(key), self.registry.is_byzantine(key)),
                    Peer::Client(_) => ("a client", false),
                };
                ensure!(blamed, NoFalseBlame, "{} rejects {name}: {cause}", self.host(id).name);
                self.counters.count("Byzantine messages rejected");
            }
            Output::Reject(..) => {}
            Output::Event(event) => self.observe(id, &event)?,
        }
        Ok(())
    }

    fn observe(&mut self, id: HostId, event: &Event) -> Result<(), Violation> {
        self.trace_step(id, |_| format!("** {event:?}"));
        let host = &mut self.hosts[id.0];
        if host.is_correct() {
            self.events.observe(&mut self.registry, &mut self.counters, host, event)?;
            self.progress.iter().try_for_each(|progress| progress.check_leader(&self.registry, host.cluster, event))?;
        }
        match *event {
            Event::Executed { round, .. } | Event::SnapshotInstalled(round) => host.executed = Some(round),
            Event::Released => host.gone = true,
            _ => {}
        }
        Ok(())
    }

    /// Passes `item` through each of a host's behaviours, and sends what they made up on the way.
    fn misbehave<T>(
        &mut self,
        id: HostId,
        item: T,
        mut act: impl FnMut(&mut dyn Behaviour, &mut Env<'_>, T) -> Option<T>,
    ) -> Option<T> {
        let host = &mut self.hosts[id.0];
        if host.is_correct() {
            return Some(item);
        }
        let mut env = Env {
            now: self.event_queue.now(),
            network: &self.network,
            plan: &self.plan,
            key: &host.secret,
            cluster: host.cluster,
            registry: &self.registry,
            rng: &mut self.rng,
            messages: Vec::new(),
            held: Vec::new(),
            replies: Vec::new(),
            closes_links: false,
        };
        let item = host.behaviours.iter_mut().try_fold(item, |item, behaviour| act(&mut **behaviour, &mut env, item));
        let Env { messages, held, replies, closes_links, .. } = env;
        if closes_links {
            self.close_links(id);
        }
        held.into_iter()
            .for_each(|(until, to, message)| self.event_queue.add(until, SimEvent::Release(id, to, message)));
        messages.into_iter().for_each(|(to, message)| self.transmit(id, to, message));
        replies.into_iter().for_each(|(link, reply)| self.answer(id, link, reply));
        item
    }

    fn transmit(&mut self, from: HostId, to: PublicKey, message: Message) {
        match *self.registry.hosts(to) {
            [only] => self.transmit_to(from, only, message),
            [one, twin] => {
                self.transmit_to(from, one, message.clone());
                self.transmit_to(from, twin, message);
            }
            _ => {}
        }
    }

    fn transmit_to(&mut self, from: HostId, to: HostId, mut message: Message) {
        if !self.net.filter_blocks(to, &mut message) {
            return;
        }
        let (sender, receiver) = (self.host(from), self.host(to));
        // Like the real host, it needs a connection that the other end made, or an address to dial.
        let dials = || sender.node.as_ref().is_some_and(|node| node.address_of(receiver.key()).is_some());
        if sender.links & to.bit() == 0 && sender.is_correct() && !dials() {
            return;
        }
        let remote = sender.cluster != receiver.cluster;
        self.hosts[from.0].links |= to.bit();
        let kind = Kind::of(&message);
        let (now, bytes) = (self.now(), borsh::object_length(&message).unwrap_or_default());
        let Some(sent) = self.hosts[from.0].machine.send(now, bytes) else { return };
        let delays = match self.net.drops(&Packet { from, to, remote, kind, message: &message }) {
            true => (None, None),
            false => self.net.delays(&mut self.rng, remote),
        };
        if let Some(delay) = delays.1 {
            self.event_queue.add(sent + delay, SimEvent::Message(from, to, bytes, message.clone()));
        }
        match delays.0 {
            Some(delay) => self.event_queue.add(sent + delay, SimEvent::Message(from, to, bytes, message)),
            None => self.trace_step(from, |world| format!("-x {} {kind:?}", world.host(to).name)),
        }
    }

    fn answer(&mut self, from: HostId, link: ConnectionId, reply: Reply) {
        self.trace_step(from, |_| format!("-> client {} {reply:?}", link.0));
        if let (Some(delay), _) = self.net.delays(&mut self.rng, false) {
            let sent = self.now().max(self.host(from).machine.flushed());
            self.event_queue.add(sent + delay, SimEvent::Reply(from, ClientId(link.0 as usize), reply));
        }
    }

    /// Lets a client act, and sends its requests.
    pub(crate) fn with_client<T>(&mut self, id: ClientId, act: impl FnOnce(&mut Client, &mut Context<'_>) -> T) -> T {
        let (now, client) = (self.event_queue.now(), &mut self.clients[id.0]);
        let mut cx = Context {
            now,
            network: &self.network,
            bundle_lifetime: self.plan.bundle_lifetime,
            few_evaluate: self.plan.few_evaluate,
            registry: &self.registry,
            history: &mut self.history,
            counters: &mut self.counters,
            rng: &mut self.rng,
            requests: Vec::new(),
        };
        let before = client.wake;
        let result = act(client, &mut cx);
        if let Some(wake) = client.wake.filter(|wake| Some(*wake) != before) {
            self.event_queue.add(wake, SimEvent::ClientTimer(id));
        }
        for (to, request) in cx.requests {
            for host in self.registry.hosts(to) {
                let (first, second) = self.net.delays(&mut self.rng, false);
                for delay in first.into_iter().chain(second) {
                    self.event_queue.add(now + delay, SimEvent::Request(id, *host, request.clone()));
                }
            }
        }
        result
    }

    fn trace_step(&mut self, host: HostId, line: impl FnOnce(&Self) -> String) {
        if self.trace.is_some() {
            let line = format!("{:<7} {}", self.host(host).name, line(self));
            self.note(|| line);
        }
    }
}
