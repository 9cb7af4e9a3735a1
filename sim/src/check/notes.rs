//! What the notes of all clusters say, held against the endings.
//!
//! A block counts once it is certified, whether or not it arrives: some replica could have executed by virtue of it.

use std::collections::{BTreeMap, BTreeSet};

use hamava_protocol::eras::{Ending, Era, Standing};
use hamava_protocol::wire::Message;
use hamava_protocol::{ClusterId, Round};

use super::{Violation, ensure};
use crate::registry::Registry;

#[derive(Default)]
pub(crate) struct Notes {
    seen: BTreeSet<(ClusterId, Round)>,
    newest: BTreeMap<ClusterId, (Round, Standing)>,
    /// The ending that opened each era.
    entries: BTreeMap<Era, Ending>,
    /// For an era, a seat and an active cluster: the last of that cluster's rounds which the seat has noted.
    held: BTreeMap<(Era, ClusterId, ClusterId), Round>,
}

impl Notes {
    pub fn standing(&self, cluster: ClusterId) -> Option<&Standing> {
        self.newest.get(&cluster).map(|(_, standing)| standing)
    }

    /// Takes note of a message that a correct replica sent.
    pub fn observe(&mut self, registry: &Registry, message: &Message) -> Result<(), Violation> {
        let (Message::Inter(certified) | Message::Local(certified)) = message else { return Ok(()) };
        let (cluster, height) = (certified.batch.cluster, certified.batch.round);
        let Some(note) = self.seen.insert((cluster, height)).then(|| certified.batch.note()).flatten() else {
            return Ok(());
        };
        let (standing, era) = (&note.standing, note.standing.roster().era);
        let first = self.entries.entry(era).or_insert_with(|| standing.entry.clone());
        ensure!(*first == standing.entry, Agreement, "an era begins with {first:?} and with {:?}", standing.entry);
        for (of, round) in &standing.held {
            let held = self.held.entry((era, cluster, *of)).or_default();
            *held = (*held).max(*round);
        }
        if self.newest.get(&cluster).is_none_or(|(newest, _)| *newest < height) {
            self.newest.insert(cluster, (height, note.standing));
        }
        [era.back(1), era].into_iter().try_for_each(|era| self.check_ending(registry, era))
    }

    /// No ending drops a batch that `s + 1` seats hold, or gives the next era a round that all active ones covered.
    fn check_ending(&self, registry: &Registry, era: Era) -> Result<(), Violation> {
        let Some((entry, ending)) = self.entries.get(&era).zip(self.entries.get(&era.next())) else { return Ok(()) };
        let roster = &entry.next;
        let held = |by: ClusterId, of: ClusterId| self.held.get(&(era, by, of)).copied().unwrap_or_default();
        for (of, cut) in ending.cuts.iter().filter(|(of, cut)| held(**of, **of) > **cut) {
            let holders = roster.seats.iter().filter(|by| held(**by, *of) > *cut).count();
            let name = &registry.newest(*of).name;
            ensure!(holders <= roster.survive.into(), Durability, "{ending:?} drops a committed batch of {name}");
        }
        let covered = roster.active.iter().map(|cluster| held(*cluster, *cluster)).min().unwrap_or_default();
        ensure!(covered < ending.next.start, Agreement, "all have covered round {covered} before {ending:?}");
        Ok(())
    }
}
