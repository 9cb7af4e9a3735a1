//! One cluster's callers. They keep a number of bundles in flight, and send others at a pace.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use hamava_protocol::client::WriteTally;
use hamava_protocol::wire::{Reply, Request};
use hamava_protocol::{Bundle, BundleId, Payload, PublicKey, Round, View};

use super::authority::{Authority, BUNDLE_LIFETIME};
use super::costs::SerialResource;

/// With no acknowledgement for this long, the bundles go to every member.
const RESEND_TIMEOUT: Duration = Duration::from_millis(900);

struct PendingBundle {
    bundle: Bundle,
    sent: Duration,
    tally: WriteTally,
}

pub struct Client {
    cluster: usize,
    bundles: usize,
    /// Paced bundles that are due.
    pub due: usize,
    payload: Payload,
    pub thread: SerialResource,
    in_flight: BTreeMap<BundleId, PendingBundle>,
    nonce: u128,
    round: Round,
    leader: Option<PublicKey>,
    heard: Duration,
}

impl Client {
    pub fn new(cluster: usize, bundles: usize, operations: usize) -> Self {
        let payload = Payload::Operations(vec![Bytes::new(); operations]);
        let (due, thread, in_flight, round, heard) = Default::default();
        let nonce = (cluster as u128) << 64;
        Self { cluster, bundles, due, payload, thread, in_flight, nonce, round, leader: None, heard }
    }

    /// What to send now, and to whom.
    pub fn requests(&mut self, authority: &Authority, now: Duration) -> Vec<(PublicKey, Request)> {
        let members = &authority.clusters[self.cluster];
        let mut requests = Vec::new();
        if self.in_flight.is_empty() {
            self.heard = now;
        } else if now >= self.heard + RESEND_TIMEOUT {
            self.heard = now;
            for pending in self.in_flight.values() {
                requests.extend(members.keys().map(|key| (key, Request::Submit(pending.bundle.clone()))));
            }
        }
        let leader = self.leader.filter(|leader| members.contains(*leader)).unwrap_or(members.leader(View(0)).key);
        for _ in 0..self.bundles.saturating_sub(self.in_flight.len()) + std::mem::take(&mut self.due) {
            self.nonce += 1;
            let expiry = self.round + BUNDLE_LIFETIME / 2;
            let bundle = Bundle::sign(&authority.network, &authority.key, self.nonce, expiry, &self.payload);
            let request =
                |key| if key == leader { Request::Submit(bundle.clone()) } else { Request::Await(bundle.id()) };
            requests.extend(members.keys().map(|key| (key, request(key))));
            self.in_flight.insert(bundle.id(), PendingBundle { bundle, sent: now, tally: WriteTally::default() });
        }
        requests
    }

    /// Returns the latency of the bundle that `reply` proves to be executed, if it does.
    pub fn on_reply(
        &mut self,
        authority: &Authority,
        now: Duration,
        from: PublicKey,
        reply: Reply,
    ) -> Option<Duration> {
        let Reply::Executed { ticket, round, outcome, leader, .. } = reply else { return None };
        self.in_flight.get_mut(&ticket)?.tally.add(&authority.clusters[self.cluster], from, round, outcome)?;
        (self.round, self.leader, self.heard) = (self.round.max(round), Some(leader), now);
        self.in_flight.remove(&ticket).map(|pending| now - pending.sent)
    }
}
