//! What a node asks its host to do, and what it tells about itself.

use std::time::Duration;

use crate::wire::{Message, Reply};
use crate::{ClusterId, Digest, Epoch, Invalid, Membership, PublicKey, Round, Schedule, View};

/// One client connection. Several may share a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Link(pub u64);

/// The other end of a client connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Caller {
    /// The connection.
    pub link: Link,
    /// The key that it authenticated with.
    pub key: PublicKey,
}

/// A replica or a client.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Peer {
    /// A replica.
    Replica(PublicKey),
    /// A client.
    Client(Caller),
}

impl Peer {
    /// The key that it authenticated with.
    pub fn key(self) -> PublicKey {
        match self {
            Self::Replica(key) | Self::Client(Caller { key, .. }) => key,
        }
    }
}

/// An effect. All that it depends on is on disk already. Any message may be lost.
#[derive(Clone, Debug)]
pub enum Output {
    /// Send this to each of these replicas: over a link that exists, else by dialling
    /// [`Node::address_of`](crate::Node::address_of).
    Send(Vec<PublicKey>, Message),
    /// Send this to a client.
    Reply(Link, Reply),
    /// Close the link: its other end sent something that no correct one would.
    Reject(Peer, Invalid),
    /// For logs and metrics.
    Event(Event),
}

/// Why the leader changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum LeaderChange {
    /// The cluster's own members timed out.
    LocalTimeout,
    /// Another cluster complained.
    RemoteComplaint,
    /// The leader left.
    Reconfiguration,
    /// The leader took more than twice as long as a correct one needs.
    SlowLeader,
}

/// Something that happened.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// This replica's cluster has a new view or a new leader.
    LeaderChanged {
        /// The epoch.
        epoch: Epoch,
        /// The view.
        view: View,
        /// Its leader.
        leader: PublicKey,
        /// Why.
        reason: LeaderChange,
        /// Whether BRD was under way.
        during_brd: bool,
    },
    /// Stage 1 is done: this replica's cluster certified a batch.
    Ordered {
        /// The round.
        round: Round,
        /// The operations in the batch.
        operations: usize,
        /// The bytes in the batch.
        bytes: usize,
        /// The time since this replica first voted in the round, if it did.
        took: Option<Duration>,
    },
    /// Stage 2 is done, and stage 3 follows in this same call.
    Gathered {
        /// The round.
        round: Round,
        /// The time since this replica's own cluster certified it.
        waited: Duration,
    },
    /// Stage 3 is done.
    Executed {
        /// The round.
        round: Round,
        /// The state digest after it.
        digest: Digest,
        /// The operations that took effect, from all clusters.
        operations: usize,
    },
    /// A cluster's members changed.
    Reconfigured {
        /// The new membership.
        membership: Membership,
        /// How many joined.
        joined: usize,
        /// How many left.
        left: usize,
        /// The time since this replica collected the first of the requests, if it did.
        took: Option<Duration>,
    },
    /// This replica's cluster complained about that one.
    ComplaintSent(ClusterId),
    /// That cluster complained about this replica's.
    ComplaintReceived(ClusterId),
    /// The state was replaced by a snapshot of this round.
    SnapshotInstalled(Round),
    /// Nobody needs this replica any more. The host destroys its key.
    Released,
    /// After this round, the state's digest differed from a quorum's. The replica has stopped voting and answering
    /// until a snapshot replaces the state.
    Diverged(Round),
}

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
    /// Whether its beacons arrive.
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
    /// The clusters whose batch for the next round is due and missing.
    pub waiting_for: Vec<ClusterId>,
    /// For how long that round has been due.
    pub waited: Duration,
    /// Whether it is within about a window of those it follows. This never depends on another region once it is a member.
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
    /// The round of its last [`Event::Diverged`], until a snapshot has replaced the state.
    pub diverged: Option<Round>,
}
