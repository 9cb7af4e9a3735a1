//! Stand-ins for replicas, on loopback. They share one store and order nothing, so a test can make any of them
//! misbehave towards the client in ways that a real replica cannot be told to.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use bytes::Bytes;
use hamava_client::{Client, Config, kv};
use hamava_net::{Connection, Identity, keys};
use hamava_protocol::codec::{decode, encode};
use hamava_protocol::storage::{MemoryStore, Store, Transaction};
use hamava_protocol::wire::{
    Answered, Heartbeat, Query, Read, ReadReply, Refusal, Reply, Request, SyncRequest, SyncResponse, When,
};
use hamava_protocol::*;
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::task::{AbortHandle, JoinSet};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Conduct {
    #[default]
    Honest,
    /// Makes up results, rounds and epochs, at once.
    Lies,
    /// Answers with random bytes.
    Babbles,
    /// Reads requests and says nothing.
    Mute,
    /// Drops the bundles that it is given.
    Censors,
}

pub struct World {
    pub conduct: BTreeMap<PublicKey, Conduct>,
    pub access: Option<Access>,
    /// Every bundle that any replica was given, copies included.
    pub submitted: Vec<Bundle>,
    pub reads: usize,
    /// While set, replies are computed and not sent.
    pub held: bool,
    pub members: Membership,
    proof: MembershipProof,
    round: Round,
    store: MemoryStore,
    application: kv::KvApplication,
    outcomes: BTreeMap<BundleId, (Round, Outcome)>,
}

struct Shared {
    world: Mutex<World>,
    changed: watch::Sender<()>,
}

pub struct Cluster {
    authority: SecretKey,
    shared: Arc<Shared>,
    replicas: BTreeMap<PublicKey, (SecretKey, AbortHandle)>,
}

async fn recruit(number: usize) -> (SecretKey, TcpListener, Member) {
    let (key, listener) = (keys::generate(), TcpListener::bind("127.0.0.1:0").await.unwrap());
    let address = listener.local_addr().unwrap().to_string();
    let member = Member { name: format!("eu-{number}"), key: key.public(), address };
    (key, listener, member)
}

impl Cluster {
    pub async fn start() -> Self {
        let authority = keys::generate();
        let recruits = futures::future::join_all((0..4).map(recruit)).await;
        let members = recruits.iter().map(|(_, _, member)| member.clone()).collect();
        let members = Membership::new(ClusterId(1), "eu".into(), Engine::HotStuff, members).unwrap();
        let clusters = vec![members.clone()];
        let genesis =
            Genesis { authority: authority.public(), name: "test".into(), window: 8, bundle_lifetime: 4096, clusters };
        let cluster_genesis = ClusterGenesis::sign(&genesis.network(), &authority, members.clone());
        let world = World {
            conduct: BTreeMap::new(),
            access: Some(Access::ReadWrite),
            submitted: Vec::new(),
            reads: 0,
            held: false,
            members,
            proof: MembershipProof { genesis, charter: cluster_genesis, changes: Vec::new() },
            round: Round(100_000),
            store: MemoryStore::default(),
            application: kv::KvApplication::default(),
            outcomes: BTreeMap::new(),
        };
        let shared = Arc::new(Shared { world: Mutex::new(world), changed: watch::Sender::new(()) });
        let mut cluster = Self { authority, shared, replicas: BTreeMap::new() };
        recruits.into_iter().for_each(|(key, listener, _)| cluster.serve(key, listener));
        cluster
    }

    fn serve(&mut self, key: SecretKey, listener: TcpListener) {
        let (identity, shared) = (Identity::new(&key), self.shared.clone());
        let task = tokio::spawn(async move {
            let mut links = JoinSet::new();
            while let Ok((socket, _)) = listener.accept().await {
                let (identity, shared) = (identity.clone(), shared.clone());
                links.spawn(async move {
                    converse(&shared, identity.key(), hamava_net::accept(&identity, socket).await.ok()?).await
                });
            }
        });
        self.replicas.insert(key.public(), (key, task.abort_handle()));
    }

