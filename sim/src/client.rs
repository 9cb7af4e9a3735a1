//! A client that believes only what the protocol's own tallies prove, and follows lineages from the charter on.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use bytes::Bytes;
use hamava_kv::{Changes, Command, Cursor, KvError};
use hamava_protocol::client::{ReadStep, ReadTally, WriteTally};
use hamava_protocol::codec::{decode, encode};
use hamava_protocol::wire::{Query, Read, Refusal, Reply, Request, SyncRequest, SyncResponse, When};
use hamava_protocol::{Bundle, ClusterId, Epoch, Membership, NetworkId, Outcome, Payload, PublicKey, Round};
use hamava_protocol::{CommitProof, SecretKey};

use crate::application::{Operation, Positioned};
use crate::check::{History, Violation, ensure};
use crate::registry::Registry;
use crate::{Counters, SimRng, workload};

const FIRST_RETRY: Duration = Duration::from_millis(500);
/// Like the client library, it shows a sample of its bundles to every member, so that they can time the leader.
const SAMPLE_PAUSE: Duration = Duration::from_millis(100);
const ALIGN_AFTER: Duration = Duration::from_millis(20);

/// Names a client within its world.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ClientId(pub(crate) usize);

/// Something for a client to do. It does one thing at a time, and retries until that is proven done.
#[derive(Clone, Debug)]
pub enum Task {
    /// Write one small value.
    Write,
    /// Write one bundle of so many small values, each with so many bytes of padding.
    Bulk(usize, usize),
    /// Have the store carry out this command.
    Command(Command),
    /// Send the last bundle again.
    Resend,
    /// Read, linearizably.
    Read,
    /// Read linearizably, without trusting any clock.
    StrictRead,
    /// Read without waiting.
    LocalRead,
    /// Read the changes since the last time, or since the oldest that are kept.
    Watch,
    /// Order a payload of the authority, under a new signature each time that it expires.
    Order(Payload),
    /// Wait.
    Pause(Duration),
}

/// What a task came to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Finished {
    /// The bundle was executed in this round.
    Executed(Round, Outcome),
    /// The bundle's outcome is forgotten, if it had one.
    Expired,
    /// The read was answered at this position in the order of all commands.
    Read(u64),
}

/// The part of the world that a client acts on.
pub(crate) struct Context<'a> {
    pub now: Duration,
    pub network: &'a NetworkId,
    pub bundle_lifetime: u64,
    pub few_evaluate: bool,
    pub registry: &'a Registry,
    pub history: &'a mut History,
    pub counters: &'a mut Counters,
    pub rng: &'a mut SimRng,
    pub requests: Vec<(PublicKey, Request)>,
}

/// A cluster as far as a client has followed it.
pub(crate) struct Known {
    pub members: Membership,
    pub changes: Vec<CommitProof>,
}

enum Doing {
    Nothing,
    Pausing,
    Writing { tally: WriteTally, expired: BTreeSet<PublicKey>, order: Option<Payload> },
    Reading { floor: Option<u64>, query: hamava_kv::Query, tally: ReadTally, align: Align },
}

/// Each attempt at a read lines the members up once.
enum Align {
    NotNeeded,
    Due(Round),
    Sent,
}

pub(crate) struct Client {
    id: ClientId,
    pub key: SecretKey,
    pub home: ClusterId,
    /// Whether it may take a request that is late to another cluster.
    pub roams: bool,
    /// Whether it may do so once its own cluster is being removed.
    pub leaves_removed: bool,
    pub tasks: VecDeque<Task>,
    pub finished: Vec<Finished>,
    /// When `on_timer` is due.
    pub wake: Option<Duration>,
    known: BTreeMap<ClusterId, Known>,
    leader: Option<PublicKey>,
    doing: Doing,
    /// When it began what it is doing.
    began: Duration,
    /// Where its watch goes on.
    cursor: Cursor,
    /// The last bundle, with the ids of its writes.
    bundle: Option<(Bundle, Vec<u64>)>,
    next_sample: Option<Duration>,
    is_strict: bool,
    nonce: u64,
    attempts: u32,
}

impl Client {
    pub fn new(id: ClientId, key: SecretKey, home: ClusterId) -> Self {
        Self {
            id,
            key,
            home,
            roams: false,
            leaves_removed: false,
            tasks: VecDeque::new(),
            finished: Vec::new(),
            wake: None,
            known: BTreeMap::new(),
            leader: None,
            doing: Doing::Nothing,
            began: Duration::ZERO,
            cursor: Cursor::at(1),
            bundle: None,
            next_sample: None,
            is_strict: false,
            nonce: 0,
            attempts: 0,
        }
    }

