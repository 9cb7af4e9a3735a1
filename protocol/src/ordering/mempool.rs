//! Verified bundles that wait to be ordered.
//!
//! Each source has a lane with its own bound, and a batch takes from the lanes in turn, so a greedy client or
//! member delays only itself.
//!
//! The censorship timer watches one client's bundle and one member's notice at a time. Signers take turns, so bundles
//! that a faulty leader signs cannot hide anyone else's, however many it sends.

use std::collections::{BTreeMap, VecDeque};

use crate::limits::{MAX_BATCH_BYTES, MAX_BUNDLE_BYTES};
use crate::wire::Refusal;
use crate::{Bundle, BundleId, Config, PublicKey, Round};

/// What one member may have forwarded. It is outside the clients' total, so clients cannot crowd it out.
pub(crate) const MEMBER_BYTES: usize = 2 * MAX_BUNDLE_BYTES;
/// How many notices one lane holds. Notices are all that a member can sign, so this bounds what it adds to a batch.
pub(crate) const NOTICES_PER_LANE: usize = 4;

/// Who gave us a bundle. The order is that of service.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Source {
    /// A member whose timer runs for it. This lane holds one notice and one other bundle.
    Overdue(PublicKey),
    Member(PublicKey),
    Client(PublicKey),
}

#[derive(Default)]
struct Lane {
    /// By arrival.
    ids: BTreeMap<u64, BundleId>,
    bytes: usize,
    notices: usize,
}

/// The bundles of one kind, in the order in which the censorship timer watches them.
#[derive(Default)]
struct Rotation {
    /// By signer, then by arrival.
    ids: BTreeMap<(PublicKey, u64), BundleId>,
    watched: Option<(PublicKey, u64)>,
}

impl Rotation {
    fn insert(&mut self, place: (PublicKey, u64), id: BundleId) {
        self.ids.insert(place, id);
        self.watched.get_or_insert(place);
    }

    fn remove(&mut self, place: (PublicKey, u64)) {
        self.ids.remove(&place);
        if self.watched == Some(place) {
            let of_next_signer = self.ids.range((place.0, u64::MAX)..).next();
            self.watched = of_next_signer.or(self.ids.first_key_value()).map(|(place, _)| *place);
        }
    }
}

struct Entry {
    bundle: Bundle,
    source: Source,
    arrival: u64,
}

#[derive(Default)]
pub(crate) struct Mempool {
    entries: BTreeMap<BundleId, Entry>,
    lanes: BTreeMap<Source, Lane>,
    /// Of clients' bundles, and of notices.
    rotations: [Rotation; 2],
    bytes: usize,
    arrivals: u64,
    /// Bundles in our certified batches that have not executed yet. A retry of one needs no second place.
    ordered: BTreeMap<BundleId, Round>,
}

impl Mempool {
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Whether a bundle with these contents was verified on its way in.
    pub fn vouches_for(&self, bundle: &Bundle) -> bool {
        self.holds(bundle.id())
    }

    /// Whether this very copy of a bundle was verified, so that others would accept the copy too.
    pub fn holds_identical(&self, bundle: &Bundle) -> bool {
        self.entries.get(&bundle.id()).is_some_and(|entry| entry.bundle.is_identical(bundle))
    }

    pub fn holds(&self, id: BundleId) -> bool {
        self.entries.contains_key(&id)
    }

    pub fn is_ordered(&self, id: BundleId) -> bool {
        self.ordered.contains_key(&id)
    }

