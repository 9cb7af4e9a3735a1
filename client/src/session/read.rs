//! Takes one read to a proven result.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering;
use std::time::Duration;

use hamava_protocol::authority::Powers;
use hamava_protocol::client::{ProvenRead, ReadStep, ReadTally};
use hamava_protocol::wire::{AuthorityQuery, Query, Read, ReadReply, Refusal, Reply, Request, When};
use hamava_protocol::{Membership, PublicKey, Round, Version};
use tokio::time::{Instant, sleep, sleep_until, timeout_at};

use super::connection::frame;
use super::pending::{PendingRequest, Subject};
use super::{Connections, Session};
use crate::Error;
use crate::client::decode_answer;

/// How many members are asked for the result itself, besides its digest.
const FULL_RESULTS: usize = 2;
/// A member that was last heard this much earlier than another is not asked for the result itself.
const RESPONSIVE_WITHIN: Duration = Duration::from_millis(250);
/// The first pause before asking again, when members have answered and it was not enough.
const MIN_PAUSE: Duration = Duration::from_millis(10);
/// The longest such pause.
const MAX_PAUSE: Duration = Duration::from_millis(500);
/// How long a member may stay silent before it is asked again. A replica holds a read for five seconds.
const REPLY_TIMEOUT: Duration = Duration::from_secs(6);
/// The bounds on how long the last answers are waited for before all members are lined up on one round.
const STRAGGLERS: (Duration, Duration) = (Duration::from_millis(2), Duration::from_millis(50));

/// From this many queries on, evaluating a read costs more than the second question that `f + 1` members may need.
const COSTLY_QUERIES: usize = 8;

/// How new a result has to be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Freshness {
    Linearizable,
    Strict,
    AtLeast(Round),
}

impl Session {
    /// Reads for as long as it takes.
    pub async fn read(&self, query: &Query, freshness: Freshness) -> Result<ProvenRead, Error> {
        let mut pause = MIN_PAUSE;
        loop {
            match self.prove(query, freshness).await {
                // The members that refused may not have executed the key's admission yet.
                Err(Refusal::Denied) if self.may_ask(query).await? => back_off(&mut pause).await,
                proven => return proven.map_err(|refusal| self.refused(refusal)),
            }
        }
    }

    /// Whether the client's key has a right to an answer now.
    async fn may_ask(&self, query: &Query) -> Result<bool, Error> {
        let has_access = self.access().await?.is_some();
        if has_access || query.is_for_data() || !self.knows_of_eras() {
            return Ok(has_access);
        }
        let proven = self.prove(&Query::Authority(AuthorityQuery::Powers), Freshness::Linearizable).await;
        let Powers { root, region, client, .. } = decode_answer(&proven.map_err(|why| self.refused(why))?.result)?;
        Ok(region.is_some() || client.is_some() || root.keys.contains(&self.identity.key()))
    }

    pub(super) fn refused(&self, refusal: Refusal) -> Error {
        self.may_write.store(false, Ordering::Relaxed);
        match refusal {
            Refusal::Denied => Error::Denied,
            other => Error::Unavailable(other.to_string()),
        }
    }

    /// Reads until there is a result, or a refusal that asking again will not change.
    pub async fn prove(&self, query: &Query, freshness: Freshness) -> Result<ProvenRead, Refusal> {
        let is_final = |refusal| matches!(refusal, Refusal::Denied | Refusal::Restoring) || self.is_dead_end(refusal);
        self.prove_unless(query, freshness, is_final).await
    }

    /// Makes a linearizable read that any key may make, or learns why only another cluster could answer it.
    pub async fn test(&self) -> Result<(), Refusal> {
        let is_final = |refusal| matches!(refusal, Refusal::Suspended | Refusal::NoMajority | Refusal::Removed);
        self.prove_unless(&Query::Access, Freshness::Linearizable, is_final).await.map(drop)
    }

    async fn prove_unless(
        &self,
        query: &Query,
        freshness: Freshness,
        is_final: impl Fn(Refusal) -> bool,
    ) -> Result<ProvenRead, Refusal> {
        let mut pause = MIN_PAUSE;
        loop {
            match Attempt::new(self, query, freshness).run().await {
                Some(Ok(proven)) => return Ok(proven),
                Some(Err(refusal)) if is_final(refusal) => return Err(refusal),
                Some(Err(_)) => back_off(&mut pause).await,
                None => {}
            }
        }
    }

