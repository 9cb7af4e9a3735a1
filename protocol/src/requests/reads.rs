//! A member's side of a read. [`ReadTally`](crate::client::ReadTally) has the client's side, and the argument.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;

use crate::codec::encode;
use crate::execution::{APPLICATION, Executor};
use crate::node::Context;
use crate::storage::ReplicaState;
use crate::storage::keys;
use crate::storage::{Scoped, State, StorageError, Transaction};
use crate::wire::{Answered, Query, Read, ReadReply, Refusal, Reply, When};
use crate::{Caller, ConnectionId, Digest, Epoch, Grant, PublicKey, Round, Time};

/// After this long, a read is answered at the round that there is. It carries its `high`, so it misleads nobody.
const MAX_WAIT: Duration = Duration::from_secs(5);
/// The most that waits for one link, for one key, and for all. Each read counts for at least `OVERHEAD`.
const BYTES_PER_LINK: usize = 4 << 20;
const BYTES_PER_KEY: usize = 16 << 20;
const BYTES: usize = 64 << 20;
const OVERHEAD: usize = 1024;
/// A small read can have a large result, and any number can wait for one round. So one release ends after this much
/// [cost](Transaction::cost) for one key, and for all. The rest keep their `high`, and wait for the next.
const COST_PER_KEY: usize = 512 << 10;
const COST: usize = 2 << 20;

struct Waiting {
    caller: Caller,
    read: Read,
    /// [`ReadSource::high`] when the read arrived, and the epoch that it was taken in.
    high: (Epoch, Round),
    since: Time,
    bytes: usize,
}

/// What reads are answered from.
#[derive(Clone, Copy)]
pub(crate) struct ReadSource<'a> {
    pub state: &'a ReplicaState,
    pub executor: &'a Executor,
    /// The highest round that this replica's votes may have helped to certify.
    pub voted: Round,
}

#[derive(Default)]
pub(crate) struct Reads {
    /// By the round that they wait for.
    waiting: BTreeMap<Round, Vec<Waiting>>,
    bytes: BTreeMap<Caller, usize>,
    /// Whether the last release left reads that could be answered.
    behind: bool,
}

impl Reads {
    /// Answers `read`, or holds it until its round executes.
    pub fn begin(
        &mut self,
        cx: &mut Context,
        source: ReadSource,
        caller: Caller,
        read: Read,
    ) -> Result<(), StorageError> {
        let high = source.high();
        let round = match read.when {
            When::Linearizable => high.1,
            When::AtLeast(round) | When::Exactly(round) => round,
        };
        let bytes = OVERHEAD + borsh::object_length(&read.query).unwrap_or_default();
        let waiting = Waiting { caller, read, high, since: cx.now, bytes };
        if round <= source.executor.round() || source.refusal(&waiting).is_some() {
            return source.reply(cx, &waiting).map(drop);
        }
        let total: usize = self.bytes.values().sum();
        let of_key: usize = self.bytes.iter().filter(|(other, _)| other.key == caller.key).map(|(_, n)| n).sum();
        let queued = self.bytes.entry(caller).or_default();
        if *queued + bytes > BYTES_PER_LINK || of_key + bytes > BYTES_PER_KEY || total + bytes > BYTES {
            refuse(cx, source.state, caller.link, &waiting.read, Refusal::Busy);
        } else {
            *queued += bytes;
            self.waiting.entry(round).or_default().push(waiting);
        }
        Ok(())
    }

    /// Answers the reads whose round has executed, and those that have waited too long.
    pub fn release(&mut self, cx: &mut Context, source: ReadSource) -> Result<(), StorageError> {
        let (executed, now) = (source.executor.round(), cx.now);
        let (mut spent, mut total) = (BTreeMap::<PublicKey, usize>::new(), 0);
        self.behind = false;
        for (round, reads) in &mut self.waiting {
            let ripe = reads.partition_point(|read| *round <= executed || now.since(read.since) >= MAX_WAIT);
            let mut left = Vec::new();
            for waiting in reads.drain(..ripe) {
                let spent = spent.entry(waiting.caller.key).or_default();
                if *spent >= COST_PER_KEY || total >= COST {
                    left.push(waiting);
                    continue;
                }
                self.bytes.entry(waiting.caller).and_modify(|bytes| *bytes -= waiting.bytes);
                let cost = source.reply(cx, &waiting)?;
                (*spent, total) = (*spent + cost, total + cost);
            }
            self.behind |= !left.is_empty();
            reads.splice(..0, left);
        }
        self.waiting.retain(|_, reads| !reads.is_empty());
        Ok(())
    }

