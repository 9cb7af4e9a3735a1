//! The store's commands and queries, as an admitted client may send them.

use bytes::Bytes;
use hamava_kv::{
    Answer, Changes, Command, CommandResult, Compare, Cursor, Delete, KeyRange, KvApplication, Lease, Operation, Put,
    Query, QueryResult, Range, Relation, Target, Txn,
};
use hamava_protocol::Application;
use hamava_protocol::codec::{decode, encode};
use hamava_protocol::storage::{MemoryStore, Store, Transaction};

use crate::{join, split, tagged};

/// Every request gets a result, none stops the replica, and the store's count of keys stays true.
pub fn check(input: &[u8]) {
    let (mut store, mut application) = (MemoryStore::default(), KvApplication::default());
    for (kind, bytes) in split(input).filter_map(<[u8]>::split_first) {
        let request = [Bytes::copy_from_slice(bytes)];
        if kind % 2 == 0 {
            let mut state = Transaction::new(&store);
            let results = application.execute(&mut state, &request, true).expect("no command stops a replica");
            assert!(decode::<CommandResult>(&results[0]).is_ok());
            application.end_round(&mut state).expect("no round stops a replica");
            let writes = state.into_writes();
            store.apply(writes).expect("memory does not fail");
        } else {
            let results = application.query(&store, &request).expect("no query stops a replica");
            assert!(decode::<QueryResult>(&results[0]).is_ok());
        }
    }
    let count = Query::Range(Range { count: true, limit: Some(0), ..Range::new(KeyRange::prefix("")) });
    let results = application.query(&store, &[encode(&count).into()]).expect("the store can be read");
    let Ok(Ok(Answer::Range(all))) = decode::<QueryResult>(&results[0]) else { panic!("the keys cannot be counted") };
    assert_eq!(all.count, hamava_kv::usage(&store).expect("the counters can be read").keys);
}

fn txn(success: Vec<Operation>) -> Txn {
    let compare = vec![Compare { keys: KeyRange::key("a"), relation: Relation::Greater, target: Target::Version(0) }];
    Txn { compare, success, failure: vec![Operation::Range(Range::new(KeyRange::prefix("")))] }
}

pub(crate) fn commands() -> Vec<Command> {
    let nested = Operation::Txn(txn(vec![Operation::Put(Put::new("c", "4"))]));
    vec![
        Command::Configure { quota_bytes: Some(4096), history_bytes: Some(1024) },
        Command::Grant(Lease { id: 7, ttl: 600 }),
        Command::Grant(Lease { id: 8, ttl: 600 }),
        Command::Put(Put::new("a", "1")),
        Command::Put(Put { lease: Some(7), ..Put::new("b", "2") }),
        Command::Txn(txn(vec![Operation::Put(Put::new("a", "3")), nested])),
        Command::Delete(Delete::new(KeyRange::key("c"))),
        Command::Renew(7),
        Command::Revoke(8),
        Command::Compact(2),
    ]
}

pub(crate) fn queries() -> Vec<Query> {
    let all = Range::new(KeyRange::prefix(""));
    vec![
        Query::Get("a".into()),
        Query::Range(Range { revision: Some(3), ..all.clone() }),
        Query::Txn(txn(vec![Operation::Range(all.clone())])),
        Query::Changes(Changes { from: Cursor::at(2), keys: vec![all.keys], previous: true }),
        Query::Lease { id: 7, keys: true },
        Query::Leases,
        Query::Usage,
    ]
}

/// One of each command, and then of each query.
pub fn samples() -> Vec<Vec<u8>> {
    let commands = commands().into_iter().map(|command| tagged(0, &encode(&command)));
    vec![join(commands.chain(queries().iter().map(|query| tagged(1, &encode(query)))))]
}
