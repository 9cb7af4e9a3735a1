//! A network of hosts and clients, and all that a script or the nemesis can do to it.

mod capture;
mod regions;
mod settle;
mod step;
mod threads_and_links;

use std::time::Duration;

use hamava_kv::LeaseId;
use hamava_protocol::wire::{Message, Request};
use hamava_protocol::{
    Access, Admin, ClusterGenesis, ClusterId, ConnectionId, Enrollment, Genesis, Grant, Membership, MembershipProof,
};
use hamava_protocol::{ChangeRequest, NetworkId, Payload, SecretKey, Status, Version, quorum};

use crate::application::Journal;
use crate::authority::Job;
use crate::byzantine::Behaviour;
use crate::check::{Events, History, Notes, Progress, Violation, Votes, ensure};
use crate::client::Client;
use crate::event_queue::EventQueue;
use crate::host::{Clock, member};
use crate::network::SimNetwork;
use crate::registry::Registry;
use crate::{
    Attack, Bounds, ClientId, ClusterPlan, Counters, Finished, Host, HostId, LinkConditions, Packet, Plan, RuleId,
    SimRng, Speed, Task,
};
use step::SimEvent;

/// The client through which the authority acts.
pub(crate) const AUTHORITY: ClientId = ClientId(0);

/// One simulated network.
pub struct World {
    pub(crate) plan: Plan,
    pub(crate) rng: SimRng,
    pub(crate) genesis: Genesis,
    pub(crate) network: NetworkId,
    pub(crate) authority: SecretKey,
    pub(crate) hosts: Vec<Host>,
    pub(crate) clients: Vec<Client>,
    pub(crate) registry: Registry,
    pub(crate) jobs: Vec<Job>,
    pub(crate) counters: Counters,
    event_queue: EventQueue<SimEvent>,
    net: SimNetwork,
    events: Events,
    votes: Votes,
    notes: Notes,
    journal: Journal,
    history: History,
    progress: Option<Progress>,
    trace: Option<Vec<String>>,
}

impl World {
    /// Founds the network and starts its replicas.
    pub fn new(plan: Plan) -> Result<Self, Violation> {
        let mut rng = SimRng::new(plan.seed);
        let authority = rng.key();
        let (window, bundle_lifetime) = (plan.window, plan.bundle_lifetime);
        let genesis = Genesis {
            authority: authority.public(),
            name: "sim".into(),
            window,
            bundle_lifetime,
            clusters: Vec::new(),
        };
        let mut world = Self {
            rng,
            network: genesis.network(),
            genesis,
            authority,
            hosts: Vec::new(),
            clients: Vec::new(),
            registry: Registry::default(),
            jobs: Vec::new(),
            counters: Counters::default(),
            event_queue: EventQueue::new(),
            net: SimNetwork::default(),
            events: Events::default(),
            votes: Votes::default(),
            notes: Notes::default(),
            journal: Journal::default(),
            history: History::new(plan.drift),
            progress: None,
            trace: plan.traced.then(Vec::new),
            plan,
        };
        let plans = world.plan.clusters.clone();
        let (clusters, secrets): (_, Vec<_>) = plans.iter().map(|plan| world.draft(plan)).unzip();
        world.genesis = Genesis { clusters, ..world.genesis }.starting_at(world.plan.version);
        for ((plan, membership), secrets) in plans.iter().zip(world.genesis.clusters.clone()).zip(secrets) {
            world.build(plan, membership, secrets);
        }
        world.network = world.genesis.network();
        for cluster in world.registry.open.clone() {
            let enrollment = Enrollment { lineage: world.charter(cluster), admission: None, sponsor: None };
            world.hosts_in(cluster).into_iter().try_for_each(|host| world.enroll(host, enrollment.clone()))?;
        }
        let mut client = Client::new(AUTHORITY, world.authority.clone(), world.registry.open[0]);
        client.roams = true;
        world.clients.push(client);
        world.event_queue.add(Duration::ZERO, SimEvent::Tick);
        Ok(world)
    }

