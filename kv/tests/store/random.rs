//! Seeded runs of the store beside its model.

use bytes::Bytes;
use hamava_kv::*;
use hamava_protocol::storage::State;
use hamava_protocol::{Application, Digest, Version, codec};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::Replica;
use crate::leases::member;
use crate::model::Model;

struct Source {
    rng: ChaCha8Rng,
    revision: Revision,
}

impl Source {
    fn new(seed: u64) -> Self {
        Self { rng: ChaCha8Rng::seed_from_u64(seed), revision: 1 }
    }

    fn pick<T: Clone>(&mut self, options: &[T]) -> T {
        options[self.rng.random_range(0..options.len())].clone()
    }

    fn rarely<T>(&mut self, make: impl FnOnce(&mut Self) -> T) -> Option<T> {
        self.rng.random_bool(0.2).then(|| make(self))
    }

    fn list<T>(&mut self, most: usize, mut make: impl FnMut(&mut Self) -> T) -> Vec<T> {
        (0..self.rng.random_range(0..=most)).map(|_| make(self)).collect()
    }

    fn key(&mut self) -> Bytes {
        (0..self.rng.random_range(1..=2)).map(|_| self.pick(&[0, b'a', b'b', 0xff])).collect()
    }

    fn keys(&mut self) -> KeyRange {
        match self.rng.random_range(0..4) {
            0 => KeyRange::prefix(self.key()),
            1 => KeyRange { start: self.key(), end: self.key() },
            _ => KeyRange::key(self.key()),
        }
    }

    fn revision(&mut self) -> Revision {
        (self.revision + self.rng.random_range(-20..2)).max(1)
    }

    fn lease(&mut self) -> LeaseId {
        self.pick(&[-1, 1, 2, i64::MAX])
    }

    fn put(&mut self) -> Put {
        let lease = self.rarely(Self::lease).unwrap_or(0);
        let (value, lease) =
            (Some(self.key()).filter(|_| self.rng.random_bool(0.9)), self.rng.random_bool(0.9).then_some(lease));
        Put { key: self.key(), value, lease, previous: self.rng.random() }
    }

    fn delete(&mut self) -> Delete {
        Delete { keys: self.keys(), previous: self.rng.random() }
    }

    fn bounds(&mut self) -> Bounds {
        Bounds { min: self.rarely(Self::revision), max: self.rarely(Self::revision) }
    }

    fn range(&mut self) -> Range {
        let by = self.pick(&[SortBy::Key, SortBy::Version, SortBy::CreateRevision, SortBy::ModRevision, SortBy::Value]);
        Range {
            keys: self.rarely(|_| KeyRange::prefix("")).unwrap_or(self.keys()),
            revision: self.rng.random::<bool>().then(|| self.revision()),
            limit: self.rarely(|source| source.rng.random_range(0..4)),
            count: self.rng.random(),
            keys_only: self.rng.random(),
            order: Order { by, descending: self.rng.random() },
            created: self.bounds(),
            modified: self.bounds(),
        }
    }

    fn compare(&mut self) -> Compare {
        let targets = [
            Target::Version(self.rng.random_range(0..3)),
            Target::CreateRevision(self.revision()),
            Target::ModRevision(self.revision()),
            Target::Value(self.key()),
            Target::Lease(self.lease()),
        ];
        let relation = self.pick(&[Relation::Equal, Relation::NotEqual, Relation::Less, Relation::Greater]);
        Compare { keys: self.keys(), relation, target: self.pick(&targets) }
    }

    fn txn(&mut self, depth: usize) -> Txn {
        let operation = |source: &mut Self| match source.rng.random_range(0..6) {
            0 => Operation::Delete(source.delete()),
            1 if depth > 0 => Operation::Txn(source.txn(depth - 1)),
            1 | 2 => Operation::Range(source.range()),
            _ => Operation::Put(source.put()),
        };
        Txn { compare: self.list(2, Self::compare), success: self.list(3, operation), failure: self.list(3, operation) }
    }

    fn command(&mut self) -> Command {
        match self.rng.random_range(0..20) {
            0 => Command::Compact(self.revision()),
            1 | 2 => Command::Grant(Lease { id: self.lease(), ttl: self.rng.random_range(0..9) }),
            3 => Command::Renew(self.lease()),
            4 => Command::Revoke(self.lease()),
            5 | 6 => Command::Delete(self.delete()),
            7..13 => Command::Txn(self.txn(2)),
            _ => Command::Put(self.put()),
        }
    }
}

fn compare_reads(replica: &Replica, model: &Model, source: &mut Source) {
    let range = source.range();
    assert_eq!(replica.range(range.clone()).map(|(whole, _)| whole), model.range(&range), "{range:?}");
    let key = source.key();
    assert_eq!(replica.query(Query::Get(key.clone())), Ok(Answer::Get(model.now().get(&key).cloned())));

    let id = source.lease();
    let keys = model.now().values().filter(|entry| entry.lease == id).map(|entry| entry.key.clone()).collect();
    let lease = model.leases.get(&id).map(|ttl| Lease { id, ttl: *ttl });
    assert_eq!(
        replica.query(Query::Lease { id, keys: true }),
        Ok(Answer::Lease { revision: model.revision(), lease, keys })
    );

    let query = Changes { from: Cursor::at(source.revision()), keys: source.list(4, Source::keys), previous: true };
    let wanted = |change: &&Change| {
        change.cursor() >= query.from && query.keys.iter().any(|keys| keys.contains(&change.entry.key))
    };
    let mut expected: Vec<Change> = model.changes.iter().filter(wanted).cloned().collect();
    expected
        .iter_mut()
        .filter(|change| change.entry.mod_revision == model.compacted)
        .for_each(|change| change.previous = None);
    let expected = if query.from.revision < model.compacted {
        Err(KvError::Compacted { oldest: model.compacted })
    } else {
        Ok(expected)
    };
    assert_eq!(replica.changes(query).map(|pages| pages.into_iter().flat_map(|page| page.changes).collect()), expected);
}