    pub fn is_behind(&self) -> bool {
        self.behind
    }

    pub fn hang_up(&mut self, link: ConnectionId) {
        if self.bytes.extract_if(.., |caller, _| caller.link == link).any(|(_, bytes)| bytes > 0) {
            self.waiting.values_mut().for_each(|reads| reads.retain(|read| read.caller.link != link));
        }
    }

    pub fn refuse_as_non_member(cx: &mut Context, state: &ReplicaState, link: ConnectionId, read: &Read) {
        refuse(cx, state, link, read, if state.is_removed() { Refusal::Removed } else { Refusal::NotMember });
    }
}

fn refuse(cx: &mut Context, state: &ReplicaState, link: ConnectionId, read: &Read, refusal: Refusal) {
    cx.reply(link, Reply::Read(ReadReply { nonce: read.nonce, epoch: state.newest().epoch, answer: Err(refusal) }));
}

impl ReadSource<'_> {
    /// The newest epoch, and the highest round that this replica has commit-voted in or knows to be certified.
    fn high(&self) -> (Epoch, Round) {
        let tip = self.state.own_queue().map_or(Round(0), |queue| queue.tip);
        (self.state.newest().epoch, tip.max(self.voted).max(self.state.epochs().since()))
    }

    /// The epoch and `high` to reply with. A client adds up the `high` of a quorum of the epoch in the replies. One
    /// taken in an earlier epoch says nothing of the rounds that ended it, which this member may have missed.
    fn high_for(&self, waiting: &Waiting) -> (Epoch, Round) {
        let ((epoch, high), (arrived_in, on_arrival)) = (self.high(), waiting.high);
        (epoch, if epoch == arrived_in || planted!(ReadKeepsOldHigh) { on_arrival } else { high })
    }

    fn refusal(&self, Waiting { caller, read, .. }: &Waiting) -> Option<Refusal> {
        let for_data = matches!(read.query, Query::Application(_) | Query::Estimate(_));
        if self.state.is_removed() {
            // The others go on without us, so what we hold may be stale.
            Some(Refusal::Removed)
        } else if read.query != Query::Access && self.executor.access(caller.key).is_none() {
            Some(Refusal::Denied)
        } else {
            (for_data && self.executor.is_closed_to(caller.key)).then_some(Refusal::Restoring)
        }
    }

    /// Returns what it cost.
    fn reply(&self, cx: &mut Context, waiting: &Waiting) -> Result<usize, StorageError> {
        let Waiting { caller, read, .. } = waiting;
        if let Some(refusal) = self.refusal(waiting) {
            refuse(cx, self.state, caller.link, read, refusal);
            return Ok(0);
        }
        let past = match read.when {
            When::Exactly(round) => self.state.recent().state(round).map(|state| (round, state)),
            _ => None,
        };
        let (round, state) = past.unwrap_or((self.executor.round(), self.executor.state()));
        let state = Transaction::new(&**state);
        let result = self.evaluate(cx, &state, caller, &read.query)?;
        let estimate = match &read.query {
            Query::Estimate(query) => self.state.application().estimate(query, cx.now),
            _ => 0,
        };
        let digest = Digest::of_bytes(&result);
        let (epoch, high) = self.high_for(waiting);
        let answer = Ok(Answered { round, high, digest, result: read.full.then_some(result), estimate });
        cx.reply(caller.link, Reply::Read(ReadReply { nonce: read.nonce, epoch, answer }));
        Ok(state.cost())
    }

    fn evaluate(&self, cx: &Context, state: &dyn State, caller: &Caller, query: &Query) -> Result<Bytes, StorageError> {
        Ok(match query {
            Query::Application(queries) => {
                encode(&self.state.application().query(&Scoped { scope: APPLICATION, inner: state }, queries)?).into()
            }
            Query::Estimate(_) => Bytes::new(),
            Query::Directory => state.get(keys::DIRECTORY)?.unwrap_or_default(),
            Query::Access if caller.key == cx.network.authority => encode(&self.executor.access(caller.key)).into(),
            Query::Access => {
                let grant: Option<Grant> = keys::load(state, &keys::client(caller.key))?;
                encode(&grant.map(|grant| grant.access)).into()
            }
            Query::Clients => encode(&keys::load_all::<Grant>(state, keys::CLIENTS)?).into(),
        })
    }
}
