//! What the store executed and what clients were told, held against each other and against the model.
//!
//! Every step has a position, so no search for an order is needed. A write takes a new position while it is under
//! way. A read is linearizable exactly if it gives the model's answer at a position that is no lower than any that
//! had been returned when it began.

use std::collections::BTreeMap;
use std::time::Duration;

use hamava_kv::{Applied, Changes, Command, CommandResult, Cursor, Effect, KeyRange, Lease, LeaseId, Query};
use hamava_kv::{QueryResult, Range};
use hamava_protocol::codec::decode;

use super::model::Model;
use super::{Violation, ensure};
use crate::Counters;
use crate::application::{Positioned, Step};

struct Write {
    began: Duration,
    effect: Option<Positioned>,
    refused: bool,
}

/// The last grant or renewal of a lease that has not ended.
#[derive(Clone, Copy)]
pub(crate) struct Renewal {
    pub ttl: Duration,
    pub sent: Duration,
    pub executed: Duration,
}

#[derive(Default)]
pub(crate) struct History {
    /// By how many percent a replica's clock may run fast.
    drift: u32,
    /// The highest position that a write or a linearizable read has returned.
    floor: u64,
    writes: Vec<Write>,
    model: Model,
    leases: BTreeMap<LeaseId, Renewal>,
}

impl History {
    pub fn new(drift: u64) -> Self {
        Self { drift: drift as u32, ..Self::default() }
    }

    pub fn floor(&self) -> u64 {
        self.floor
    }

    pub fn leases(&self) -> &BTreeMap<LeaseId, Renewal> {
        &self.leases
    }

    /// How many writes have taken effect.
    pub fn executed(&self) -> u64 {
        self.writes.iter().filter(|write| write.effect.is_some()).count() as u64
    }

    /// Returns the id of the new write.
    pub fn begin_write(&mut self, now: Duration) -> u64 {
        self.writes.push(Write { began: now, effect: None, refused: false });
        self.writes.len() as u64 - 1
    }

    /// Takes the step at the next position.
    pub fn observe(&mut self, now: Duration, counters: &mut Counters, step: Step) -> Result<(), Violation> {
        match step {
            Step::Command { id, command, result } => {
                ensure!(id < self.writes.len() as u64, Validity, "no client asked for {command:?}");
                let (write, due) = (&mut self.writes[id as usize], self.model.execute(&command));
                ensure!(write.effect.is_none(), ExactlyOnce, "write {id} takes effect again");
                ensure!(!write.refused, ExactlyOnce, "write {id} was refused, and takes effect");
                let given = decode::<CommandResult>(&result);
                ensure!(given.as_ref() == Ok(&due), Semantics, "{command:?} came to {given:?}, not {due:?}");
                write.effect = Some(Positioned { position: self.model.position(), result });
                match (command, due) {
                    (Command::Revoke(id), _) => drop(self.leases.remove(&id)),
                    (_, Ok(Applied { effect: Effect::Lease(Lease { id, ttl: ttl @ 1.. }), .. })) => {
                        let (ttl, sent) = (Duration::from_secs(ttl.unsigned_abs()), write.began);
                        self.leases.insert(id, Renewal { ttl, sent, executed: now });
                        counters.count("leases: granted or renewed");
                    }
                    _ => {}
                }
            }
            Step::Expired(id) => {
                let lived = self.leases.remove(&id).map(|renewal| (now - renewal.sent, renewal.ttl));
                let has_run_out = lived.is_some_and(|(lived, ttl)| lived * (100 + self.drift) / 100 >= ttl);
                ensure!(has_run_out, Leases, "lease {id} ends early; its age and time to live are {lived:?}");
                let revoked = self.model.execute(&Command::Revoke(id));
                ensure!(revoked.is_ok(), Semantics, "lease {id} ends again");
                counters.count("leases: expired");
            }
            Step::Compacted(revision) => {
                ensure!(self.model.compacted(revision), Semantics, "the store compacts to {revision} without cause");
                counters.count("compactions");
            }
        }
        Ok(())
    }

    /// The write was proven to have had this effect, or none.
    pub fn end_write(&mut self, id: u64, told: Option<Positioned>) -> Result<(), Violation> {
        let Write { effect, refused, .. } = &mut self.writes[id as usize];
        ensure!(told.is_some() || effect.is_none(), ExactlyOnce, "write {id} took effect, and is refused");
        ensure!(told == *effect, Durability, "write {id} was acknowledged with {told:?}; the journal has {effect:?}");
        *refused = told.is_none();
        self.floor = self.floor.max(told.map_or(0, |told| told.position));
        Ok(())
    }