    /// Draws a cluster's id and keys.
    pub(crate) fn draft(&mut self, plan: &ClusterPlan) -> (Membership, Vec<SecretKey>) {
        assert!(plan.liars() <= quorum::faults(plan.size), "{} has more than f Byzantine replicas", plan.name);
        let secrets: Vec<SecretKey> = (0..plan.size).map(|_| self.rng.key()).collect();
        let named =
            |(position, secret): (usize, &SecretKey)| member(&format!("{}-{position}", plan.name), secret.public());
        let (id, members) = (ClusterId(self.rng.roll()), secrets.iter().enumerate().map(named).collect());
        (Membership::new(id, plan.name.clone(), plan.engine, members).expect("a plan is valid"), secrets)
    }

    /// Makes the hosts of a drafted cluster, which wait to be enrolled.
    pub(crate) fn build(&mut self, plan: &ClusterPlan, membership: Membership, secrets: Vec<SecretKey>) {
        for (position, (member, secret)) in membership.members.iter().zip(secrets).enumerate() {
            let own = plan.attacks.iter().filter(|(liar, _)| *liar == position).map(|(_, attack)| *attack);
            self.spawn(member.name.clone(), secret, membership.cluster, &own.collect::<Vec<Attack>>());
        }
        self.registry.open.push(membership.cluster);
        self.registry.add_membership(membership);
    }

    /// Makes a host, or two if it is to be twins.
    pub(crate) fn spawn(&mut self, name: String, secret: SecretKey, cluster: ClusterId, attacks: &[Attack]) -> HostId {
        let (first, salt) = (HostId(self.hosts.len()), self.rng.roll());
        for twin in 0..1 + usize::from(attacks.contains(&Attack::Twins)) {
            let clock = Clock::new(self.now(), self.plan.drift, &mut self.rng);
            let mut host = Host::new(name.clone(), cluster, secret.clone(), clock);
            host.behaviours = attacks.iter().map(|attack| attack.behaviour(salt, twin)).collect();
            self.registry.add_host(HostId(self.hosts.len()), secret.public(), &name, cluster, !attacks.is_empty());
            self.hosts.push(host);
        }
        self.counters.add("Byzantine replicas", u64::from(!attacks.is_empty()));
        self.note(|| format!("{name} is {:?} {attacks:?}", secret.public()));
        first
    }

    /// A cluster's lineage without its changes.
    pub(crate) fn charter(&self, cluster: ClusterId) -> MembershipProof {
        let first = self.registry.membership(cluster, Default::default()).expect("every cluster has a charter");
        let charter = ClusterGenesis::sign(&self.network, &self.authority, first.clone());
        MembershipProof { genesis: self.genesis.clone(), charter, changes: Vec::new() }
    }

    pub(crate) fn enroll(&mut self, host: HostId, enrollment: Enrollment) -> Result<(), Violation> {
        self.hosts[host.0].enrollment = Some(enrollment);
        self.restart(host)
    }

    pub(crate) fn hosts_in(&self, cluster: ClusterId) -> Vec<HostId> {
        self.hosts().into_iter().filter(|host| self.host(*host).cluster == cluster).collect()
    }

    pub(crate) fn note(&mut self, line: impl FnOnce() -> String) {
        if let Some(trace) = &mut self.trace {
            trace.push(format!("{:>10.6} {}", self.event_queue.now().as_secs_f64(), line()));
        }
    }

    /// What all signatures are bound to.
    pub fn network(&self) -> &NetworkId {
        &self.network
    }

    /// The first key of the root.
    pub fn first_key(&self) -> &SecretKey {
        &self.authority
    }

    /// The virtual time since the founding.
    pub fn now(&self) -> Duration {
        self.event_queue.now()
    }

    /// What has happened so far, counted.
    pub fn counters(&self) -> &Counters {
        &self.counters
    }

    /// What has happened so far, line by line, if the plan asked for it.
    pub fn trace(&self) -> &[String] {
        self.trace.as_deref().unwrap_or_default()
    }

    /// The hosts that have not left for good.
    pub fn hosts(&self) -> Vec<HostId> {
        (0..self.hosts.len()).map(HostId).filter(|host| !self.host(*host).gone).collect()
    }

    /// One host.
    pub fn host(&self, host: HostId) -> &Host {
        &self.hosts[host.0]
    }

    /// The newest host with this name.
    pub fn named(&self, name: &str) -> HostId {
        HostId(self.hosts.iter().rposition(|host| host.name == name).unwrap_or_else(|| panic!("{name} is no host")))
    }