#[test]
fn the_store_agrees_with_its_model() {
    for seed in 0..60 {
        println!("seed {seed}");
        let (mut replica, mut model, mut source) = (Replica::default(), Model::new(), Source::new(seed));
        // A third of the runs stay at version 1, a third switch half way, and a third start at version 2.
        let switch = [100, 50, 0][seed as usize % 3];
        for turn in 0..100 {
            if turn == switch {
                replica.switch(Version::V2);
            }
            let commands = source.list(4, Source::command);
            for (command, result) in commands.iter().zip(replica.bundle(&commands)) {
                assert_eq!(result, model.execute(command), "{command:?}");
            }
            source.revision = model.revision();
            source.rarely(|_| replica.restart());
            compare_reads(&replica, &model, &mut source);
            let usage = replica.usage();
            assert_eq!((usage.keys, usage.leases), (model.now().len() as u64, model.leases.len() as u64));
        }

        // Nothing may be left behind, in the counters or on the disk.
        replica.bundle(&model.leases.keys().copied().map(Command::Revoke).collect::<Vec<_>>());
        replica.execute(Command::Delete(Delete::new(KeyRange::prefix("")))).unwrap();
        let revision = replica.put("last", "").unwrap().revision;
        replica.execute(Command::Compact(revision)).unwrap();
        replica.settle();
        let mut fresh = Replica::default();
        fresh.put("last", "").unwrap();
        assert_eq!((replica.usage().bytes, replica.usage().history_bytes), (fresh.usage().bytes, 0));
        assert_eq!(replica.stored_entries(), fresh.stored_entries());
    }
}

#[test]
fn damaged_input_is_answered_without_a_panic() {
    let (mut replica, mut source) = (Replica::default(), Source::new(1));
    let mut refused = 0;
    for _ in 0..5000 {
        let damage = |mut bytes: Vec<u8>, rng: &mut ChaCha8Rng| {
            let at = rng.random_range(0..bytes.len());
            bytes
                .iter_mut()
                .skip(at)
                .take(rng.random_range(1..9))
                .for_each(|byte| *byte = [0, 0x7f, 0x80, 0xff][rng.random_range(0..4)]);
            Bytes::from(bytes)
        };
        let command = damage(codec::encode(&source.command()), &mut source.rng);
        let changes = Changes { from: Cursor::at(source.revision()), keys: vec![source.keys()], previous: true };
        let queries = [Query::Range(source.range()), Query::Changes(changes)];
        let queries = queries.map(|query| damage(codec::encode(&query), &mut source.rng));
        refused += usize::from(replica.raw(&[command], true)[0].is_err());
        assert_eq!(replica.application.query(&replica.store, &queries).unwrap().len(), 2);
    }
    assert!((1000..4900).contains(&refused), "{refused}");
}

/// The digest is that of the first release, whose replicas run beside these until the network is switched.
#[test]
fn version_1_executes_stores_and_answers_as_it_was_released() {
    let mut digest = Digest::default();
    for seed in 0..8 {
        let (mut replica, mut source) = (Replica::default(), Source::new(seed));
        let (quota_bytes, history_bytes) = (Some(source.pick(&[700, 1 << 20])), Some(source.pick(&[500, 1 << 20])));
        replica.execute(Command::Configure { quota_bytes, history_bytes }).unwrap();
        for _ in 0..300 {
            let mut commands = source.list(4, Source::command);
            commands.extend(source.rarely(|_| Command::Grant(Lease { id: 0, ttl: 9 })));
            let results = replica.bundle(&commands);
            let named: Vec<(LeaseId, u64)> = (0..200).map(|renewal| (source.lease(), renewal)).collect();
            let notice = [codec::encode(&named), source.pick(&[vec![], vec![9; 8]])].concat();
            replica.hear(member(1, source.pick(&[1, 2, 3])), &notice);
            source.revision = replica.usage().revision;
            source.rarely(|_| replica.restart());

            let changes = Changes { from: Cursor::at(source.revision()), keys: vec![source.keys()], previous: true };
            let queries = [Query::Range(source.range()), Query::Changes(changes), Query::Leases, Query::Usage];
            digest = Digest::of(&(digest, results, queries.map(|query| replica.query(query))));
            let mut visit = |key: &[u8], value: Bytes| {
                digest = Digest::of(&(digest, key, value));
                true
            };
            replica.store.scan(&[], &[0xff], &mut visit).unwrap();
        }
    }
    assert_eq!(digest.to_string(), "a16ca5558e851daf42e15b9c626429acaa93020866351eb82ba66d89c99b653f");
}
