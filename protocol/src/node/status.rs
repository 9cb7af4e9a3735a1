//! What a node tells about itself.

use std::time::Duration;

use super::Node;
use crate::eras::EraStatus;
use crate::{ClusterId, Digest, Fork, Membership, PublicKey, Round, Schedule, Time, View};

/// A replica's place in its cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// It follows without voting.
    Learner,
    /// It votes.
    Member,
    /// It has left, or its cluster was removed, and it still serves what others may need.
    Leaving,
    /// It is no longer needed.
    Left,
}

/// What a replica has heard from another member of its cluster.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PeerStatus {
    /// The member.
    pub key: PublicKey,
    /// The last round that it claims to have executed.
    pub executed: Option<Round>,
    /// Whether its heartbeats arrive.
    pub alive: bool,
    /// Whether it claims another state digest than ours for a round that we both executed.
    pub diverged: bool,
}

/// One replica's own account of itself.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Status {
    /// Its place.
    pub role: Role,
    /// The newest membership of its cluster.
    pub membership: Membership,
    /// Its view.
    pub view: View,
    /// The leader of that view.
    pub leader: PublicKey,
    /// Its last executed round, or `None` while it has no state.
    pub executed: Option<Round>,
    /// The state digest at that round.
    pub digest: Digest,
    /// The clusters of the next round to execute, as of the last executed one.
    pub clusters: Vec<Membership>,
    /// The clusters whose batch or acknowledgement for the next round is due and missing.
    pub waiting_for: Vec<ClusterId>,
    /// For how long that round has been due.
    pub waited: Duration,
    /// Whether it is within about a window of those it follows. This never depends on another region once it is a
    /// member.
    pub caught_up: bool,
    /// How many rounds it is behind what `f + 1` of them have executed.
    pub lag: u64,
    /// The other members.
    pub peers: Vec<PeerStatus>,
    /// While it fetches a snapshot: the chunks installed, and their total.
    pub transfer: Option<(usize, usize)>,
    /// The bytes of bundles that wait to be ordered.
    pub queued_bytes: usize,
    /// The bytes of batches and messages that wait in memory for their turn.
    pub buffered_bytes: usize,
    /// Which version runs which rounds, while it has a state.
    pub schedule: Option<Schedule>,
    /// The round of its last [`Event::Diverged`](crate::Event::Diverged), until a snapshot has replaced the state.
    pub diverged: Option<Round>,
    /// How many clusters the authority wants the network to survive.
    pub survive: u8,
    /// The newest era that it knows, once eras are scheduled.
    pub era: Option<EraStatus>,
    /// The proofs that it holds against clusters of the network.
    pub forks: Vec<Fork>,
}

impl Node {
    /// The replica's own account of itself, as of the last flush.
    pub fn status(&self, now: Time) -> Status {
        let Self { cx, state, ordering, sync, .. } = self;
        let membership = state.newest().clone();
        let next = state.executed().unwrap_or_default().next();
        let entries = state.executor().into_iter().flat_map(|executor| executor.directory().seats_in(next));
        let missing = state.batches().awaited().into_iter().filter(|_| self.waiting_since.is_some());
        let others = membership.keys().filter(|key| *key != cx.me);
        Status {
            role: self.reconfiguration.role(cx, state),
            view: ordering.voter.view_and_wish(membership.epoch).0,
            leader: ordering.voter.leader(&membership),
            executed: state.executed(),
            digest: state.executor().map(|executor| executor.digest()).unwrap_or_default(),
            clusters: entries.map(|entry| entry.membership.clone()).collect(),
            waiting_for: missing.collect(),
            waited: self.waiting_since.map_or(Duration::ZERO, |since| now.since(since)),
            caught_up: sync.is_caught_up(cx, state),
            lag: sync.lag(cx, state).unwrap_or_default(),
            peers: others.map(|key| sync.peers.peer_status(cx, key)).collect(),
            transfer: sync.transfer.progress(),
            queued_bytes: ordering.mempool.bytes(),
            buffered_bytes: state.batches().bytes() + ordering.voter.buffered_bytes(),
            schedule: self.schedule(),
            diverged: sync.diverged(),
            survive: state.executor().map_or(0, |executor| executor.survival().asked),
            era: self.eras.status(cx, state),
            forks: state.forks().cloned().collect(),
            membership,
        }
    }
}