    /// Up to `count` members to ask for more than the rest. They take turns, so that no one of them slows every read.
    fn responders(&self, turn: u64, count: usize) -> Vec<PublicKey> {
        let responsive = self.hints.borrow().responsive(RESPONSIVE_WITHIN);
        let first = (turn % responsive.len().max(1) as u64) as usize;
        responsive.iter().cycle().skip(first).take(count.min(responsive.len())).copied().collect()
    }
}

async fn back_off(pause: &mut Duration) {
    sleep(*pause).await;
    *pause = MAX_PAUSE.min(2 * *pause);
}

/// One read under one nonce, in one epoch.
struct Attempt<'a> {
    session: &'a Session,
    freshness: Freshness,
    read: Read,
    /// The members that send the result itself. If there are none, all do.
    full_responders: Vec<PublicKey>,
    /// The links that have carried the current question.
    sent: BTreeSet<u64>,
    /// The members that have replied since they were last asked.
    replied: BTreeSet<PublicKey>,
}

impl<'a> Attempt<'a> {
    fn new(session: &'a Session, query: &Query, freshness: Freshness) -> Self {
        let when = match freshness {
            Freshness::Linearizable => When::Linearizable,
            Freshness::Strict => When::Strict,
            Freshness::AtLeast(round) => When::AtLeast(round),
        };
        let read = Read { nonce: session.next_number(), when, query: query.clone(), full: false };
        let full_responders = session.responders(read.nonce, FULL_RESULTS);
        Self { session, freshness, read, full_responders, sent: BTreeSet::new(), replied: BTreeSet::new() }
    }

    /// Returns `None` when the read has to start afresh.
    async fn run(mut self) -> Option<Result<ProvenRead, Refusal>> {
        let request = self.session.pending.open(Subject::Read(self.read.nonce));
        let mut changes = self.session.connections.subscribe();
        let members = self.session.members();
        let mut tally = ReadTally::new(&members, !matches!(self.freshness, Freshness::AtLeast(_)));
        if matches!(&self.read.query, Query::Application(queries) if queries.len() >= COSTLY_QUERIES) {
            tally = tally.with_highs();
            let connections = changes.borrow().clone();
            if let Some(concluded) = self.ask_few(&request, &mut tally, (&members, &connections)).await {
                return Some(concluded);
            }
        }
        let (began, mut pause) = (Instant::now(), MIN_PAUSE);
        let (mut retry, mut align) = (began + REPLY_TIMEOUT, None);
        loop {
            let connections = changes.borrow_and_update().clone();
            if connections.members.epoch != members.epoch {
                return None;
            }
            self.send(&connections);
            tokio::select! {
                (from, reply) = request.next() => {
                    let Reply::Read(reply) = reply else { continue };
                    self.replied.insert(from);
                    match self.is_fresh(&reply).then(|| tally.add(&members, from, reply)) {
                        Some(ReadStep::Done(proven)) => return Some(Ok(proven)),
                        Some(ReadStep::Refused(refusal)) => return Some(Err(refusal)),
                        // No round can satisfy a member that vouches for none. Asked again, it may vouch for one.
                        Some(ReadStep::Align(Round(u64::MAX))) => {}
                        Some(ReadStep::Align(round)) => align = Some(round),
                        Some(ReadStep::Wait) | None => {}
                    }
                    let everyone = connections.links.keys().all(|key| self.replied.contains(key));
                    let wait = match align.filter(|round| self.read.when != When::Exactly(*round)) {
                        Some(_) if everyone => {
                            retry = self.ask_again(align);
                            continue;
                        }
                        Some(_) => (began.elapsed() / 2).clamp(STRAGGLERS.0, STRAGGLERS.1),
                        None if everyone => pause,
                        // The others may be dead, with links that are still up.
                        None if self.replied.len() >= members.quorum() => MAX_PAUSE.min(10 * pause),
                        None => continue,
                    };
                    retry = retry.min(Instant::now() + wait);
                }
                _ = changes.changed() => {}
                () = sleep_until(retry) => {
                    // Members that no longer have the round answer at their last, and may never meet this way.
                    if align.is_some_and(|round| self.read.when == When::Exactly(round)) {
                        return None;
                    }
                    retry = self.ask_again(align);
                    pause = MAX_PAUSE.min(2 * pause);
                }
            }
        }
    }

