//! What clients were told, held against the journal: linearizability, exactly-once effects and durability.
//!
//! Every write has a revision, so no search for an order is needed. An operation is linearizable exactly if it takes
//! its place at or after the highest revision that any operation had returned when it began.

use super::{Violation, ensure};
use crate::registers::{Cell, LATEST};

#[derive(Clone, Copy, PartialEq)]
enum Told {
    Nothing,
    Applied(Cell),
    NoEffect,
}

struct Write {
    floor: u64,
    told: Told,
}

struct Read {
    floor: u64,
    register: u8,
    cell: Cell,
}

#[derive(Default)]
pub(crate) struct History {
    /// The highest revision that a write or a linearizable read has returned.
    floor: u64,
    writes: Vec<Write>,
    reads: Vec<Read>,
}

impl History {
    pub fn floor(&self) -> u64 {
        self.floor
    }

    /// Returns the id of the new write.
    pub fn begin_write(&mut self) -> u64 {
        self.writes.push(Write { floor: self.floor, told: Told::Nothing });
        self.writes.len() as u64 - 1
    }

    /// The write was proven to have had this effect, or none.
    pub fn end_write(&mut self, id: u64, effect: Option<Cell>) -> Result<(), Violation> {
        let (write, told) = (&mut self.writes[id as usize], effect.map_or(Told::NoEffect, Told::Applied));
        let same = write.told == Told::Nothing || write.told == told;
        ensure!(same, ExactlyOnce, "a retry of write {id} was given another outcome");
        write.told = told;
        self.floor = self.floor.max(effect.map_or(0, |cell| cell.revision));
        Ok(())
    }

    /// `floor` is what it was when a linearizable read began, and `None` for a local one.
    pub fn end_read(&mut self, floor: Option<u64>, register: u8, cell: Cell) -> Result<(), Violation> {
        let begun = cell.revision == 0 || cell.id < self.writes.len() as u64;
        ensure!(begun, Linearizability, "a read returned {cell:?}, which nobody had written");
        if floor.is_some() {
            self.floor = self.floor.max(cell.revision);
        }
        self.reads.push(Read { floor: floor.unwrap_or(0), register, cell });
        Ok(())
    }

    pub fn check(&self, journal: &[Cell]) -> Result<(), Violation> {
        let mut effects: Vec<Option<Cell>> = vec![None; self.writes.len()];
        for cell in journal {
            let effect = effects.get_mut(cell.id as usize);
            ensure!(effect.is_some(), Validity, "{cell:?} was executed, and no client had asked for it");
            let earlier = effect.and_then(|effect| effect.replace(*cell));
            ensure!(earlier.is_none(), ExactlyOnce, "{cell:?} repeats {earlier:?}");
        }
        for (id, (write, effect)) in self.writes.iter().zip(effects).enumerate() {
            match write.told {
                Told::Nothing => {}
                Told::Applied(cell) => {
                    ensure!(effect == Some(cell), Durability, "{cell:?} was acknowledged; the journal has {effect:?}");
                }
                Told::NoEffect => ensure!(effect.is_none(), ExactlyOnce, "write {id} was refused, and took effect"),
            }
            let in_order = effect.is_none_or(|cell| cell.revision > write.floor);
            ensure!(in_order, Linearizability, "{effect:?} began after revision {} was returned", write.floor);
        }
        for Read { floor, register, cell } in &self.reads {
            let past = journal.iter().take(cell.revision.max(*floor) as usize);
            let due = past.rev().find(|cell| *register == LATEST || cell.register == *register);
            let due = due.copied().unwrap_or_default();
            ensure!(*cell == due, Linearizability, "a read after revision {floor} returned {cell:?}, not {due:?}");
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Property;

    fn cell(revision: u64, id: u64) -> Cell {
        Cell { revision, id, register: 0 }
    }

    fn two_writes_in_turn() -> History {
        let mut history = History::default();
        for revision in 1..=2 {
            let id = history.begin_write();
            history.end_write(id, Some(cell(revision, id))).unwrap();
        }
        history
    }

    fn broken(history: &History, journal: &[Cell]) -> Option<Property> {
        history.check(journal).err().map(|violation| violation.property)
    }

    #[test]
    fn a_lost_a_repeated_and_an_invented_write_are_caught() {
        let (history, first, second) = (two_writes_in_turn(), cell(1, 0), cell(2, 1));
        assert_eq!(broken(&history, &[first, second]), None);
        assert_eq!(broken(&history, &[first]), Some(Property::Durability));
        assert_eq!(broken(&history, &[first, second, cell(3, 0)]), Some(Property::ExactlyOnce));
        assert_eq!(broken(&history, &[first, second, cell(3, 7)]), Some(Property::Validity));
    }

    #[test]
    fn a_write_ordered_before_one_that_had_returned_is_caught() {
        let mut history = History::default();
        let id = history.begin_write();
        history.end_write(id, Some(cell(2, id))).unwrap();
        let late = history.begin_write();
        assert_eq!(broken(&history, &[cell(1, late), cell(2, id)]), Some(Property::Linearizability));
    }

    #[test]
    fn only_a_local_read_may_be_stale() {
        let (mut history, journal) = (two_writes_in_turn(), [cell(1, 0), cell(2, 1)]);
        history.end_read(None, 0, journal[0]).unwrap();
        assert_eq!(broken(&history, &journal), None);
        history.end_read(Some(history.floor()), 0, journal[0]).unwrap();
        assert_eq!(broken(&history, &journal), Some(Property::Linearizability));
    }
}
