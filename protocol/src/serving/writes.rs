//! Who wants to hear the outcome of which bundle.

use std::collections::{BTreeMap, BTreeSet};

use crate::{Link, Round, Ticket};

const TICKETS_PER_LINK: usize = 1024;

#[derive(Default)]
pub(crate) struct Writes {
    waiting: BTreeSet<(Ticket, Link)>,
    by_link: BTreeMap<Link, BTreeSet<Ticket>>,
}

impl Writes {
    /// A full link forgets the ticket that expires first, and a client that still wants that one asks again.
    /// Refusing the new one would shut the link for good: a bundle that its client gave up on expires only as
    /// rounds pass, and without writes none do.
    pub fn wait(&mut self, link: Link, ticket: Ticket) {
        let tickets = self.by_link.entry(link).or_default();
        if self.waiting.insert((ticket, link))
            && tickets.len() >= TICKETS_PER_LINK
            && let Some(oldest) = tickets.pop_first()
        {
            self.waiting.remove(&(oldest, link));
        }
        tickets.insert(ticket);
    }

    /// Takes out those who wait for `ticket`.
    pub fn take(&mut self, ticket: Ticket) -> Vec<Link> {
        let range = (ticket, Link(0))..=(ticket, Link(u64::MAX));
        let links: Vec<Link> = self.waiting.extract_if(range, |_| true).map(|(_, link)| link).collect();
        for link in &links {
            self.by_link.get_mut(link).map(|tickets| tickets.remove(&ticket));
        }
        links
    }

    /// The first ticket that can no longer execute after `round`.
    pub fn expired(&self, round: Round) -> Option<Ticket> {
        self.waiting.first().map(|(ticket, _)| *ticket).filter(|ticket| ticket.expiry <= round)
    }

    pub fn hang_up(&mut self, link: Link) {
        for ticket in self.by_link.remove(&link).unwrap_or_default() {
            self.waiting.remove(&(ticket, link));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Digest;

    #[test]
    fn abandoned_tickets_make_way_for_new_ones_on_their_own_link() {
        let ticket = |number: usize| Ticket { expiry: Round(number as u64), id: Digest::default() };
        let mut writes = Writes::default();
        writes.wait(Link(2), ticket(0));
        (0..=TICKETS_PER_LINK).for_each(|number| writes.wait(Link(1), ticket(number)));
        assert_eq!(writes.waiting.len(), 1 + TICKETS_PER_LINK);
        assert_eq!(writes.take(ticket(TICKETS_PER_LINK)), [Link(1)]);
        assert_eq!(writes.take(ticket(0)), [Link(2)]);
        writes.hang_up(Link(1));
        assert_eq!(writes.expired(Round(u64::MAX)), None);
    }
}
