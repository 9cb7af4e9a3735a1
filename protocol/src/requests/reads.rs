//! A member's side of a read. [`ReadTally`](crate::client::ReadTally) has the client's side, and the argument.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;

use crate::codec::encode;
use crate::eras::ReadGate;
use crate::execution::{APPLICATION, Executor, Seats};
use crate::node::Context;
use crate::storage::ReplicaState;
use crate::storage::keys;
use crate::storage::{Scoped, State, StorageError, Transaction};
use crate::wire::{Answered, Query, Read, ReadReply, Refusal, Reply, When};
use crate::{Caller, ConnectionId, Digest, Epoch, Grant, PublicKey, Round, Time};

/// After this long, a read is answered at the round that there is. It carries its `high`, so it misleads nobody.
const MAX_WAIT: Duration = Duration::from_secs(5);
/// With eras, a linearizable read that has no lease after this long is refused.
const MAX_GATED: Duration = Duration::from_secs(3);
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
    /// The `high` that the read was admitted with, and the epoch that it was taken in.
    high: Option<(Epoch, Round)>,
    /// The number of the first ping after its arrival.
    first_ping: u64,
    since: Time,
    bytes: usize,
}

impl Waiting {
    fn is_linearizable(&self) -> bool {
        matches!(self.read.when, When::Linearizable | When::Strict)
    }

    /// The round that it waits for, unless it has yet to pass the gate.
    fn round(&self) -> Option<Round> {
        match self.read.when {
            When::Linearizable | When::Strict => self.high.map(|(_, high)| high),
            When::AtLeast(round) | When::Exactly(round) => Some(round),
        }
    }
}

/// What reads are answered from.
#[derive(Clone, Copy)]
pub(crate) struct ReadSource<'a> {
    pub state: &'a ReplicaState,
    pub executor: &'a Executor,
    /// The highest round that this replica's votes may have helped to certify.
    pub voted: Round,
    /// `None` until eras are scheduled.
    pub gate: Option<ReadGate>,
}

