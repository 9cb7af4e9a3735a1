//! The commands and queries that seeds draw. There are few keys and leases, so that they often meet.

use bytes::Bytes;
use hamava_kv::{
    Command, Compare, Delete, KeyRange, Lease, LeaseId, Operation, Put, Query, Range, Relation, Target, Txn,
};

use crate::{SimRng, Task};

const KEYS: [&str; 4] = ["a/0", "a/1", "b/0", "b/1"];
/// Their bytes occur nowhere else in a notice.
pub(crate) const LEASES: [LeaseId; 2] = [0x1ea5_e0aa, 0x1ea5_e0bb];

/// A put that no lease or other key bears on.
pub(crate) fn put(id: u64) -> Put {
    Put::new(KEYS[id as usize % KEYS.len()], Bytes::copy_from_slice(&id.to_le_bytes()))
}

/// Grants a lease, and puts a key on it.
pub(crate) fn lease(id: LeaseId, ttl: i64) -> [Task; 2] {
    let put = Put { lease: Some(id), ..Put::new(format!("a/{id:x}"), "held") };
    [Command::Grant(Lease { id, ttl }), Command::Put(put)].map(Task::Command)
}

pub(crate) fn keys(rng: &mut SimRng) -> KeyRange {
    KeyRange::prefix(rng.pick(&["", "", "a/", "b/", "b/0"]))
}

/// A command other than a plain put.
pub(crate) fn command(rng: &mut SimRng) -> Command {
    let (id, number) = (rng.pick(&LEASES), rng.roll() / 2);
    match rng.below(10) {
        0 => Command::Delete(Delete::new(keys(rng))),
        1 => {
            let (keys, target) = (KeyRange::key(put(number).key), Target::Version(2));
            Command::Txn(Txn {
                compare: vec![Compare { keys, relation: Relation::Less, target }],
                success: [number, number + 1].map(|id| Operation::Put(put(id))).into(),
                failure: vec![Operation::Delete(Delete::new(self::keys(rng)))],
            })
        }
        2 | 3 => Command::Compact(rng.within(1..=10) as i64),
        4 => Command::Grant(Lease { id, ttl: rng.pick(&[2, 3, 60]) }),
        5 | 6 => Command::Put(Put { lease: Some(id), ..put(number) }),
        7 | 8 => Command::Renew(id),
        _ => Command::Revoke(id),
    }
}

/// A query other than one for changes.
pub(crate) fn query(rng: &mut SimRng) -> Query {
    match rng.below(6) {
        0 | 1 => Query::Get(rng.pick(&KEYS).into()),
        2 | 3 => Query::Range(Range { count: true, ..Range::new(keys(rng)) }),
        4 => Query::Range(Range { revision: Some(rng.within(1..=10) as i64), count: true, ..Range::new(keys(rng)) }),
        _ => Query::Lease { id: rng.pick(&LEASES), keys: true },
    }
}

/// A write, `writes` times in a hundred, and else a read.
pub(crate) fn task(rng: &mut SimRng, writes: u64) -> Task {
    match (rng.chance(writes), rng.below(8)) {
        (true, 0) => Task::Bulk(3, 100),
        (true, 1) => Task::Resend,
        (true, 2..=4) => Task::Command(command(rng)),
        (true, _) => Task::Write,
        (false, 0) => Task::LocalRead,
        (false, 1 | 2) => Task::Watch,
        (false, _) => Task::Read,
    }
}
