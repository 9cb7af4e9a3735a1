//! Who wants to hear the outcome of which bundle.

use std::collections::{BTreeMap, BTreeSet};

use crate::wire::Refusal;
use crate::{Link, Round, Ticket};

const TICKETS_PER_LINK: usize = 1024;

#[derive(Default)]
pub(crate) struct Writes {
    waiting: BTreeSet<(Ticket, Link)>,
    counts: BTreeMap<Link, usize>,
}

impl Writes {
    pub fn wait(&mut self, link: Link, ticket: Ticket) -> Result<(), Refusal> {
        let count = self.counts.entry(link).or_default();
        if *count >= TICKETS_PER_LINK && !self.waiting.contains(&(ticket, link)) {
            return Err(Refusal::Busy);
        }
        *count += usize::from(self.waiting.insert((ticket, link)));
        Ok(())
    }

    /// Takes out those who wait for `ticket`.
    pub fn take(&mut self, ticket: Ticket) -> Vec<Link> {
        let range = (ticket, Link(0))..=(ticket, Link(u64::MAX));
        let links: Vec<Link> = self.waiting.extract_if(range, |_| true).map(|(_, link)| link).collect();
        for link in &links {
            self.counts.entry(*link).and_modify(|count| *count -= 1);
        }
        links
    }

    /// The first ticket that can no longer execute after `round`.
    pub fn expired(&self, round: Round) -> Option<Ticket> {
        self.waiting.first().map(|(ticket, _)| *ticket).filter(|ticket| ticket.expiry <= round)
    }

    pub fn hang_up(&mut self, link: Link) {
        if self.counts.remove(&link).is_some_and(|count| count > 0) {
            self.waiting.retain(|(_, waiting)| *waiting != link);
        }
    }
}
