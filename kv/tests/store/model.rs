//! The simplest store that could be right: a copy of the whole map for each revision.

use std::collections::BTreeMap;

use bytes::Bytes;
use hamava_kv::*;

type Map = BTreeMap<Bytes, Entry>;

#[derive(Clone)]
pub struct Model {
    /// Indexed by revision.
    maps: Vec<Map>,
    pub changes: Vec<Change>,
    pub compacted: Revision,
    pub leases: BTreeMap<LeaseId, i64>,
}

impl Model {
    pub fn new() -> Self {
        Self { maps: vec![Map::new(); 2], changes: Vec::new(), compacted: -1, leases: BTreeMap::new() }
    }

    pub fn revision(&self) -> Revision {
        self.maps.len() as Revision - 1
    }

    pub fn now(&self) -> &Map {
        self.maps.last().unwrap()
    }

    pub fn execute(&mut self, command: &Command) -> CommandResult {
        command.check()?;
        let before = self.clone();
        let effect = self.effect(&before, command).inspect_err(|_| *self = before.clone())?;
        Ok(Applied { revision: self.revision(), effect })
    }

    fn effect(&mut self, before: &Model, command: &Command) -> Result<Effect, KvError> {
        Ok(match command {
            Command::Put(put) => Effect::Put(before.check(put).and_then(|()| self.put(before, put))?),
            Command::Delete(delete) => Effect::Deleted(self.delete(before, delete)),
            Command::Txn(txn) => Effect::Txn(before.check_txn(txn).and_then(|()| self.txn(before, txn))?),
            Command::Compact(revision) if *revision <= self.compacted => {
                return Err(KvError::Compacted { oldest: self.compacted });
            }
            Command::Compact(revision) if *revision > self.revision() => return Err(KvError::FutureRevision),
            Command::Compact(revision) => {
                self.compacted = *revision;
                Effect::Done
            }
            Command::Grant(lease) if self.leases.contains_key(&lease.id) => return Err(KvError::LeaseExists),
            Command::Grant(lease) => {
                Effect::Lease(Lease { id: lease.id, ttl: *self.leases.entry(lease.id).or_insert(lease.ttl.max(2)) })
            }
            Command::Renew(id) => Effect::Lease(Lease { id: *id, ttl: self.leases.get(id).copied().unwrap_or(0) }),
            Command::Revoke(id) => {
                self.leases.remove(id).ok_or(KvError::LeaseNotFound)?;
                for entry in before.now().values().filter(|entry| entry.lease == *id) {
                    self.delete(before, &Delete::new(KeyRange::key(entry.key.clone())));
                }
                Effect::Done
            }
            Command::Configure { .. } => Effect::Done,
        })
    }

    fn change(&mut self, before: &Model, entry: Entry) {
        if self.revision() == before.revision() {
            self.maps.push(self.now().clone());
        }
        let map = self.maps.last_mut().unwrap();
        let previous =
            if entry.version == 0 { map.remove(&entry.key) } else { map.insert(entry.key.clone(), entry.clone()) };
        self.changes.push(Change { entry, index: (self.changes.len() - before.changes.len()) as u32, previous });
    }

    fn check(&self, put: &Put) -> Result<(), KvError> {
        match put.lease {
            Some(id) if id != 0 && !self.leases.contains_key(&id) => Err(KvError::LeaseNotFound),
            _ if put.lease.is_some() && put.value.is_some() || self.now().contains_key(&put.key) => Ok(()),
            _ => Err(KvError::KeyNotFound),
        }
    }

    fn put(&mut self, before: &Model, put: &Put) -> Result<Option<Entry>, KvError> {
        self.check(put)?;
        let old = self.now().get(&put.key).cloned();
        let revision = before.revision() + 1;
        let base = old.clone().unwrap_or(Entry { key: put.key.clone(), create_revision: revision, ..Entry::default() });
        let (value, lease) = (put.value.clone().unwrap_or(base.value.clone()), put.lease.unwrap_or(base.lease));
        self.change(before, Entry { value, lease, mod_revision: revision, version: base.version + 1, ..base });
        Ok(old.filter(|_| put.previous))
    }