    pub fn is_idle(&self) -> bool {
        self.tasks.is_empty() && matches!(self.doing, Doing::Nothing)
    }

    pub fn abandon(&mut self) {
        self.tasks.clear();
        (self.doing, self.wake) = (Doing::Nothing, None);
    }

    /// When it began the request that is under way.
    pub fn busy_since(&self) -> Option<Duration> {
        matches!(self.doing, Doing::Writing { .. } | Doing::Reading { .. }).then_some(self.began)
    }

    pub fn describe(&self, registry: &Registry) -> String {
        let doing = match &self.doing {
            Doing::Writing { order, .. } => format!("writing {:?} {order:?}", self.bundle),
            Doing::Reading { .. } => "reading".into(),
            Doing::Nothing | Doing::Pausing => "idle".into(),
        };
        format!("client {} of {} is {doing}", self.id.0, registry.newest(self.home).name)
    }

    pub fn known(&mut self, registry: &Registry, cluster: ClusterId) -> &mut Known {
        let charter = || registry.membership(cluster, Epoch(0)).expect("every cluster has a charter").clone();
        self.known.entry(cluster).or_insert_with(|| Known { members: charter(), changes: Vec::new() })
    }

    /// Asks one current member for newer epochs, as a real client asks a seed address.
    pub fn ask_seed(&mut self, cx: &mut Context<'_>, cluster: ClusterId) {
        let (epoch, members) = (self.known(cx.registry, cluster).members.epoch, &cx.registry.newest(cluster).members);
        cx.requests.push((members[cx.rng.below(members.len())].key, Request::Ask(SyncRequest::Changes(epoch))));
    }

    fn broadcast(&mut self, cx: &mut Context<'_>, request: impl Fn(usize, PublicKey) -> Request) {
        let keys = self.known(cx.registry, self.home).members.keys().enumerate();
        cx.requests.extend(keys.map(|(position, key)| (key, request(position, key))));
    }

    /// Begins the next task, unless one is under way.
    pub fn proceed(&mut self, cx: &mut Context<'_>) {
        let Some(task) = self.tasks.pop_front_if(|_| matches!(self.doing, Doing::Nothing)) else { return };
        (self.attempts, self.began, self.is_strict) = (0, cx.now, matches!(task, Task::StrictRead));
        let writing = |order| Doing::Writing { tally: WriteTally::default(), expired: BTreeSet::new(), order };
        let tally = ReadTally::new(&self.known(cx.registry, self.home).members, false);
        let reading = |floor, query| Doing::Reading { floor, query, tally, align: Align::NotNeeded };
        self.doing = match task {
            Task::Write | Task::Bulk(..) | Task::Command(_) => {
                let (count, bytes) = if let Task::Bulk(count, bytes) = task { (count, bytes) } else { (1, 0) };
                let ids: Vec<u64> = (0..count).map(|_| cx.history.begin_write(cx.now)).collect();
                let operation = |&id: &u64| {
                    let command =
                        if let Task::Command(given) = &task { given.clone() } else { Command::Put(workload::put(id)) };
                    encode(&Operation { id, command, padding: vec![0; bytes].into() }).into()
                };
                self.sign(cx, &Payload::Operations(ids.iter().map(operation).collect()), ids);
                writing(None)
            }
            Task::Order(payload) => {
                self.sign(cx, &payload, Vec::new());
                writing(Some(payload))
            }
            Task::Resend if self.bundle.is_some() => writing(None),
            Task::Resend | Task::Read | Task::StrictRead => reading(Some(0), workload::query(cx.rng)),
            Task::LocalRead => reading(None, workload::query(cx.rng)),
            Task::Watch => {
                let changes = Changes { from: self.cursor, keys: vec![workload::keys(cx.rng)], previous: true };
                reading(cx.rng.chance(50).then_some(0), hamava_kv::Query::Changes(changes))
            }
            Task::Pause(span) => {
                (self.doing, self.wake) = (Doing::Pausing, Some(cx.now + span));
                return;
            }
        };
        self.attempt(cx);
    }

    fn sign(&mut self, cx: &Context<'_>, payload: &Payload, ids: Vec<u64>) {
        self.nonce += 1;
        let nonce = (self.id.0 as u128) << 64 | u128::from(self.nonce);
        let expiry = cx.registry.executed + cx.bundle_lifetime / 2;
        self.bundle = Some((Bundle::sign(cx.network, &self.key, nonce, expiry, payload), ids));
    }

