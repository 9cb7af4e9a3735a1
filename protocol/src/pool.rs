//! Verified bundles that wait to be ordered.
//!
//! Each source has a lane with its own bound, and a batch takes from the lanes in turn, so a greedy client or
//! member delays only itself.

use std::collections::{BTreeMap, VecDeque};

use crate::limits::{MAX_BATCH_BYTES, MAX_BUNDLE_BYTES};
use crate::wire::Refusal;
use crate::{Batch, Bundle, Config, PublicKey, Round, Ticket};

/// What one member may have forwarded. It is outside the clients' total, so clients cannot crowd it out.
const MEMBER_BYTES: usize = 2 * MAX_BUNDLE_BYTES;

/// Who gave us a bundle. The order is that of service.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Source {
    /// A member whose timer runs for it. This lane holds one bundle.
    Overdue(PublicKey),
    Member(PublicKey),
    Client(PublicKey),
}

#[derive(Default)]
struct Lane {
    /// By arrival.
    tickets: BTreeMap<u64, Ticket>,
    bytes: usize,
}

struct Entry {
    bundle: Bundle,
    source: Source,
    arrival: u64,
}

#[derive(Default)]
pub(crate) struct Pool {
    entries: BTreeMap<Ticket, Entry>,
    lanes: BTreeMap<Source, Lane>,
    bytes: usize,
    arrivals: u64,
    /// Bundles in our certified batches that have not executed yet. A retry of one needs no second place.
    ordered: BTreeMap<Ticket, Round>,
}

impl Pool {
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Whether a bundle with these contents was verified on its way in.
    pub fn vouches_for(&self, bundle: &Bundle) -> bool {
        self.entries.contains_key(&bundle.ticket())
    }

    pub fn is_ordered(&self, ticket: Ticket) -> bool {
        self.ordered.contains_key(&ticket)
    }

    /// Adds a verified bundle. One that is here already keeps its place, unless it is now overdue.
    pub fn insert(&mut self, config: &Config, source: Source, bundle: Bundle) -> Result<(), Refusal> {
        let (ticket, size) = (bundle.ticket(), bundle.size());
        let held = self.entries.get(&ticket).map(|entry| entry.source);
        if held.is_some_and(|held| matches!(held, Source::Overdue(_)) || !matches!(source, Source::Overdue(_))) {
            return Ok(());
        }
        let queued = self.lanes.get(&source).map_or(0, |lane| lane.bytes);
        let fits = match source {
            Source::Overdue(_) => queued == 0,
            Source::Member(_) => queued + size <= MEMBER_BYTES,
            Source::Client(_) => {
                queued + size <= config.queue_bytes_per_client && self.bytes + size <= config.queue_bytes
            }
        };
        if !fits {
            return Err(Refusal::Busy);
        }
        // The copy that is here had its signature checked. The new one may only have the same contents.
        let (bundle, arrival) = self.remove(ticket).map_or((bundle, self.arrivals), |old| (old.bundle, old.arrival));
        self.arrivals += 1;
        let lane = self.lanes.entry(source).or_default();
        lane.tickets.insert(arrival, ticket);
        lane.bytes += size;
        self.bytes += size;
        self.entries.insert(ticket, Entry { bundle, source, arrival });
        Ok(())
    }

    fn remove(&mut self, ticket: Ticket) -> Option<Entry> {
        let entry = self.entries.remove(&ticket)?;
        self.bytes -= entry.bundle.size();
        let lane = self.lanes.get_mut(&entry.source)?;
        lane.bytes -= entry.bundle.size();
        lane.tickets.remove(&entry.arrival);
        if lane.tickets.is_empty() {
            self.lanes.remove(&entry.source);
        }
        Some(entry)
    }

    pub fn discard(&mut self, ticket: Ticket) {
        self.remove(ticket);
    }

    /// The bundle that has waited longest.
    pub fn oldest(&self) -> Option<&Bundle> {
        let (_, ticket) = self.lanes.values().filter_map(|lane| lane.tickets.first_key_value()).min()?;
        self.entries.get(ticket).map(|entry| &entry.bundle)
    }

    /// The bundles for the next batch, and whether more wait. They stay here until the batch is certified.
    pub fn peek(&self, max_operations: usize) -> (Vec<Bundle>, bool) {
        // Lanes start in the order of their oldest bundles, so that small batches starve none.
        let mut lanes: Vec<(&Source, &Lane)> = self.lanes.iter().collect();
        lanes.sort_by_key(|(source, lane)| (!matches!(source, Source::Overdue(_)), lane.tickets.keys().next()));
        let mut lanes: VecDeque<_> = lanes.into_iter().map(|(_, lane)| lane.tickets.values()).collect();
        let (mut bundles, mut bytes, mut operations) = (Vec::new(), 0, 0_usize);
        while let Some(mut lane) = lanes.pop_front() {
            let Some(Entry { bundle, .. }) = lane.next().and_then(|ticket| self.entries.get(ticket)) else {
                continue;
            };
            bytes += bundle.size();
            operations = operations.saturating_add(bundle.operations());
            if !bundles.is_empty() && (bytes > MAX_BATCH_BYTES || operations > max_operations) {
                return (bundles, true);
            }
            bundles.push(bundle.clone());
            lanes.push_back(lane);
        }
        (bundles, false)
    }

    /// Our cluster has certified `batch`.
    pub fn on_ordered(&mut self, batch: &Batch) {
        for ticket in batch.bundles.iter().map(Bundle::ticket) {
            self.remove(ticket);
            self.ordered.insert(ticket, batch.round);
        }
    }

    /// Drops what `round` executed, in whichever cluster's batch, and what has expired with it.
    pub fn on_executed(&mut self, round: Round, executed: impl Iterator<Item = Ticket>) {
        self.ordered.retain(|_, ordered| *ordered > round);
        let expired: Vec<Ticket> = self.entries.keys().copied().take_while(|ticket| ticket.expiry <= round).collect();
        executed.chain(expired).for_each(|ticket| self.discard(ticket));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Digest, Network, Payload, SecretKey};

    #[test]
    fn a_greedy_key_fills_only_its_own_lane_and_the_next_batch_has_room_for_another() {
        let [greedy, modest] = [1, 2].map(|seed| SecretKey::from_seed([seed; 32]));
        let network = Network { id: Digest::default(), authority: greedy.public() };
        let (mut pool, payload) = (Pool::default(), Payload::Operations(vec![vec![0; 1 << 20].into()]));
        let mut offer = |key: &SecretKey, nonce| {
            let bundle = Bundle::sign(&network, key, nonce, Round(1), &payload);
            pool.insert(&Config::default(), Source::Client(key.public()), bundle)
        };
        assert_eq!((0..100).position(|nonce| offer(&greedy, nonce) == Err(Refusal::Busy)), Some(15));
        assert_eq!(offer(&modest, 0), Ok(()));
        let signers: Vec<PublicKey> = pool.peek(usize::MAX).0.iter().map(Bundle::signer).collect();
        assert_eq!(signers, [greedy.public(), modest.public(), greedy.public()]);
    }
}