#[derive(Default)]
pub(crate) struct Reads {
    /// By the round that they wait for.
    waiting: BTreeMap<Round, Vec<Waiting>>,
    /// Those that wait to pass the gate.
    gated: Vec<Waiting>,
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
        let bytes = OVERHEAD + borsh::object_length(&read.query).unwrap_or_default();
        let first_ping = source.gate.map_or(0, |gate| gate.next_ping);
        let mut waiting = Waiting { caller, read, high: None, first_ping, since: cx.now, bytes };
        waiting.high = source.high(cx.now, &waiting);
        let round = waiting.round();
        if round.is_some_and(|round| round <= source.executor.round()) || source.refusal(&waiting).is_some() {
            return source.reply(cx, &waiting).map(drop);
        }
        let total: usize = self.bytes.values().sum();
        let of_key: usize = self.bytes.iter().filter(|(other, _)| other.key == caller.key).map(|(_, n)| n).sum();
        let queued = self.bytes.entry(caller).or_default();
        if *queued + bytes > BYTES_PER_LINK || of_key + bytes > BYTES_PER_KEY || total + bytes > BYTES {
            refuse(cx, source.state, caller.link, &waiting.read, Refusal::Busy);
        } else {
            *queued += bytes;
            round.map_or(&mut self.gated, |round| self.waiting.entry(round).or_default()).push(waiting);
        }
        Ok(())
    }

    /// Answers the reads whose round has executed, and those that have waited too long.
    pub fn release(&mut self, cx: &mut Context, source: ReadSource) -> Result<(), StorageError> {
        self.pass_gate(cx, source);
        let (executed, now) = (source.executor.round(), cx.now);
        let (mut spent, mut total) = (BTreeMap::<PublicKey, usize>::new(), 0);
        self.behind = false;
        for (round, reads) in &mut self.waiting {
            let longest = if source.gate.is_some_and(|gate| gate.refusal.is_some()) { MAX_GATED } else { MAX_WAIT };
            let ripe = reads.partition_point(|read| *round <= executed || now.since(read.since) >= longest);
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

    /// Moves on the reads that now have a lease, and refuses those that will get none.
    fn pass_gate(&mut self, cx: &mut Context, source: ReadSource) {
        for mut waiting in std::mem::take(&mut self.gated) {
            waiting.high = source.high(cx.now, &waiting);
            let is_late = waiting.high.is_none() && cx.now.since(waiting.since) >= MAX_GATED;
            match (source.refusal(&waiting).or(is_late.then_some(Refusal::NoMajority)), waiting.round()) {
                (Some(refusal), _) => {
                    self.bytes.entry(waiting.caller).and_modify(|bytes| *bytes -= waiting.bytes);
                    refuse(cx, source.state, waiting.caller.link, &waiting.read, refusal);
                }
                (None, Some(round)) => {
                    self.waiting.entry(round).or_default().push(Waiting { since: cx.now, ..waiting })
                }
                (None, None) => self.gated.push(waiting),
            }
        }
    }

    /// The number of the ping that the last read at the gate needs.
    pub fn awaited_ping(&self) -> Option<u64> {
        self.gated.last().map(|waiting| waiting.first_ping)
    }

    pub fn is_behind(&self) -> bool {
        self.behind
    }

    pub fn hang_up(&mut self, link: ConnectionId) {
        if self.bytes.extract_if(.., |caller, _| caller.link == link).any(|(_, bytes)| bytes > 0) {
            self.waiting
                .values_mut()
                .chain([&mut self.gated])
                .for_each(|reads| reads.retain(|read| read.caller.link != link));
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
    /// The newest epoch, and the highest round that this replica has commit-voted in or knows to be certified. With
    /// eras, a member vouches for that only to a read that passes the gate.
    fn high(&self, now: Time, waiting: &Waiting) -> Option<(Epoch, Round)> {
        let tip = self.state.own_queue().map_or(Round(0), |queue| queue.tip);
        let high = match self.gate {
            Some(_) if !waiting.is_linearizable() => return None,
            Some(gate) => gate.admit(now, waiting.first_ping, waiting.read.when == When::Strict)?,
            None => tip.max(self.voted).max(self.state.epochs().since()),
        };
        Some((self.state.newest().epoch, high))
    }

    /// The `high` to reply with. A client adds up the `high` of a quorum of the epoch in the replies. A `high` that was
    /// taken in an earlier epoch says nothing of the rounds that ended it, which this member may have missed.
    fn high_for(&self, now: Time, waiting: &Waiting) -> Round {
        let is_current =
            |(epoch, _): &(Epoch, Round)| *epoch == self.state.newest().epoch || planted!(ReadKeepsOldHigh);
        waiting.high.filter(is_current).or_else(|| self.high(now, waiting)).map_or(Round(u64::MAX), |(_, high)| high)
    }

    fn refusal(&self, waiting: &Waiting) -> Option<Refusal> {
        let Waiting { caller, read, high, .. } = waiting;
        let for_data = matches!(read.query, Query::Application(_) | Query::Estimate(_));
        if self.state.is_removed() {
            // The others go on without us, so what we hold may be stale.
            Some(Refusal::Removed)
        } else if read.query != Query::Access && self.executor.access(caller.key).is_none() {
            Some(Refusal::Denied)
        } else if for_data && self.executor.is_closed_to(caller.key) {
            Some(Refusal::Restoring)
        } else {
            // A read that was admitted needs no other cluster, unless its round has yet to execute.
            let is_blocked = high.is_none_or(|(_, high)| high > self.executor.round());
            self.gate.and_then(|gate| gate.refusal).filter(|_| waiting.is_linearizable() && is_blocked)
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
        let (epoch, high) = (self.state.newest().epoch, self.high_for(cx.now, waiting));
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
            Query::Survival => encode(&keys::load::<Seats>(state, keys::SEATS)?.unwrap_or_default().survival()).into(),
            Query::Clients => encode(&keys::load_all::<Grant>(state, keys::CLIENTS)?).into(),
        })
    }
}
