//! The clusters of the network, as of an executed round.

use borsh::{BorshDeserialize, BorshSerialize};

use crate::{ClusterId, Digest, Membership, PublicKey, Round};

/// One cluster's place in the network.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct ClusterEntry {
    /// Its members for the next round.
    pub membership: Membership,
    /// The first round that needs its batch. It is the highest number while the cluster waits for an era to seat it.
    pub first: Round,
    /// The last such round, once its removal is executed. The seat goes one window later, when no cluster can need
    /// its replicas any more.
    pub last: Option<Round>,
}

impl ClusterEntry {
    /// Whether `round` needs this cluster's batch.
    pub fn takes_part_in(&self, round: Round) -> bool {
        self.first <= round && self.last.is_none_or(|last| round <= last)
    }
}

/// Whether a backup may be loaded, or is being loaded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub enum RestoreState {
    /// No client has written yet.
    Pristine,
    /// The backup with this digest is being loaded.
    Restoring(Digest),
    /// The network holds data.
    Serving,
}

/// The clusters of the network.
#[derive(Clone, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
pub struct Directory {
    /// The clusters, in the order in which their batches execute.
    pub seats: Vec<ClusterEntry>,
    /// Rounds run up to this one even if they are empty, so that a change of members or clusters completes.
    pub busy_until: Round,
    /// Whether clients are served.
    pub service: RestoreState,
}

impl Directory {
    /// The seat of `cluster`.
    pub fn seat(&self, cluster: ClusterId) -> Option<&ClusterEntry> {
        self.seats.iter().find(|seat| seat.membership.cluster == cluster)
    }

    /// The cluster that `key` is a member of.
    pub(crate) fn membership_of(&self, key: PublicKey) -> Option<&Membership> {
        self.seats.iter().map(|entry| &entry.membership).find(|members| members.contains(key))
    }

    /// The seats whose batches make up `round`, in order.
    pub fn seats_in(&self, round: Round) -> impl Iterator<Item = &ClusterEntry> {
        self.seats.iter().filter(move |seat| seat.takes_part_in(round))
    }
}
