//! What a node asks its host to do.

use std::time::Duration;

use crate::eras::Roster;
use crate::wire::{Message, Reply};
use crate::{ClusterId, Digest, Epoch, Fork, Invalid, Membership, PublicKey, Round, View};

/// One client connection. Several may share a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConnectionId(pub u64);

/// The other end of a client connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Caller {
    /// The connection.
    pub link: ConnectionId,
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
    Reply(ConnectionId, Reply),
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
    /// The leader's links closed while a round was due.
    LostLink,
    /// The leader was about to stop, and handed over.
    Resignation,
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
    /// This replica has learned of a later era than any before.
    EraBegan(Roster),
    /// This replica has proof that a cluster has certified two blocks at one height.
    ForkProven(Box<Fork>),
    /// This replica, as leader, has ended an attempt on the fast path.
    FastPathEnded {
        /// Whether all members voted in time. Otherwise the engine takes over.
        has_decided: bool,
    },
}
