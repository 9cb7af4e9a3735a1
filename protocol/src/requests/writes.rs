//! Who wants to hear the outcome of which bundle.

use std::collections::{BTreeMap, BTreeSet};

use crate::{BundleId, Caller, ConnectionId, PublicKey, Round};

const BUNDLES_PER_LINK: usize = 1024;

#[derive(Default)]
pub(crate) struct Writes {
    /// With the key of each link.
    waiting: BTreeMap<(BundleId, ConnectionId), PublicKey>,
    by_link: BTreeMap<ConnectionId, BTreeSet<BundleId>>,
}

impl Writes {
    /// A full link forgets the bundle id that expires first, and a client that still wants that one asks again.
    /// Refusing the new one would shut the link for good: a bundle that its client gave up on expires only as
    /// rounds pass, and without writes none do.
    pub fn wait(&mut self, Caller { link, key }: Caller, id: BundleId) {
        let ids = self.by_link.entry(link).or_default();
        if self.waiting.insert((id, link), key).is_none()
            && ids.len() >= BUNDLES_PER_LINK
            && let Some(oldest) = ids.pop_first()
        {
            self.waiting.remove(&(oldest, link));
        }
        ids.insert(id);
    }

    /// Takes out those who wait for `id`.
    pub fn take(&mut self, id: BundleId) -> Vec<Caller> {
        let waiting = self.waiting.extract_if((id, ConnectionId(0))..=(id, ConnectionId(u64::MAX)), |_, _| true);
        let callers: Vec<Caller> = waiting.map(|((_, link), key)| Caller { link, key }).collect();
        for caller in &callers {
            self.by_link.get_mut(&caller.link).map(|ids| ids.remove(&id));
        }
        callers
    }

    /// The first bundle id that can no longer execute after `round`.
    pub fn expired(&self, round: Round) -> Option<BundleId> {
        self.waiting.keys().next().map(|(id, _)| *id).filter(|id| id.expiry <= round)
    }

    pub fn hang_up(&mut self, link: ConnectionId) {
        for id in self.by_link.remove(&link).unwrap_or_default() {
            self.waiting.remove(&(id, link));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Digest;

    #[test]
    fn abandoned_tickets_make_way_for_new_ones_on_their_own_link() {
        let id = |number: usize| BundleId { expiry: Round(number as u64), id: Digest::default() };
        let caller = |link| Caller { link: ConnectionId(link), key: PublicKey::default() };
        let mut writes = Writes::default();
        writes.wait(caller(2), id(0));
        (0..=BUNDLES_PER_LINK).for_each(|number| writes.wait(caller(1), id(number)));
        assert_eq!(writes.waiting.len(), 1 + BUNDLES_PER_LINK);
        assert_eq!(writes.take(id(BUNDLES_PER_LINK)), [caller(1)]);
        assert_eq!(writes.take(id(0)), [caller(2)]);
        writes.hang_up(ConnectionId(1));
        assert_eq!(writes.expired(Round(u64::MAX)), None);
    }
}