    pub fn world(&self) -> MutexGuard<'_, World> {
        self.shared.world.lock().unwrap()
    }

    pub fn hold(&self, held: bool) {
        self.world().held = held;
        self.shared.changed.send_replace(());
    }

    /// Sets the conduct of the member at `position`. The first leads.
    pub fn make(&self, position: usize, conduct: Conduct) {
        let mut world = self.world();
        let key = world.members.members[position].key;
        world.conduct.insert(key, conduct);
    }

    pub fn kill(&self, position: usize) {
        self.replicas[&self.world().members.members[position].key].1.abort();
    }

    pub fn config(&self) -> Config {
        let seeds: Vec<String> = self.world().members.members.iter().map(|member| member.address.clone()).collect();
        Config { timeout: Duration::from_secs(60), ..Config::new(seeds, self.authority.public(), keys::generate()) }
    }

    pub async fn client(&self) -> Client {
        Client::connect(self.config()).await.unwrap()
    }

    /// Certifies an epoch in which a new replica takes the place of the oldest, which stops.
    pub async fn replace_oldest(&mut self) {
        let (key, listener, member) = recruit(self.replicas.len()).await;
        self.serve(key.clone(), listener);
        self.kill(0);
        let mut world = self.world();
        let (network, old) = (world.proof.genesis.network(), world.members.clone());
        let admission = Admission::sign(&network, &self.authority, &old, member, Some(old.members[0].key));
        let join = ChangeRequest::sign(&network, &key, &old, Change::Join(Box::new(admission)));
        let set = ChangeSet { lead: old.members[0].key, requests: vec![join] };
        world.round = world.round.next();
        let slot = Slot { cluster: old.cluster, epoch: old.epoch, round: world.round, view: View(0) };
        let certify = |phase: Phase, digest: Digest| {
            let data = VoteData { slot, phase, digest };
            let sign = |key: PublicKey| Vote::sign(&network, &self.replicas[&key].0, data).signature;
            Certificate { ballot: data, signatures: (0..).zip(old.keys().map(sign)).collect() }
        };
        let header =
            Batch { cluster: old.cluster, round: world.round, reconfigures: true, bundles: Vec::new() }.header();
        let changes = Some(Box::new(DeliveredChanges { ready: certify(Phase::Ready, set.digest()), set }));
        let commit_proof = CommitProof { header, commit: certify(Phase::Commit, header.digest()), changes };
        world.members = old.follow(&network, &commit_proof).unwrap();
        world.proof.changes.push(commit_proof);
    }
}

async fn converse(shared: &Shared, me: PublicKey, mut link: Connection) -> Option<()> {
    let (mut waiting, mut ready) = (Vec::<Request>::new(), Vec::<Vec<u8>>::new());
    let mut changed = shared.changed.subscribe();
    loop {
        tokio::select! {
            frame = link.reader.next(4 << 20) => {
                let request = decode(&frame.ok()??).unwrap();
                if shared.world.lock().unwrap().take(me, &request) {
                    shared.changed.send_replace(());
                }
                waiting.push(request);
            }
            _ = changed.changed() => {}
        }
        let held = {
            let world = shared.world.lock().unwrap();
            waiting.retain(|request| world.respond(me, request).map(|frame| ready.push(frame)).is_none());
            world.held
        };
        if !held {
            for frame in ready.drain(..) {
                link.writer.write(&frame).await.ok()?;
            }
            link.writer.flush().await.ok()?;
        }
    }
}

impl World {
    pub fn distinct_bundles(&self) -> usize {
        self.submitted.iter().map(Bundle::id).collect::<BTreeSet<_>>().len()
    }

    /// Executes the write of a client in another cluster.
    pub fn execute_aside(&mut self, put: kv::Put) {
        self.execute(&[encode(&kv::Command::Put(put)).into()]);
    }

    fn execute(&mut self, operations: &[Bytes]) -> Vec<Bytes> {
        let mut state = Transaction::new(&self.store);
        let results = self.application.execute(&mut state, operations, false).unwrap();
        self.application.end_round(&mut state).unwrap();
        let writes = state.into_writes();
        self.store.apply(writes).unwrap();
        self.round = self.round.next();
        results
    }

    fn conduct(&self, of: PublicKey) -> Conduct {
        self.conduct.get(&of).copied().unwrap_or_default()
    }

    /// Returns whether the request made a round.
    fn take(&mut self, me: PublicKey, request: &Request) -> bool {
        self.reads += usize::from(matches!(request, Request::Read(_)));
        let Request::Submit(bundle) = request else { return false };
        self.submitted.push(bundle.clone());
        let (bundle_id, allowed) = (bundle.id(), self.access == Some(Access::ReadWrite));
        if self.conduct(me) != Conduct::Honest || !allowed || self.outcomes.contains_key(&bundle_id) {
            return false;
        }
        assert!(self.round < bundle_id.expiry && bundle_id.expiry < self.round + 4096, "a liar has moved the expiry");
        let Ok(Payload::Operations(operations)) = bundle.payload() else { panic!("expected operations") };
        let results = self.execute(&operations);
        self.outcomes.insert(bundle_id, (self.round, Outcome::Applied(results)));
        true
    }

