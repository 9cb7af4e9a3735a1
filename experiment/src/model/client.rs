//! One cluster's callers. They keep a number of bundles in flight, and send others at a pace.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use hamava_protocol::client::WriteTally;
use hamava_protocol::wire::{Reply, Request};
use hamava_protocol::{Bundle, BundleId, Payload, PublicKey, Round, View};

use super::costs::Line;
use super::roster::{BUNDLE_LIFETIME, Roster};

/// With no acknowledgement for this long, the bundles go to every member.
const PATIENCE: Duration = Duration::from_millis(900);

struct Flight {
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
    pub thread: Line,
    flights: BTreeMap<BundleId, Flight>,
    nonce: u128,
    round: Round,
    leader: Option<PublicKey>,
    heard: Duration,
}

impl Client {
    pub fn new(cluster: usize, bundles: usize, operations: usize) -> Self {
        let payload = Payload::Operations(vec![Bytes::new(); operations]);
        let (due, thread, flights, round, heard) = Default::default();
        let nonce = (cluster as u128) << 64;
        Self { cluster, bundles, due, payload, thread, flights, nonce, round, leader: None, heard }
    }

    /// What to send now, and to whom.
    pub fn requests(&mut self, roster: &Roster, now: Duration) -> Vec<(PublicKey, Request)> {
        let members = &roster.clusters[self.cluster];
        let mut requests = Vec::new();
        if self.flights.is_empty() {
            self.heard = now;
        } else if now >= self.heard + PATIENCE {
            self.heard = now;
            for flight in self.flights.values() {
                requests.extend(members.keys().map(|key| (key, Request::Submit(flight.bundle.clone()))));
            }
        }
        let leader = self.leader.filter(|leader| members.contains(*leader)).unwrap_or(members.leader(View(0)).key);
        for _ in 0..self.bundles.saturating_sub(self.flights.len()) + std::mem::take(&mut self.due) {
            self.nonce += 1;
            let expiry = self.round + BUNDLE_LIFETIME / 2;
            let bundle = Bundle::sign(&roster.network, &roster.authority, self.nonce, expiry, &self.payload);
            let request =
                |key| if key == leader { Request::Submit(bundle.clone()) } else { Request::Await(bundle.id()) };
            requests.extend(members.keys().map(|key| (key, request(key))));
            self.flights.insert(bundle.id(), Flight { bundle, sent: now, tally: WriteTally::default() });
        }
        requests
    }

    /// Returns the latency of the bundle that `reply` proves to be executed, if it does.
    pub fn on_reply(&mut self, roster: &Roster, now: Duration, from: PublicKey, reply: Reply) -> Option<Duration> {
        let Reply::Executed { ticket, round, outcome, leader, .. } = reply else { return None };
        self.flights.get_mut(&ticket)?.tally.add(&roster.clusters[self.cluster], from, round, outcome)?;
        (self.round, self.leader, self.heard) = (self.round.max(round), Some(leader), now);
        self.flights.remove(&ticket).map(|flight| now - flight.sent)
    }
}