    /// Adds a verified bundle. One that is here already keeps its place, unless it is now overdue.
    pub fn insert(&mut self, config: &Config, source: Source, bundle: Bundle) -> Result<(), Refusal> {
        let (id, size) = (bundle.id(), bundle.size());
        let held = self.entries.get(&id).map(|entry| entry.source);
        if held.is_some_and(|held| matches!(held, Source::Overdue(_)) || !matches!(source, Source::Overdue(_))) {
            return Ok(());
        }
        if !self.has_room(config, source, &bundle) {
            return Err(Refusal::Busy);
        }
        // The copy that is here had its signature checked. The new one may only have the same contents.
        let (bundle, arrival) = self.take(id).map_or((bundle, self.arrivals), |old| (old.bundle, old.arrival));
        self.arrivals += 1;
        let lane = self.lanes.entry(source).or_default();
        lane.ids.insert(arrival, id);
        lane.bytes += size;
        lane.notices += usize::from(bundle.is_notice());
        self.bytes += size;
        self.rotations[usize::from(bundle.is_notice())].insert((bundle.signer(), arrival), id);
        self.entries.insert(id, Entry { bundle, source, arrival });
        Ok(())
    }

    /// Whether the lane of `source` would take `bundle`.
    pub fn has_room(&self, config: &Config, source: Source, bundle: &Bundle) -> bool {
        let (count, bytes, notices) =
            self.lanes.get(&source).map_or((0, 0, 0), |lane| (lane.ids.len(), lane.bytes, lane.notices));
        let size = bundle.size();
        match source {
            Source::Overdue(_) if bundle.is_notice() => notices == 0,
            Source::Overdue(_) => count == notices,
            _ if bundle.is_notice() && notices >= NOTICES_PER_LANE && !planted!(WatchesOldestBundleOnly) => false,
            Source::Member(_) => bytes + size <= MEMBER_BYTES,
            Source::Client(_) => {
                bytes + size <= config.queue_bytes_per_client && self.bytes + size <= config.queue_bytes
            }
        }
    }

    /// Takes a bundle out of its lane. It keeps its place in its rotation.
    fn take(&mut self, id: BundleId) -> Option<Entry> {
        let entry = self.entries.remove(&id)?;
        self.bytes -= entry.bundle.size();
        let lane = self.lanes.get_mut(&entry.source)?;
        lane.bytes -= entry.bundle.size();
        lane.notices -= usize::from(entry.bundle.is_notice());
        lane.ids.remove(&entry.arrival);
        if lane.ids.is_empty() {
            self.lanes.remove(&entry.source);
        }
        Some(entry)
    }

    pub fn discard(&mut self, id: BundleId) {
        if let Some(Entry { bundle, arrival, .. }) = self.take(id) {
            self.rotations[usize::from(bundle.is_notice())].remove((bundle.signer(), arrival));
        }
    }

    pub fn discard_if(&mut self, is_stale: impl Fn(&Bundle) -> bool) {
        let stale: Vec<BundleId> =
            self.entries.iter().filter(|(_, it)| is_stale(&it.bundle)).map(|(id, _)| *id).collect();
        stale.into_iter().for_each(|id| self.discard(id));
    }

    /// The client's bundle and the notice that the censorship timer watches. Each stays until it leaves the mempool.
    pub fn watched(&self) -> [Option<&Bundle>; 2] {
        let bundle = |id: &BundleId| self.entries.get(id).map(|entry| &entry.bundle);
        if planted!(WatchesOldestBundleOnly) {
            let oldest = self.lanes.values().filter_map(|lane| lane.ids.first_key_value()).min();
            return [oldest.and_then(|(_, id)| bundle(id)), None];
        }
        self.rotations.each_ref().map(|rotation| rotation.ids.get(&rotation.watched?).and_then(bundle))
    }

