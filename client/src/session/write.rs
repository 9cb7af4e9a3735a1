//! Takes one bundle to a proven outcome.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering;
use std::time::Duration;

use bytes::Bytes;
use hamava_protocol::client::WriteTally;
use hamava_protocol::codec::decode;
use hamava_protocol::wire::{Query, Refusal, Reply, Request};
use hamava_protocol::{Access, Bundle, Epoch, Outcome, PublicKey, Round};
use tokio::time::{Instant, sleep_until, timeout, timeout_at};

use super::connection::frame;
use super::latency::MAX_RETRY_TIMEOUT;
use super::pending::Subject;
use super::{Connections, Freshness, Session};
use crate::Error;

/// The first pause after a refusal that a member's catching up will cure.
const REFUSAL_PAUSE: Duration = Duration::from_millis(25);
/// How often members are asked for their round while too few have told it.
const HEARTBEAT_PAUSE: Duration = Duration::from_millis(250);

impl Session {
    /// Waits until a bundle may be sent, and returns its expiry. An error means that nothing was sent.
    pub async fn prepare_write(&self, needs_access: bool) -> Result<Round, Error> {
        if needs_access && !self.may_write.load(Ordering::Relaxed) {
            if self.access().await? != Some(Access::ReadWrite) {
                return Err(Error::Denied);
            }
            self.may_write.store(true, Ordering::Relaxed);
        }
        Ok(self.recent_round().await + self.bundle_lifetime / 2)
    }

    /// What the client's key may do now.
    pub async fn access(&self) -> Result<Option<Access>, Error> {
        let proven = self.prove(&Query::Access, Freshness::Linearizable).await.map_err(|why| self.refused(why))?;
        decode(&proven.result).map_err(|_| Error::unreadable_answer())
    }

    async fn recent_round(&self) -> Round {
        let mut heard = self.hints.subscribe();
        let recent = || {
            let members = self.members();
            self.hints.borrow().recent_round(&members)
        };
        loop {
            if let Some(round) = recent() {
                return round;
            }
            self.ask_for_heartbeats();
            let answered = async { while heard.changed().await.is_ok() && recent().is_none() {} };
            let _asks_again = timeout(HEARTBEAT_PAUSE, answered).await;
        }
    }

    /// Sends `bundle`, and returns its proven outcome. Every error is `Unknown`.
    pub async fn write(&self, bundle: &Bundle, deadline: Instant) -> Result<(Round, Outcome), Error> {
        let (began, size) = (Instant::now(), bundle.size());
        let mut delivery = Delivery::new(self, bundle.clone());
        // Members tell a key that they do not know only of a bundle that it has given them.
        let goes_to_all = bundle.is_approval() || self.latency.goes_to_all(began, size);
        if goes_to_all {
            delivery.broadcast();
        }
        let Ok(concluded) = timeout_at(deadline, delivery.conclude()).await else {
            let refusal = delivery.common_refusal(self.members().weak_quorum());
            return Err(Error::Unknown(refusal.map_or_else(|| self.diagnosis(), |refusal| refusal.to_string())));
        };
        let (round, outcome) = concluded.map_err(|refusal| {
            self.may_write.store(false, Ordering::Relaxed);
            Error::Unknown(format!("the write was sent, and then refused: {refusal}"))
        })?;
        self.latency.observe(Instant::now(), size, goes_to_all, began.elapsed());
        Ok((round, outcome))
    }

    pub fn results_of(&self, outcome: Outcome) -> Result<Vec<Bytes>, Error> {
        match outcome {
            Outcome::Applied(results) => Ok(results),
            Outcome::Rejected(cause) => Err(Error::Rejected(cause)),
            Outcome::Denied => {
                self.may_write.store(false, Ordering::Relaxed);
                Err(Error::Denied)
            }
        }
    }
}