    /// The newest membership of the cluster with this name.
    pub fn membership(&self, cluster: &str) -> &Membership {
        self.registry.newest(self.registry.cluster_named(cluster).unwrap_or_else(|| panic!("{cluster} is no cluster")))
    }

    /// The members of a cluster, in the order in which they lead.
    pub fn members(&self, cluster: &str) -> Vec<HostId> {
        self.membership(cluster).keys().map(|key| self.registry.hosts(key)[0]).collect()
    }

    /// What a running replica says of itself.
    pub fn status(&self, host: HostId) -> Status {
        self.host(host).status(self.now()).unwrap_or_else(|| panic!("{} is down", self.host(host).name))
    }

    /// Cuts a host's power: its process ends, and its disk loses some of what was not synced.
    pub fn crash(&mut self, host: HostId) {
        let lost = self.hosts[host.0].disk.lose_power(&mut self.rng);
        self.counters.add("unsynced writes lost", lost as u64);
        self.kill(host);
    }

    /// Ends a host's process. Its disk loses nothing.
    pub fn kill(&mut self, host: HostId) {
        if self.host(host).is_up() {
            let name = self.host(host).name.clone();
            self.note(|| format!("{name} stops"));
            self.counters.count("crashes");
            self.hosts[host.0].stop();
            if self.plan.closes_links {
                self.close_links(host);
            }
        }
    }

    /// Tells a host that it is about to be stopped. Returns whether it leads, and has asked for a successor.
    pub fn resign(&mut self, host: HostId) -> bool {
        let has_asked = self.hosts[host.0].node.as_mut().is_some_and(|node| node.resign());
        if has_asked {
            self.wake(host, self.now());
        }
        has_asked
    }

    /// Starts a host that is down. If its disk still fails, it stays down.
    pub fn restart(&mut self, id: HostId) -> Result<(), Violation> {
        let (now, host) = (self.event_queue.now(), &mut self.hosts[id.0]);
        if host.is_up() || host.gone {
            return Ok(());
        }
        host.clock = Clock::new(now, self.plan.drift, &mut self.rng);
        if let Err(error) = host.start(now, &self.plan, &self.journal) {
            ensure!(host.disk.has_failed(), Soundness, "{} does not start: {error}", host.name);
        }
        let Some(status) = host.status(now) else { return Ok(()) };
        host.executed = status.executed;
        if let (true, Some(round)) = (host.is_correct(), status.executed) {
            self.events.resumed(&host.name, round, status.digest)?;
        }
        let name = host.name.clone();
        self.note(|| format!("{name} starts as {:?} at {:?}", status.role, status.executed));
        self.hosts.iter_mut().for_each(|other| other.links &= !id.bit());
        self.wake(id, now);
        self.check_journal()
    }

    /// Restarts a host with a wrong state digest, as a fault in execution would leave it. It counts as faulty for good.
    pub fn corrupt(&mut self, id: HostId) -> Result<(), Violation> {
        struct Unchanged;
        impl Behaviour for Unchanged {}
        self.kill(id);
        self.registry.mark_byzantine(self.host(id).key());
        self.hosts[id.0].behaviours.push(Box::new(Unchanged));
        self.host(id).disk.corrupt_digest();
        self.restart(id)
    }

    /// Sets how long a host's disk takes to sync. Inputs gather meanwhile.
    pub fn set_sync_time(&mut self, host: HostId, time: Duration) {
        self.hosts[host.0].sync_time = time;
    }

    /// Sets how fast a host computes, writes and sends.
    pub fn set_speed(&mut self, host: HostId, speed: Speed) {
        self.hosts[host.0].machine.speed = speed;
    }

    /// Tells a running replica the time of day, in seconds since 1970. A restart forgets it.
    pub fn set_wall_clock(&mut self, host: HostId, seconds: u64) {
        self.hosts[host.0].node.iter_mut().for_each(|node| node.set_wall_clock(seconds));
    }

    /// Holds the network to `bounds` from now on, or to none.
    pub fn require(&mut self, bounds: Option<Bounds>) {
        self.progress = bounds.map(|bounds| Progress::new(bounds, self.now()));
    }

