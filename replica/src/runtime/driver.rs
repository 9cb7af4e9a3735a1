//! Drives the node: passes inputs to it, and passes its outputs to the transport.

use std::time::{Duration, Instant};

use bytes::Bytes;
use hamava_kv::{KvApplication, UsageGauge};
use hamava_net::Identity;
use hamava_protocol::storage::StorageError;
use hamava_protocol::{
    Digest, Enrollment, Event, Node, NodeParts, Output, Peer, PublicKey, Role, SecretKey, Time, Version, codec,
};

use super::clock::Clock;
use super::telemetry::Telemetry;
use super::workers::Workers;
use super::{Context, Detail};
use crate::runtime::inbox::{CloseReason, Input};
use crate::storage::label::LabelledLog;
use crate::transport::{PeerDirectory, Remotes, Transport};
use crate::{DiskStore, Options};

/// How often the links are compared with what the node knows.
const REVIEW_INTERVAL: Duration = Duration::from_millis(500);

impl PeerDirectory for Node {
    fn address_of(&self, key: PublicKey) -> Option<&str> {
        Node::address_of(self, key)
    }

    fn knows(&self, key: PublicKey) -> bool {
        Node::knows(self, key)
    }

    fn required_version(&self) -> Version {
        self.schedule().unwrap_or_default().target
    }
}

pub(super) struct Driver {
    node: Node,
    workers: Workers,
    transport: Transport,
    telemetry: Telemetry,
    enrollment: Enrollment,
    network: Digest,
    usage: UsageGauge,
    clock: Clock,
    review_at: Time,
    released: Option<Instant>,
}

impl Driver {
    pub fn open(
        context: &Context,
        key: SecretKey,
        enrollment: Enrollment,
        (log, store): (LabelledLog, DiskStore),
    ) -> Result<Self, StorageError> {
        let application = KvApplication::default();
        let (usage, identity) = (application.gauge(), Identity::new(&key));
        let parts = NodeParts {
            config: context.options.config.clone(),
            key,
            enrollment: enrollment.clone(),
            log: Box::new(log),
            store: Box::new(store),
            application: Box::new(application),
        };
        let (mut node, network) = (Node::open(parts, Time::default())?, enrollment.lineage.genesis.network());
        node.share_work();
        Ok(Self {
            node,
            workers: Workers::start(&context.inbox)?,
            // The clock starts after recovery, so that a long recovery runs down no timer.
            clock: Clock::start(),
            transport: Transport::new(
                context.runtime.clone(),
                (identity, network),
                context.inbox.clone(),
                context.metrics.clone(),
            ),
            telemetry: Telemetry::new(context.metrics.clone()),
            network: network.id,
            enrollment,
            usage,
            review_at: Time::default(),
            released: None,
        })
    }

    fn now(&self) -> Time {
        self.clock.now()
    }

    pub fn enrollment(&self) -> &Enrollment {
        &self.enrollment
    }

    /// How long the next flush can wait.
    pub fn next_timeout(&self) -> Duration {
        self.node.deadline().since(self.now()).min(REVIEW_INTERVAL)
    }

    /// For how long nobody has needed this replica.
    pub fn released_for(&self) -> Option<Duration> {
        self.released.map(|since| since.elapsed())
    }

    pub fn handle(&mut self, input: Input) -> Result<(), StorageError> {
        match input {
            Input::Message(from, message, _permit) if self.transport.is_open(from.link) => {
                self.node.handle_message(self.now(), from.key, message)?;
                self.transport.review_link(from.link, &self.node);
            }
            Input::Request(from, request, _permit) if self.transport.is_open(from.link) => {
                self.telemetry.requested(&request);
                self.node.handle_request(self.now(), from, request)?;
                self.transport.review_link(from.link, &self.node);
                self.start_tasks();
            }
            Input::TaskDone(result) => self.node.finish_task(self.now(), result?),
            Input::Opened(connection, _permit) => self.transport.adopt(connection, &self.node),
            Input::Closed(link, key, CloseReason::Lost(why)) => {
                if self.transport.is_last_link(link) {
                    self.node.handle_lost_link(key);
                }
                self.transport.remove(link, &why);
            }
            Input::Closed(link, key, CloseReason::Rejected(fault)) => {
                self.telemetry.rejected(key, &fault);
                self.transport.remove(link, "it broke the protocol");
            }
            _ => {}
        }
        Ok(())
    }

    pub fn flush(&mut self, options: &Options) -> Result<(), StorageError> {
        let now = self.now();
        if now >= self.review_at {
            self.review(now, options);
        }
        for link in self.transport.take_hangups() {
            self.node.handle_hangup(link);
        }
        let Self { node, transport, telemetry, review_at, released, .. } = self;
        node.set_wall_clock(std::time::SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs());
        node.flush(now, &mut |output| match output {
            Output::Send(keys, message) => {
                let frame = Bytes::from(codec::encode(&message));
                for key in keys {
                    #[cfg(feature = "byzantine")]
                    if transport.is_remote(key) && options.data_dir.join("withhold").exists() {
                        continue;
                    }
                    transport.send(key, frame.clone());
                }
            }
            Output::Reply(link, reply) => transport.reply(link, reply),
            Output::Reject(peer, fault) => {
                let (Peer::Replica(key) | Peer::Client(hamava_protocol::Caller { key, .. })) = peer;
                telemetry.rejected(key, &fault);
                transport.close(peer);
            }
            Output::Event(event) => {
                match event {
                    Event::Reconfigured { .. } | Event::SnapshotInstalled(_) => *review_at = now,
                    Event::Released => *released = released.or(Some(Instant::now())),
                    _ => {}
                }
                telemetry.note(event);
            }
        })?;
        self.transport.dial(&self.node);
        self.start_tasks();
        Ok(())
    }

    fn start_tasks(&mut self) {
        self.node.take_tasks().for_each(|task| self.workers.submit(task));
    }

    /// Asks the cluster for a new leader if this replica leads, and returns whether it has asked.
    pub fn resign(&mut self) -> bool {
        self.node.resign()
    }

    pub fn leads(&self) -> bool {
        self.node.leads()
    }

    fn review(&mut self, now: Time, options: &Options) {
        self.review_at = now + REVIEW_INTERVAL;
        let status = self.node.status(now);
        if status.role == Role::Left {
            self.released.get_or_insert_with(Instant::now);
        }
        let sponsor = self.enrollment.sponsor.iter().map(|sponsor| &sponsor.charter.membership);
        let delay = |cluster| {
            let name = &status.clusters.iter().chain(sponsor.clone()).find(|known| known.cluster == cluster)?.name;
            options.delay_to(name)
        };
        let peers = self.node.peers().into_iter().filter(|(cluster, _)| *cluster != status.membership.cluster);
        let remotes: Remotes =
            peers.map(|(cluster, member)| (member.key, delay(cluster).unwrap_or_default())).collect();
        self.transport.review(remotes, &self.node);
        self.telemetry.review(status);
    }

    pub fn detail(&self) -> Detail {
        Detail {
            status: self.node.status(self.now()),
            network_name: self.enrollment.lineage.genesis.name.clone(),
            network: self.network,
            usage: self.usage.get(),
            links: self.transport.count_by_class(),
        }
    }
}