    fn attempt(&mut self, cx: &mut Context<'_>) {
        self.wake = Some(cx.now + FIRST_RETRY * (1 << self.attempts.min(2)));
        let members = &self.known(cx.registry, self.home).members;
        let (size, weak_quorum, first) = (members.members.len(), members.weak_quorum(), members.members[0].key);
        let fresh = [false, true].map(|linearizable| ReadTally::new(members, linearizable).with_highs());
        match (&mut self.doing, self.bundle.clone()) {
            (Doing::Writing { .. }, Some((bundle, _))) => {
                let is_sample = *self.next_sample.get_or_insert(cx.now + SAMPLE_PAUSE) <= cx.now;
                if is_sample {
                    self.next_sample = Some(cx.now + SAMPLE_PAUSE + Duration::from_micros(bundle.size() as u64));
                }
                let (leader, to_all) = (self.leader.unwrap_or(first), self.attempts > 0 || is_sample);
                self.broadcast(cx, |_, key| match to_all || key == leader {
                    true => Request::Submit(bundle.clone()),
                    false => Request::Await(bundle.id()),
                });
            }
            (Doing::Reading { floor, query, tally, align }, _) => {
                // Each attempt is held to all that has returned by now.
                *floor = floor.map(|_| cx.history.floor());
                let [local, linearizable] = fresh;
                let when;
                (*tally, when) = match floor {
                    Some(_) => (linearizable, if self.is_strict { When::Strict } else { When::Linearizable }),
                    None => (local, When::AtLeast(Round(0))),
                };
                (*align, self.nonce) = (Align::NotNeeded, self.nonce + 1);
                let (nonce, query, full) = (self.nonce, query.clone(), cx.rng.below(size));
                let evaluators = if cx.few_evaluate && self.attempts == 0 { weak_quorum } else { size };
                self.broadcast(cx, |position, _| match (position + size - full) % size < evaluators {
                    true => read(nonce, when, &query, position == full),
                    false => Request::Read(Read { nonce, when, query: ReadTally::HIGH_ONLY, full: false }),
                });
            }
            _ => {}
        }
        self.attempts += 1;
    }

    pub fn on_timer(&mut self, cx: &mut Context<'_>) {
        self.wake = None;
        match &mut self.doing {
            Doing::Nothing => {}
            Doing::Pausing => self.doing = Doing::Nothing,
            Doing::Reading { query, align: align @ Align::Due(_), .. } => {
                let (nonce, query) = (self.nonce, query.clone());
                if let Align::Due(round) = std::mem::replace(align, Align::Sent) {
                    self.broadcast(cx, |_, _| read(nonce, When::Exactly(round), &query, true));
                }
                self.wake = Some(cx.now + FIRST_RETRY);
            }
            Doing::Reading { .. } | Doing::Writing { .. } => {
                let is_open = cx.registry.open.contains(&self.home);
                if (self.roams || (self.leaves_removed && !is_open)) && cx.rng.chance(if is_open { 15 } else { 50 }) {
                    self.home = cx.rng.pick(&cx.registry.open);
                }
                self.ask_seed(cx, self.home);
                self.attempt(cx);
            }
        }
        self.proceed(cx);
    }

    pub fn on_reply(&mut self, cx: &mut Context<'_>, from: PublicKey, reply: Reply) -> Result<(), Violation> {
        let cluster = cx.registry.cluster_of(from).expect("only replicas reply");
        let epoch = match &reply {
            Reply::Executed { epoch, .. } | Reply::Refused { epoch, .. } | Reply::Collected { epoch, .. } => *epoch,
            Reply::Read(reply) => reply.epoch,
            Reply::Answer(SyncResponse::Changes(proofs)) => return self.follow(cx, cluster, proofs),
            Reply::Answer(_) => return Ok(()),
        };
        let known = self.known(cx.registry, cluster).members.epoch;
        if epoch > known {
            cx.requests.push((from, Request::Ask(SyncRequest::Changes(known))));
        }
        if cluster == self.home
            && let Some(finished) = self.count(cx, from, reply)?
        {
            self.finish(cx, finished)?;
        }
        Ok(())
    }