    /// Has only `f + 1` members evaluate the read, and asks the others for their `high`. Returns `None` if that is not
    /// enough, or takes far longer than the first of them needed. A correct member is among them.
    async fn ask_few(
        &self,
        request: &PendingRequest<'_>,
        tally: &mut ReadTally,
        (members, connections): (&Membership, &Connections),
    ) -> Option<Result<ProvenRead, Refusal>> {
        let evaluators = self.session.responders(self.read.nonce, members.weak_quorum());
        if evaluators.len() < members.weak_quorum() || !evaluators.iter().all(|it| connections.links.contains_key(it)) {
            return None;
        }
        let ask = |key: &PublicKey, when| {
            let Some(link) = connections.links.get(key) else { return };
            let query = match &self.read.query {
                query if evaluators.contains(key) => query.clone(),
                Query::Application(queries) if link.version >= Version::V2 => Query::High(queries.len() as u32),
                _ => ReadTally::HIGH_ONLY,
            };
            let (when, full) = (understood(when, link.version), evaluators.first() == Some(key));
            link.send(frame(&Request::Read(Read { nonce: self.read.nonce, when, query, full })));
        };
        connections.links.keys().for_each(|key| ask(key, self.read.when));
        let (began, mut rounds, mut is_aligned) = (Instant::now(), BTreeMap::new(), false);
        let mut deadline = began + MAX_PAUSE;
        loop {
            let (from, Reply::Read(reply)) = timeout_at(deadline, request.next()).await.ok()? else { continue };
            if reply.epoch > members.epoch || !self.is_fresh(&reply) {
                return None;
            }
            if evaluators.contains(&from) {
                rounds.insert(from, reply.answer.as_ref().ok()?.round);
                deadline = deadline.min(Instant::now() + 4 * began.elapsed() + MIN_PAUSE);
            }
            match tally.add(members, from, reply) {
                ReadStep::Done(proven) => return Some(Ok(proven)),
                ReadStep::Refused(refusal) => return Some(Err(refusal)),
                ReadStep::Align(round) if !is_aligned && round < Round(u64::MAX) => {
                    is_aligned = true;
                    rounds.iter().filter(|(_, at)| **at != round).for_each(|(key, _)| ask(key, When::Exactly(round)));
                }
                ReadStep::Align(_) | ReadStep::Wait => {}
            }
        }
    }

    /// Without this, a liar's early answer at an old round would pull down the round that the client accepts.
    fn is_fresh(&self, reply: &ReadReply) -> bool {
        match (self.freshness, &reply.answer) {
            (Freshness::AtLeast(round), Ok(answer)) => answer.round >= round,
            _ => true,
        }
    }

    /// Starts another round of asking, and returns when its silence ends.
    fn ask_again(&mut self, align: Option<Round>) -> Instant {
        if let Some(round) = align {
            self.read.when = When::Exactly(round);
            self.full_responders.clear();
        }
        self.sent.clear();
        self.replied.clear();
        Instant::now() + REPLY_TIMEOUT
    }

    fn send(&mut self, connections: &Connections) {
        let mut frames = BTreeMap::new();
        for (key, link) in &connections.links {
            let is_understood = link.version >= self.read.query.since();
            if is_understood && self.sent.insert(link.number) {
                let full = self.full_responders.is_empty() || self.full_responders.contains(key);
                let when = understood(self.read.when, link.version);
                let encode = || frame(&Request::Read(Read { full, when, ..self.read.clone() }));
                link.send(frames.entry((full, when == self.read.when)).or_insert_with(encode).clone());
            }
        }
    }
}

/// The first release would hang up on a strict read. Its networks have no leases, so the two kinds are the same there.
fn understood(when: When, version: Version) -> When {
    if when == When::Strict && version < Version::V2 { When::Linearizable } else { when }
}