    /// The bundles for the next batch, and whether more wait. They stay here until the batch is certified.
    pub fn peek(&self, max_operations: usize) -> (Vec<Bundle>, bool) {
        // Lanes start in the order of their oldest bundles, so that small batches starve none.
        let mut lanes: Vec<(&Source, &Lane)> = self.lanes.iter().collect();
        lanes.sort_by_key(|(source, lane)| (!matches!(source, Source::Overdue(_)), lane.ids.keys().next()));
        let mut lanes: VecDeque<_> = lanes.into_iter().map(|(_, lane)| lane.ids.values()).collect();
        let (mut bundles, mut bytes, mut operations) = (Vec::new(), 0, 0_usize);
        while let Some(mut lane) = lanes.pop_front() {
            let Some(Entry { bundle, .. }) = lane.next().and_then(|id| self.entries.get(id)) else {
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

    /// Our cluster has certified these bundles for `round`.
    pub fn on_ordered(&mut self, round: Round, bundles: &[Bundle]) {
        for id in bundles.iter().map(Bundle::id) {
            self.discard(id);
            self.ordered.insert(id, round);
        }
    }

    /// The batch that held this bundle will not execute.
    pub fn on_dropped(&mut self, id: BundleId) {
        self.ordered.remove(&id);
    }

    /// Drops what `round` executed, in whichever cluster's batch, and what has expired with it.
    pub fn on_executed(&mut self, round: Round, executed: impl Iterator<Item = BundleId>) {
        self.ordered.retain(|_, ordered| *ordered > round);
        let expired: Vec<BundleId> = self.entries.keys().copied().take_while(|id| id.expiry <= round).collect();
        executed.chain(expired).for_each(|id| self.discard(id));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Digest, NetworkId, Payload, SecretKey};

    #[test]
    fn a_greedy_key_fills_only_its_own_lane_and_the_next_batch_has_room_for_another() {
        let [greedy, modest] = [1, 2].map(|seed| SecretKey::from_seed([seed; 32]));
        let network = NetworkId { id: Digest::default(), authority: greedy.public() };
        let (mut mempool, payload) = (Mempool::default(), Payload::Operations(vec![vec![0; 1 << 20].into()]));
        let mut offer = |key: &SecretKey, nonce| {
            let bundle = Bundle::sign(&network, key, nonce, Round(1), &payload);
            mempool.insert(&Config::default(), Source::Client(key.public()), bundle)
        };
        assert_eq!((0..100).position(|nonce| offer(&greedy, nonce) == Err(Refusal::Busy)), Some(15));
        assert_eq!(offer(&modest, 0), Ok(()));
        let signers: Vec<PublicKey> = mempool.peek(usize::MAX).0.iter().map(Bundle::signer).collect();
        assert_eq!(signers, [greedy.public(), modest.public(), greedy.public()]);
    }

    fn signed(seed: u8, nonce: u128, payload: &Payload) -> Bundle {
        Bundle::sign(
            &crate::testing::fixtures::genesis().network(),
            &crate::testing::fixtures::key(seed),
            nonce,
            Round(1),
            payload,
        )
    }

    #[test]
    fn signers_take_turns_under_the_censorship_timer() {
        let mut mempool = Mempool::default();
        for (seed, nonce) in (0..100).map(|nonce| (1, nonce)).chain([(2, 0)]) {
            let bundle = signed(seed, nonce, &Payload::Operations(Vec::new()));
            mempool.insert(&Config::default(), Source::Member(PublicKey::default()), bundle).unwrap();
        }
        let mut order_watched = || {
            let watched = mempool.watched()[0].cloned().unwrap();
            mempool.discard(watched.id());
            watched.signer()
        };
        let [first, second] = [1, 2].map(|seed| crate::testing::fixtures::key(seed).public());
        assert_eq!([order_watched(), order_watched(), order_watched()], [first, second, first]);
    }

    #[test]
    fn a_member_adds_few_notices_and_they_are_watched_apart_from_clients() {
        let (mut mempool, config, member) = (Mempool::default(), Config::default(), PublicKey::default());
        let notice = |nonce| signed(1, nonce, &Payload::Notice(Default::default()));
        let mut taken =
            |source| (0..100).filter(|nonce| mempool.insert(&config, source, notice(*nonce)).is_ok()).count();
        assert_eq!([taken(Source::Member(member)), taken(Source::Overdue(member))], [NOTICES_PER_LANE, 1]);
        let write = signed(2, 0, &Payload::Operations(Vec::new()));
        assert_eq!(mempool.insert(&config, Source::Overdue(member), write.clone()), Ok(()));
        assert_eq!(mempool.watched(), [Some(&write), Some(&notice(0))]);
    }
}