    /// The highest version that a correct replica executes.
    pub fn version(&self) -> Version {
        self.journal.version()
    }

    /// Whether the lease was granted and has not ended.
    pub fn has_lease(&self, id: LeaseId) -> bool {
        self.history.leases().contains_key(&id)
    }

    /// Sets how the network treats every message.
    pub fn set_conditions(&mut self, conditions: LinkConditions) {
        self.net.conditions = conditions;
    }

    /// The former name of [`World::set_conditions`].
    #[deprecated(note = "use `set_conditions`")]
    pub fn set_weather(&mut self, conditions: LinkConditions) {
        self.set_conditions(conditions);
    }

    /// Drops the messages between replicas that `drops` picks, until the rule is lifted.
    pub fn drop_if(&mut self, drops: impl FnMut(&Packet<'_>) -> bool + 'static) -> RuleId {
        self.net.add(Box::new(drops))
    }

    /// Drops all messages between `host` and other replicas.
    pub fn isolate(&mut self, host: HostId) -> RuleId {
        self.drop_if(move |packet| packet.from == host || packet.to == host)
    }

    /// Ends a rule.
    pub fn lift(&mut self, rule: RuleId) {
        self.net.lift(rule);
    }

    /// Delivers a message now, past all rules. Scripts use it to deliver one that they held back.
    pub fn deliver(&mut self, from: HostId, to: HostId, message: Message) {
        self.event_queue.add(self.now(), SimEvent::Message(from, to, 0, message));
    }

    /// A new client of `cluster`, with the authority's key.
    pub fn client(&mut self, cluster: &str) -> ClientId {
        let id = ClientId(self.clients.len());
        self.clients.push(Client::new(id, self.authority.clone(), self.membership(cluster).cluster));
        id
    }

    /// A new client with a key of its own. The authority admits it in due course, and until then it is refused.
    pub fn admitted_client(&mut self, cluster: &str) -> ClientId {
        let (id, key) = (self.client(cluster), self.rng.key());
        let grant = Grant { key: key.public(), name: format!("client-{}", id.0), access: Access::ReadWrite };
        self.clients[id.0].key = key;
        self.assign(AUTHORITY, [Task::Order(Payload::Admin(Admin::AdmitClient(grant)))]);
        id
    }

    /// Sends a client's further requests to another cluster.
    pub fn move_client(&mut self, client: ClientId, cluster: &str) {
        self.clients[client.0].home = self.membership(cluster).cluster;
    }

    /// Gives a client more to do.
    pub fn assign(&mut self, client: ClientId, tasks: impl IntoIterator<Item = Task>) {
        self.clients[client.0].tasks.extend(tasks);
        self.with_client(client, |client, cx| client.proceed(cx));
    }

    /// Takes from a client the tasks that it has not begun.
    pub fn cancel(&mut self, client: ClientId) {
        self.clients[client.0].tasks.clear();
    }

    /// What a client's tasks came to, pauses aside.
    pub fn finished(&self, client: ClientId) -> &[Finished] {
        &self.clients[client.0].finished
    }

    /// Whether a client has done all its tasks.
    pub fn is_idle(&self, client: ClientId) -> bool {
        self.clients[client.0].is_idle()
    }

    /// Breaks a client's connections, so that replicas forget what it waits for.
    pub(crate) fn hang_up(&mut self, client: ClientId) {
        let nodes = self.hosts.iter_mut().filter_map(|host| host.node.as_mut());
        nodes.for_each(|node| node.handle_hangup(ConnectionId(client.0 as u64)));
    }

    /// Sends a request to join or leave to the members of its cluster, once.
    pub fn request_change(&mut self, request: &ChangeRequest) {
        self.broadcast_as_authority(request.cluster, |_| Request::Change(request.clone()));
    }

    /// Sends `request` from the authority to the members of `cluster` that it knows.
    pub(crate) fn broadcast_as_authority(&mut self, cluster: ClusterId, request: impl Fn(&Membership) -> Request) {
        self.with_client(AUTHORITY, |client, cx| {
            let members = &client.known(cx.registry, cluster).members;
            let request = request(members);
            cx.requests.extend(members.keys().map(|key| (key, request.clone())));
        });
    }
}
