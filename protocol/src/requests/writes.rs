//! Who wants to hear the outcome of which bundle.

use std::collections::{BTreeMap, BTreeSet};

use crate::{BundleId, ConnectionId, Round};

const BUNDLES_PER_LINK: usize = 1024;

#[derive(Default)]
pub(crate) struct Writes {
    waiting: BTreeSet<(BundleId, ConnectionId)>,
    by_link: BTreeMap<ConnectionId, BTreeSet<BundleId>>,
}

impl Writes {
    /// A full link forgets the bundle id that expires first, and a client that still wants that one asks again.
    /// Refusing the new one would shut the link for good: a bundle that its client gave up on expires only as
    /// rounds pass, and without writes none do.
    pub fn wait(&mut self, link: ConnectionId, id: BundleId) {
        let ids = self.by_link.entry(link).or_default();
        if self.waiting.insert((id, link))
            && ids.len() >= BUNDLES_PER_LINK
            && let Some(oldest) = ids.pop_first()
        {
            self.waiting.remove(&(oldest, link));
        }
        ids.insert(id);
    }

    /// Takes out those who wait for `ticket`.
    pub fn take(&mut self, id: BundleId) -> Vec<ConnectionId> {
        let range = (id, ConnectionId(0))..=(id, ConnectionId(u64::MAX));
        let links: Vec<ConnectionId> = self.waiting.extract_if(range, |_| true).map(|(_, link)| link).collect();
        for link in &links {
            self.by_link.get_mut(link).map(|ids| ids.remove(&id));
        }
        links
    }

    /// The first bundle id that can no longer execute after `round`.
    pub fn expired(&self, round: Round) -> Option<BundleId> {
        self.waiting.first().map(|(id, _)| *id).filter(|id| id.expiry <= round)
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
        let mut writes = Writes::default();
        writes.wait(ConnectionId(2), id(0));
        (0..=BUNDLES_PER_LINK).for_each(|number| writes.wait(ConnectionId(1), id(number)));
        assert_eq!(writes.waiting.len(), 1 + BUNDLES_PER_LINK);
        assert_eq!(writes.take(id(BUNDLES_PER_LINK)), [ConnectionId(1)]);
        assert_eq!(writes.take(id(0)), [ConnectionId(2)]);
        writes.hang_up(ConnectionId(1));
        assert_eq!(writes.expired(Round(u64::MAX)), None);
    }
}