    fn delete(&mut self, before: &Model, delete: &Delete) -> Deleted {
        let doomed: Vec<Entry> =
            self.now().values().filter(|entry| delete.keys.contains(&entry.key)).cloned().collect();
        for entry in &doomed {
            self.change(
                before,
                Entry { key: entry.key.clone(), mod_revision: before.revision() + 1, ..Entry::default() },
            );
        }
        Deleted { count: doomed.len() as u64, previous: if delete.previous { doomed } else { Vec::new() } }
    }

    fn holds(&self, compare: &Compare) -> bool {
        let mut entries: Vec<Entry> =
            self.now().values().filter(|entry| compare.keys.contains(&entry.key)).cloned().collect();
        if entries.is_empty() {
            if matches!(compare.target, Target::Value(_)) {
                return false;
            }
            entries.push(Entry::default());
        }
        entries.iter().all(|entry| {
            let ordering = match &compare.target {
                Target::Version(other) => entry.version.cmp(other),
                Target::CreateRevision(other) => entry.create_revision.cmp(other),
                Target::ModRevision(other) => entry.mod_revision.cmp(other),
                Target::Value(other) => entry.value.cmp(other),
                Target::Lease(other) => entry.lease.cmp(other),
            };
            match compare.relation {
                Relation::Equal => ordering.is_eq(),
                Relation::NotEqual => ordering.is_ne(),
                Relation::Less => ordering.is_lt(),
                Relation::Greater => ordering.is_gt(),
            }
        })
    }

    fn branch<'a>(&self, txn: &'a Txn) -> (bool, &'a [Operation]) {
        let succeeded = txn.compare.iter().all(|compare| self.holds(compare));
        (succeeded, if succeeded { &txn.success } else { &txn.failure })
    }

    fn check_txn(&self, txn: &Txn) -> Result<(), KvError> {
        self.branch(txn).1.iter().try_for_each(|operation| match operation {
            Operation::Range(range) => self.range(range).map(drop),
            Operation::Put(put) => self.check(put),
            Operation::Delete(_) => Ok(()),
            Operation::Txn(nested) => self.check_txn(nested),
        })
    }

    fn txn(&mut self, before: &Model, txn: &Txn) -> Result<TxnResult, KvError> {
        let (succeeded, operations) = before.branch(txn);
        let mut responses = Vec::new();
        for operation in operations {
            responses.push(match operation {
                Operation::Range(range) => Response::Range(self.range(range)?),
                Operation::Put(put) => Response::Put(self.put(before, put)?),
                Operation::Delete(delete) => Response::Deleted(self.delete(before, delete)),
                Operation::Txn(nested) => Response::Txn(self.txn(before, nested)?),
            });
        }
        Ok(TxnResult { revision: self.revision(), succeeded, responses })
    }

    pub fn range(&self, range: &Range) -> Result<RangeResult, KvError> {
        let revision = range.revision.unwrap_or(self.revision());
        let map = self.maps.get(revision as usize).ok_or(KvError::FutureRevision)?;
        if revision < self.compacted {
            return Err(KvError::Compacted { oldest: self.compacted });
        }
        let mut entries: Vec<Entry> = map.values().filter(|entry| range.keys.contains(&entry.key)).cloned().collect();
        let count = if range.count { entries.len() as u64 } else { 0 };
        let within =
            |bounds: Bounds, revision| (bounds.min.unwrap_or(0)..=bounds.max.unwrap_or(i64::MAX)).contains(&revision);
        entries
            .retain(|entry| within(range.created, entry.create_revision) && within(range.modified, entry.mod_revision));
        let field = |entry: &Entry| match range.order.by {
            SortBy::Key => (0, entry.key.clone()),
            SortBy::Version => (entry.version, Bytes::new()),
            SortBy::CreateRevision => (entry.create_revision, Bytes::new()),
            SortBy::ModRevision => (entry.mod_revision, Bytes::new()),
            SortBy::Value => (0, entry.value.clone()),
        };
        entries.sort_by(|a, b| if range.order.descending { field(b).cmp(&field(a)) } else { field(a).cmp(&field(b)) });
        let limit = range.limit.unwrap_or(u64::MAX) as usize;
        let more = entries.len() > limit;
        entries.truncate(limit);
        entries.iter_mut().filter(|_| range.keys_only).for_each(|entry| entry.value.clear());
        Ok(RangeResult { revision: self.revision(), entries, more, count, resume: None })
    }
}