    /// `floor` is what it was when a linearizable read began, and `None` for a local one.
    pub fn end_read(&mut self, floor: Option<u64>, query: &Query, told: &Positioned) -> Result<QueryResult, Violation> {
        let position = told.position;
        ensure!(Some(position) >= floor, Linearizability, "a read is at position {position}, after {floor:?} returned");
        if floor.is_some() {
            self.floor = self.floor.max(position);
        }
        self.check_answer(query, told)
    }

    pub fn check_answer(
        &self,
        query: &Query,
        Positioned { position, result }: &Positioned,
    ) -> Result<QueryResult, Violation> {
        ensure!(*position <= self.model.position(), Linearizability, "nobody has reached position {position}");
        let (given, due) = (decode::<QueryResult>(result), self.model.answer(*position, query));
        ensure!(given.as_ref() == Ok(&due), Semantics, "{query:?} at position {position} gave {given:?}, not {due:?}");
        Ok(due)
    }

    /// Queries for all that a store holds: its keys, and the history that is left.
    pub fn queries_for_all(&self) -> [Query; 2] {
        let (all, from) = (KeyRange::prefix(""), Cursor::at(self.model.oldest(self.model.position()).max(0)));
        [Query::Range(Range::new(all.clone())), Query::Changes(Changes { from, keys: vec![all], previous: true })]
    }
}

#[cfg(test)]
mod tests {
    use hamava_kv::{Answer, Put};
    use hamava_protocol::codec::encode;

    use super::*;
    use crate::Property;

    const LEASE: Lease = Lease { id: 7, ttl: 5 };

    fn command(id: u64, command: Command, revision: i64, effect: Effect) -> Step {
        Step::Command { id, command, result: encode(&CommandResult::Ok(Applied { revision, effect })).into() }
    }

    fn put(id: u64, revision: i64) -> Step {
        command(id, Command::Put(Put::new("key", "value")), revision, Effect::Put(None))
    }

    /// Begins two writes, and takes the steps at their times in seconds.
    fn after(steps: impl IntoIterator<Item = (u64, Step)>) -> Result<History, Property> {
        let mut history = History::new(0);
        assert_eq!([(); 2].map(|()| history.begin_write(Duration::ZERO)), [0, 1]);
        for (at, step) in steps {
            history.observe(Duration::from_secs(at), &mut Counters::default(), step).map_err(|it| it.property)?;
        }
        Ok(history)
    }

    #[test]
    fn a_repeated_an_invented_a_misnumbered_and_a_lost_write_are_caught() {
        assert_eq!(after([(0, put(0, 2)), (0, put(1, 3))]).err(), None);
        assert_eq!(after([(0, put(0, 2)), (0, put(0, 3))]).err(), Some(Property::ExactlyOnce));
        assert_eq!(after([(0, put(7, 2))]).err(), Some(Property::Validity));
        assert_eq!(after([(0, put(0, 3))]).err(), Some(Property::Semantics));
        let lost = after([]).unwrap().end_write(0, Some(Positioned::default()));
        assert_eq!(lost.unwrap_err().property, Property::Durability);
    }

    #[test]
    fn only_a_local_read_may_be_stale_and_no_read_may_be_wrong() {
        let mut history = after([(0, put(0, 2))]).unwrap();
        let mut read_nothing = |floor, position| {
            let told = Positioned { position, result: encode(&QueryResult::Ok(Answer::Get(None))).into() };
            history.end_read(floor, &Query::Get("key".into()), &told).err().map(|violation| violation.property)
        };
        assert_eq!(read_nothing(None, 0), None);
        assert_eq!(read_nothing(Some(1), 0), Some(Property::Linearizability));
        assert_eq!(read_nothing(None, 1), Some(Property::Semantics));
    }

    #[test]
    fn a_lease_that_ends_early_and_a_compaction_without_cause_are_caught() {
        let grant = || (1, command(0, Command::Grant(LEASE), 1, Effect::Lease(LEASE)));
        assert_eq!(after([grant(), (5, Step::Expired(LEASE.id))]).err(), None);
        assert_eq!(after([grant(), (4, Step::Expired(LEASE.id))]).err(), Some(Property::Leases));
        assert_eq!(after([(0, put(0, 2)), (0, Step::Compacted(2))]).err(), Some(Property::Semantics));
    }
}
