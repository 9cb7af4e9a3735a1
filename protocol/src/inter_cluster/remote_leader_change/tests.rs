//! One test for each rule of the remote leader change (Algorithm 2).
//!
//! The clusters differ in size, so that a threshold taken from the wrong side shows. `SMALL` has the members 1 to 4,
//! with a weak quorum of 2 and a quorum of 3. `LARGE` has the members 11 to 17, with 3 and 5.

mod accused;
mod accuser;

use std::time::Duration;

use super::{MAX_CHANGES, RemoteLeaderChange, vote_data};
use crate::node::Context;
use crate::ordering::Voter;
use crate::storage::ReplicaState;
use crate::sync::{PeerTracker, heartbeat};
use crate::testing::fixtures;
use crate::testing::replica::founder;
use crate::testing::signers::{Signers, membership, public};
use crate::types::error::Failure;
use crate::wire::{ComplaintCertificate, Heartbeat, Message};
use crate::{CertifiedBatch, ClusterId, Epoch, Genesis, Invalid, Output, PublicKey, Round, View};

const SMALL: ClusterId = ClusterId(1);
const LARGE: ClusterId = ClusterId(2);
const FIRST: Round = Round(1);
const LEADER_TIMEOUT: Duration = Duration::from_secs(1);
const REMOTE_TIMEOUT: Duration = Duration::from_secs(2);
const INSTANT: Duration = Duration::from_millis(1);

type Sent = Vec<(Vec<PublicKey>, Message)>;

fn to(seeds: &[u8], message: Message) -> (Vec<PublicKey>, Message) {
    (seeds.iter().copied().map(public).collect(), message)
}

fn genesis() -> Genesis {
    Genesis { window: 2, clusters: vec![membership(SMALL, 1..=4), membership(LARGE, 11..=17)], ..fixtures::genesis() }
}

fn signers(cluster: ClusterId) -> Signers {
    let genesis = genesis();
    Signers {
        network: genesis.network(),
        members: genesis.clusters.into_iter().find(|it| it.cluster == cluster).unwrap(),
    }
}

fn batch(cluster: ClusterId, round: u64) -> CertifiedBatch {
    signers(cluster).certified(Round(round), None)
}

/// The complaint of the first `count` members of `accuser`.
fn complaint(accuser: &Signers, count: usize, round: Round, accused: ClusterId) -> ComplaintCertificate {
    let votes = accuser.certificate(count, vote_data(&accuser.members, round, accused));
    ComplaintCertificate { votes, changes: Vec::new() }
}

fn against_small(round: u64) -> ComplaintCertificate {
    complaint(&signers(LARGE), 5, Round(round), SMALL)
}

/// The `LComplaint` of the member `seed` of `SMALL` about the first round of `LARGE`.
fn local_complaint(seed: u8) -> Message {
    let small = signers(SMALL);
    Message::LocalComplaint(LARGE, small.vote(seed, vote_data(&small.members, FIRST, LARGE)))
}

struct Replica {
    cx: Context,
    state: ReplicaState,
    voter: Voter,
    peers: PeerTracker,
    complaints: RemoteLeaderChange,
}

impl Replica {
    /// The member `seed` in `view`, which has just taken `batches`.
    fn new(seed: u8, view: u64, batches: &[CertifiedBatch]) -> Self {
        let (mut cx, state, voter) = founder(&genesis(), seed, View(view));
        (cx.config.leader_timeout, cx.config.remote_timeout) = (LEADER_TIMEOUT, REMOTE_TIMEOUT);
        let mut replica = Self { cx, state, voter, peers: Default::default(), complaints: Default::default() };
        batches.iter().for_each(|certified| replica.accept(certified));
        assert_eq!(replica.wait(Duration::ZERO), []);
        replica
    }

    /// A member of `SMALL` that holds its own first batch, and lacks that of `LARGE`.
    fn waiting(seed: u8) -> Self {
        Self::new(seed, 0, &[batch(SMALL, 1)])
    }

    /// Member 1, a leader timeout after its current view certified the first round.
    fn overdue() -> Self {
        let mut replica = Self::waiting(1);
        replica.wait(LEADER_TIMEOUT);
        replica
    }

    fn accept(&mut self, certified: &CertifiedBatch) {
        let verified = certified.clone().verify(&self.cx.network, &signers(certified.batch.cluster).members).unwrap();
        self.state.accept(&self.cx, verified).unwrap();
        if certified.batch.cluster == self.state.cluster() {
            self.complaints.receiver.on_certified(&self.cx, &certified.seal);
        }
    }

    /// Lets `time` pass, and returns all that was sent since the last call.
    fn wait(&mut self, time: Duration) -> Sent {
        self.cx.now = self.cx.now + time;
        self.complaints.sender.advance(&mut self.cx, &self.state, &self.voter).unwrap();
        let sent = |output| if let Output::Send(to, message) = output { Some((to, message)) } else { None };
        self.cx.outputs.drain(..).filter_map(sent).collect()
    }

    fn deliver(&mut self, from: u8, message: Message) -> Result<Sent, Invalid> {
        let Self { cx, state, voter, peers, complaints: RemoteLeaderChange { sender, receiver } } = self;
        let from = public(from);
        let result = match message {
            Message::LocalComplaint(accused, vote) => sender.on_local_complaint(cx, state, from, accused, vote),
            Message::RemoteComplaint(it) => receiver.on_complaint(cx, state, (voter, peers), Some(from), it),
            Message::Complaint(it) => receiver.on_complaint(cx, state, (voter, peers), None, it),
            other => panic!("{other:?} is no part of Algorithm 2"),
        };
        match result {
            Ok(()) => Ok(self.wait(Duration::ZERO)),
            Err(Failure::Sender(invalid)) => Err(invalid),
            Err(Failure::Disk(error)) => panic!("{error}"),
        }
    }

    fn local_complaints(&mut self, from: &[u8]) -> Sent {
        from.iter().flat_map(|seed| self.deliver(*seed, local_complaint(*seed)).unwrap()).collect()
    }

    fn relayed(&mut self, complaint: ComplaintCertificate) -> Result<Sent, Invalid> {
        self.deliver(2, Message::Complaint(complaint))
    }

    fn view_and_wish(&self) -> (u64, u64) {
        let (view, wish) = self.voter.view_and_wish(Epoch(0));
        (view.0, wish.0)
    }
}