    fn respond(&self, me: PublicKey, request: &Request) -> Option<Vec<u8>> {
        match self.conduct(me) {
            Conduct::Honest | Conduct::Censors => self.truth(request).as_ref().map(encode),
            Conduct::Lies => Some(encode(&self.lie(me, request))),
            Conduct::Babbles => Some(keys::random::<40>().into()),
            Conduct::Mute => None,
        }
    }

    fn truth(&self, request: &Request) -> Option<Reply> {
        let (epoch, leader) = (self.members.epoch, self.members.members[0].key);
        let outcome = |bundle_id: BundleId| match self.outcomes.get(&bundle_id).cloned() {
            Some((round, outcome)) => Some(Reply::Executed { ticket: bundle_id, round, outcome, epoch, leader }),
            None if self.access == Some(Access::ReadWrite) => None,
            None => Some(Reply::Refused { ticket: bundle_id, refusal: Refusal::Denied, epoch }),
        };
        Some(match request {
            Request::Submit(bundle) => outcome(bundle.id())?,
            Request::Await(bundle_id) => outcome(*bundle_id)?,
            Request::Read(Read { when: When::AtLeast(round), .. }) if *round > self.round => return None,
            Request::Read(read) => Reply::Read(ReadReply { nonce: read.nonce, epoch, answer: self.read(read) }),
            Request::Ask(SyncRequest::Charter) => Reply::Answer(SyncResponse::Charter(Box::new(MembershipProof {
                changes: Vec::new(),
                ..self.proof.clone()
            }))),
            Request::Ask(SyncRequest::Changes(from)) => Reply::Answer(SyncResponse::Changes(
                self.proof.changes.get(from.0 as usize).cloned().into_iter().collect(),
            )),
            _ => self.heartbeat(epoch, self.round),
        })
    }

    fn read(&self, read: &Read) -> Result<Answered, Refusal> {
        let result = match &read.query {
            Query::Access => encode(&self.access),
            Query::Application(queries) if self.access.is_some() => {
                encode(&self.application.query(&self.store, queries).unwrap())
            }
            Query::High(_) if self.access.is_some() => encode(&Vec::<Bytes>::new()),
            _ => return Err(Refusal::Denied),
        };
        Ok(answered(self.round, result, read.full))
    }

    fn heartbeat(&self, epoch: Epoch, round: Round) -> Reply {
        let (cluster, executed, digest, view) = (self.members.cluster, Some(round), Digest::default(), View(0));
        let heartbeat =
            Heartbeat { cluster, epoch, view, wish: view, executed, digest, floor: Round(0), tips: Vec::new() };
        Reply::Answer(SyncResponse::Beacon(heartbeat))
    }

    fn lie(&self, me: PublicKey, request: &Request) -> Reply {
        let [coin, other] = keys::random();
        let round = if coin % 2 == 0 { Round(0) } else { Round(u64::MAX) };
        let epoch = if other % 4 == 0 { Epoch(u64::MAX) } else { self.members.epoch };
        let executed = |bundle_id: BundleId| Reply::Executed {
            ticket: bundle_id,
            round,
            outcome: Outcome::Denied,
            epoch,
            leader: me,
        };
        match request {
            Request::Submit(bundle) => executed(bundle.id()),
            Request::Await(bundle_id) => executed(*bundle_id),
            Request::Read(read) => {
                let absent: kv::QueryResult = Ok(kv::Answer::Get(None));
                let count = if let Query::Application(queries) = &read.query { queries.len() } else { 0 };
                let answer = Ok(answered(round, encode(&vec![Bytes::from(encode(&absent)); count]), true));
                Reply::Read(ReadReply { nonce: read.nonce, epoch, answer })
            }
            _ => self.heartbeat(epoch, round),
        }
    }
}

fn answered(round: Round, result: Vec<u8>, full: bool) -> Answered {
    Answered { round, high: round, digest: Digest::of_bytes(&result), result: full.then(|| result.into()), estimate: 0 }
}
