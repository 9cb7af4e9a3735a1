//! How much the other end of a link may send and be sent, by the class of its key.

use std::sync::Arc;

use hamava_net::Kind;
use hamava_protocol::limits::MAX_FRAME_BYTES;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::transport::listener::within_file_limit;

/// What a queued frame is charged beside its bytes. An incoming frame may cost a signature check, so its charge also
/// bounds one key's share of an iteration of the event loop.
const INCOMING_CHARGE: usize = 4 << 10;
const OUTGOING_CHARGE: usize = 256;

/// What a key is known as. Each class has its own limits, so none can crowd out another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum PeerClass {
    /// A member of some cluster, on a replica link.
    Member,
    /// A client, a learner or the authority.
    Admitted,
    /// Anyone else. The metrics label this class `stranger`.
    Unknown,
}

impl PeerClass {
    /// The most links of this class, beside the limit on each replica key.
    pub fn links(self) -> usize {
        match self {
            Self::Member => usize::MAX,
            Self::Admitted => within_file_limit(512),
            Self::Unknown => within_file_limit(64),
        }
    }

    pub fn frame_bytes(self, kind: Kind) -> usize {
        match (self, kind) {
            (Self::Unknown, _) => 64 << 10,
            (_, Kind::Client) => 4 << 20,
            (_, Kind::Replica) => MAX_FRAME_BYTES,
        }
    }
}

/// Room in a queue, given back when this is dropped.
pub(crate) struct Permit {
    _own: OwnedSemaphorePermit,
    _shared: Option<OwnedSemaphorePermit>,
}

/// The bytes that one key may have queued, perhaps as part of a total for many keys.
pub(super) struct Budget {
    bytes: usize,
    charge: usize,
    own: Arc<Semaphore>,
    shared: Option<Arc<Semaphore>>,
}

impl Budget {
    fn new(bytes: usize, charge: usize, shared: Option<Arc<Semaphore>>) -> Self {
        Self { bytes, charge, own: Arc::new(Semaphore::new(bytes)), shared }
    }

    /// A frame larger than the budget passes alone.
    fn cost(&self, size: usize) -> u32 {
        size.saturating_add(self.charge).min(self.bytes) as u32
    }

    /// Waits for room, first come first served.
    pub async fn take(&self, size: usize) -> Option<Permit> {
        let own = self.own.clone().acquire_many_owned(self.cost(size)).await.ok()?;
        let shared = match self.shared.clone() {
            Some(shared) => Some(shared.acquire_many_owned(self.cost(size)).await.ok()?),
            None => None,
        };
        Some(Permit { _own: own, _shared: shared })
    }

    pub fn try_take(&self, size: usize) -> Option<Permit> {
        let take = |room: &Arc<Semaphore>| room.clone().try_acquire_many_owned(self.cost(size));
        Some(Permit { _own: take(&self.own).ok()?, _shared: self.shared.as_ref().map(take).transpose().ok()? })
    }
}

/// What all links of one key and class share.
pub(super) struct PeerLimits {
    pub class: PeerClass,
    pub incoming: Budget,
    pub outgoing: Budget,
}

/// Creates the limits of each key, and holds the totals that admitted keys share.
/// Members share no total, or faulty members could use it up.
pub(super) struct SharedLimits {
    admitted_incoming: Arc<Semaphore>,
    admitted_outgoing: Arc<Semaphore>,
}

impl SharedLimits {
    pub fn new() -> Self {
        Self {
            admitted_incoming: Arc::new(Semaphore::new(48 << 20)),
            admitted_outgoing: Arc::new(Semaphore::new(96 << 20)),
        }
    }

    pub fn grant(&self, class: PeerClass) -> Arc<PeerLimits> {
        let (incoming, outgoing) = match class {
            PeerClass::Member => (12 << 20, 24 << 20),
            PeerClass::Admitted => (8 << 20, 24 << 20),
            PeerClass::Unknown => (64 << 10, 256 << 10),
        };
        let shared = |total: &Arc<Semaphore>| (class == PeerClass::Admitted).then(|| total.clone());
        Arc::new(PeerLimits {
            class,
            incoming: Budget::new(incoming, INCOMING_CHARGE, shared(&self.admitted_incoming)),
            outgoing: Budget::new(outgoing, OUTGOING_CHARGE, shared(&self.admitted_outgoing)),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fill(limits: &PeerLimits) -> Vec<Permit> {
        std::iter::from_fn(|| limits.outgoing.try_take((1 << 20) - OUTGOING_CHARGE)).collect()
    }

    #[test]
    fn a_greedy_key_fills_only_its_own_share_and_clients_never_a_members() {
        let shared_limits = SharedLimits::new();
        let mut held: Vec<Vec<Permit>> = (0..5).map(|_| fill(&shared_limits.grant(PeerClass::Admitted))).collect();
        assert_eq!(held.iter().map(Vec::len).collect::<Vec<_>>(), [24, 24, 24, 24, 0]);
        assert_eq!(fill(&shared_limits.grant(PeerClass::Member)).len(), 24);
        held[0].truncate(20);
        assert_eq!(fill(&shared_limits.grant(PeerClass::Admitted)).len(), 4);
    }

    #[test]
    fn a_frame_over_the_budget_passes_alone() {
        let limits = SharedLimits::new().grant(PeerClass::Unknown);
        let large = limits.outgoing.try_take(1 << 20);
        assert!(large.is_some() && limits.outgoing.try_take(1).is_none());
    }
}