    fn follow(&mut self, cx: &mut Context<'_>, cluster: ClusterId, proofs: &[CommitProof]) -> Result<(), Violation> {
        let known = self.known(cx.registry, cluster);
        let before = known.members.epoch;
        for proof in proofs {
            if let Ok(next) = known.members.follow(cx.network, proof) {
                let same = cx.registry.membership(cluster, next.epoch).is_none_or(|members| *members == next);
                ensure!(same, UniformMembership, "a client was led to {next:?}");
                known.members = next;
                known.changes.push(proof.clone());
            }
        }
        let busy = self.busy_since().is_some();
        if self.known(cx.registry, cluster).members.epoch > before && cluster == self.home && busy {
            self.attempt(cx);
        }
        Ok(())
    }

    fn count(&mut self, cx: &mut Context<'_>, from: PublicKey, reply: Reply) -> Result<Option<Finished>, Violation> {
        let members = &self.known[&self.home].members;
        let ours = self.bundle.as_ref().map(|(bundle, _)| bundle.id());
        Ok(match (&mut self.doing, reply) {
            (Doing::Writing { tally, .. }, Reply::Executed { ticket, round, outcome, leader, .. })
                if Some(ticket) == ours =>
            {
                self.leader = Some(leader);
                tally.add(members, from, round, outcome).map(|(round, outcome)| Finished::Executed(round, outcome))
            }
            (Doing::Writing { expired, .. }, Reply::Refused { ticket, refusal, .. }) if Some(ticket) == ours => {
                match refusal {
                    Refusal::Expired => drop(expired.insert(from)),
                    Refusal::Suspended => cx.counters.count("refusals: suspended"),
                    Refusal::NoMajority => cx.counters.count("refusals: no majority"),
                    Refusal::Busy => cx.counters.count("refusals: busy"),
                    _ => {}
                }
                let reports = expired.iter().filter(|key| members.contains(**key)).count();
                (reports >= members.weak_quorum()).then_some(Finished::Expired)
            }
            (Doing::Reading { floor, query, tally, align }, Reply::Read(reply)) if reply.nonce == self.nonce => {
                match tally.add(members, from, reply) {
                    ReadStep::Done(believed) => {
                        let results: Vec<Bytes> = decode(&believed.result).unwrap_or_default();
                        let told = positioned(results.first())?;
                        match (cx.history.end_read(*floor, query, &told)?, query) {
                            (Ok(hamava_kv::Answer::Changes(page)), _) => {
                                cx.counters.add("watches: changes seen", page.changes.len() as u64);
                                self.cursor = page.next;
                            }
                            (Err(KvError::Compacted { oldest }), hamava_kv::Query::Changes(_)) => {
                                cx.counters.count("watches: compacted");
                                self.cursor = Cursor::at(oldest);
                            }
                            _ => {}
                        }
                        cx.counters.count(if floor.is_some() { "reads: linearizable" } else { "reads: local" });
                        Some(Finished::Read(told.position))
                    }
                    ReadStep::Align(round) => {
                        match align {
                            Align::NotNeeded => (*align, self.wake) = (Align::Due(round), Some(cx.now + ALIGN_AFTER)),
                            Align::Due(due) => *due = round,
                            Align::Sent => {}
                        }
                        None
                    }
                    ReadStep::Refused(_) | ReadStep::Wait => None,
                }
            }
            _ => None,
        })
    }

    fn finish(&mut self, cx: &mut Context<'_>, finished: Finished) -> Result<(), Violation> {
        let ids = self.bundle.as_ref().map_or(&[][..], |(_, ids)| ids);
        match (std::mem::replace(&mut self.doing, Doing::Nothing), &finished) {
            (Doing::Writing { order: Some(order), .. }, Finished::Expired) => self.tasks.push_front(Task::Order(order)),
            (_, Finished::Expired) => cx.counters.count("writes: expired"),
            (_, Finished::Executed(_, Outcome::Applied(results))) => {
                for (index, id) in ids.iter().enumerate() {
                    cx.history.end_write(*id, Some(positioned(results.get(index))?))?;
                    cx.counters.count("writes: acknowledged");
                }
            }
            (_, Finished::Executed(..)) => ids.iter().try_for_each(|id| cx.history.end_write(*id, None))?,
            (_, Finished::Read(_)) => {}
        }
        self.finished.push(finished);
        self.wake = None;
        self.proceed(cx);
        Ok(())
    }
}

fn read(nonce: u64, when: When, query: &hamava_kv::Query, full: bool) -> Request {
    Request::Read(Read { nonce, when, query: Query::Application(vec![encode(query).into()]), full })
}

fn positioned(result: Option<&Bytes>) -> Result<Positioned, Violation> {
    let told = result.and_then(|bytes| decode(bytes).ok());
    ensure!(told.is_some(), Validity, "a client believed {result:?}, which the application never returns");
    Ok(told.unwrap_or_default())
}