/// One bundle on its way. Every member that gets it gets the same bytes, so it takes effect once.
struct Delivery<'a> {
    session: &'a Session,
    subject: Subject,
    submit: Bytes,
    wait: Bytes,
    /// The one member that gets the bundle itself, until that has failed.
    leader: Option<PublicKey>,
    epoch: Epoch,
    /// The links that have carried this attempt.
    sent: BTreeSet<u64>,
    tally: WriteTally,
    reported: BTreeSet<PublicKey>,
    refusals: BTreeMap<PublicKey, Refusal>,
}

impl<'a> Delivery<'a> {
    fn new(session: &'a Session, bundle: Bundle) -> Self {
        let (bundle_id, members) = (bundle.id(), session.members());
        let leader = session.hints.borrow().leader(&members);
        Self {
            session,
            subject: Subject::Bundle(bundle_id),
            submit: frame(&Request::Submit(bundle)),
            wait: frame(&Request::Await(bundle_id)),
            leader,
            epoch: members.epoch,
            sent: BTreeSet::new(),
            tally: WriteTally::default(),
            reported: BTreeSet::new(),
            refusals: BTreeMap::new(),
        }
    }

    async fn conclude(&mut self) -> Result<(Round, Outcome), Refusal> {
        let request = self.session.pending.open(self.subject);
        let mut changes = self.session.connections.subscribe();
        let (mut retry_timeout, mut refusal_pause) = (self.session.latency.retry_timeout(), REFUSAL_PAUSE);
        let mut retry = Instant::now() + retry_timeout;
        loop {
            let connections = changes.borrow_and_update().clone();
            self.send(&connections);
            tokio::select! {
                (from, reply) = request.next() => match reply {
                    Reply::Executed { round, outcome, .. } => {
                        self.reported.insert(from);
                        if let Some(proven) = self.tally.add(&self.session.members(), from, round, outcome) {
                            return Ok(proven);
                        }
                    }
                    Reply::Refused { refusal, epoch, .. } if epoch == self.epoch => {
                        self.refusals.insert(from, refusal);
                        // Fewer than a quorum may just be behind, for instance with the key's admission.
                        let common = self.common_refusal(connections.members.quorum());
                        if let Some(refusal) = common.filter(|it| is_lasting(it) || self.session.is_dead_end(*it)) {
                            return Err(refusal);
                        }
                        let blocked = self.leader == Some(from) || self.refusals.len() >= connections.members.weak_quorum();
                        if blocked && refusal != Refusal::Busy {
                            retry = retry.min(Instant::now() + refusal_pause);
                        }
                    }
                    _ => {}
                },
                _ = changes.changed() => {}
                () = sleep_until(retry) => {
                    self.broadcast();
                    retry = Instant::now() + retry_timeout;
                    retry_timeout = MAX_RETRY_TIMEOUT.min(2 * retry_timeout);
                    refusal_pause = MAX_RETRY_TIMEOUT.min(2 * refusal_pause);
                }
            }
        }
    }

    /// Sends the bundle to every member that has not reported its outcome. They then hold the leader to it.
    fn broadcast(&mut self) {
        self.leader = None;
        self.sent.clear();
    }

    /// Brings every link up to date with this attempt.
    fn send(&mut self, connections: &Connections) {
        if connections.members.epoch != self.epoch {
            self.epoch = connections.members.epoch;
            self.reported.clear();
            self.refusals.clear();
            self.sent.clear();
        }
        if self.leader.is_some_and(|leader| !connections.links.contains_key(&leader)) {
            self.broadcast();
        }
        for (key, link) in &connections.links {
            if !self.reported.contains(key) && self.sent.insert(link.number) {
                link.send(
                    if self.leader.is_none_or(|leader| leader == *key) { &self.submit } else { &self.wait }.clone(),
                );
            }
        }
    }

    fn common_refusal(&self, needed: usize) -> Option<Refusal> {
        let shared = |refusal: &Refusal| self.refusals.values().filter(|other| *other == refusal).count() >= needed;
        self.refusals.values().copied().find(shared)
    }
}

fn is_lasting(refusal: &Refusal) -> bool {
    matches!(refusal, Refusal::Denied | Refusal::Expired | Refusal::Restoring)
}
