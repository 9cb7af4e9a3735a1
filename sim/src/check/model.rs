//! What the key-value store should do, for the commands and queries that simulated clients send.
//!
//! It keeps every change for ever, and answers as of any position by going through them again.

use std::collections::BTreeMap;

use bytes::Bytes;
use hamava_kv::{Answer, Applied, Change, ChangePage, Changes, Command, CommandResult, Compare, Cursor, Deleted};
use hamava_kv::{Effect, Entry, KvError, Lease, LeaseId, Operation, Put, Query, QueryResult, RangeResult, Relation};
use hamava_kv::{Response, Revision, Target, Txn, TxnResult};

/// What a query needs beside the changes.
#[derive(Clone)]
struct Head {
    revision: Revision,
    compacted: Revision,
    /// Each lease's time to live.
    leases: BTreeMap<LeaseId, i64>,
}

pub(super) struct Model {
    head: Head,
    /// The head at each position.
    heads: Vec<Head>,
    changes: Vec<Change>,
    entries: BTreeMap<Bytes, Entry>,
    /// Whether the history has a limit that a run can reach.
    is_limited: bool,
}

impl Default for Model {
    fn default() -> Self {
        let head = Head { revision: 1, compacted: -1, leases: BTreeMap::new() };
        Self { heads: vec![head.clone()], head, changes: Vec::new(), entries: BTreeMap::new(), is_limited: false }
    }
}

impl Model {
    /// The last position.
    pub fn position(&self) -> u64 {
        self.heads.len() as u64 - 1
    }

    /// Takes the next position.
    pub fn execute(&mut self, command: &Command) -> CommandResult {
        let effect = self.carry_out(command);
        self.end_step();
        effect.map(|effect| Applied { revision: self.head.revision, effect })
    }

    /// Takes the next position, for a compaction that the store reports. Returns whether it had a cause.
    pub fn compacted(&mut self, revision: Revision) -> bool {
        let Head { compacted, revision: newest, .. } = self.head;
        self.head.compacted = revision;
        self.end_step();
        revision == compacted || self.is_limited && (compacted..=newest).contains(&revision)
    }

    fn end_step(&mut self) {
        self.head.revision = self.newest();
        self.heads.push(self.head.clone());
    }

    fn newest(&self) -> Revision {
        self.changes.last().map_or(1, |change| change.entry.mod_revision)
    }

    fn carry_out(&mut self, command: &Command) -> Result<Effect, KvError> {
        let Head { revision, compacted, leases } = &mut self.head;
        match *command {
            Command::Put(ref put) => return self.put(put).map(|()| Effect::Put(None)),
            Command::Delete(ref delete) => return Ok(Effect::Deleted(self.delete(|it| delete.keys.contains(&it.key)))),
            Command::Txn(ref txn) => return self.txn(txn).map(Effect::Txn),
            Command::Grant(lease) if leases.contains_key(&lease.id) => return Err(KvError::LeaseExists),
            Command::Grant(lease) => {
                leases.insert(lease.id, lease.ttl);
                return Ok(Effect::Lease(lease));
            }
            Command::Renew(id) => return Ok(Effect::Lease(Lease { id, ttl: leases.get(&id).copied().unwrap_or(0) })),
            Command::Revoke(id) => {
                leases.remove(&id).ok_or(KvError::LeaseNotFound)?;
                self.delete(|entry| entry.lease == id);
            }
            Command::Compact(to) if to <= *compacted => return Err(KvError::Compacted { oldest: *compacted }),
            Command::Compact(to) if to > *revision => return Err(KvError::FutureRevision),
            Command::Compact(to) => *compacted = to,
            Command::Configure { history_bytes, .. } => self.is_limited |= history_bytes.is_some(),
        }
        Ok(Effect::Done)
    }

    fn txn(&mut self, txn: &Txn) -> Result<TxnResult, KvError> {
        let succeeded = txn.compare.iter().all(|compare| match compare {
            Compare { keys, relation: Relation::Less, target: Target::Version(version) } => {
                self.entries.get(&keys.start).map_or(0, |entry| entry.version) < *version
            }
            other => panic!("the model has no {other:?}"),
        });
        let mut responses = Vec::new();
        for operation in if succeeded { &txn.success } else { &txn.failure } {
            responses.push(match operation {
                Operation::Put(put) => self.put(put).map(|()| Response::Put(None))?,
                Operation::Delete(delete) => Response::Deleted(self.delete(|entry| delete.keys.contains(&entry.key))),
                other => panic!("the model has no {other:?}"),
            });
        }
        Ok(TxnResult { revision: self.newest(), succeeded, responses })
    }

    fn put(&mut self, put: &Put) -> Result<(), KvError> {
        let (lease, mod_revision) = (put.lease.unwrap_or_default(), self.head.revision + 1);
        if lease != 0 && !self.head.leases.contains_key(&lease) {
            return Err(KvError::LeaseNotFound);
        }
        let old = self.entries.get(&put.key);
        let (create_revision, version) = old.map_or((mod_revision, 1), |old| (old.create_revision, old.version + 1));
        let (key, value) = (put.key.clone(), put.value.clone().unwrap_or_default());
        self.change(Entry { key, value, create_revision, mod_revision, version, lease });
        Ok(())
    }

    fn delete(&mut self, picks: impl Fn(&Entry) -> bool) -> Deleted {
        let keys: Vec<Bytes> = self.entries.values().filter(|it| picks(it)).map(|it| it.key.clone()).collect();
        let deleted = Deleted { count: keys.len() as u64, previous: Vec::new() };
        for key in keys {
            self.change(Entry { key, mod_revision: self.head.revision + 1, ..Entry::default() });
        }
        deleted
    }

    fn change(&mut self, entry: Entry) {
        let sibling = self.changes.last().filter(|last| last.entry.mod_revision == entry.mod_revision);
        let index = sibling.map_or(0, |last| last.index + 1);
        let previous = apply(&mut self.entries, &entry);
        self.changes.push(Change { entry, index, previous });
    }

    /// The answer to `query` at `position`, which must have been reached.
    pub fn answer(&self, position: u64, query: &Query) -> QueryResult {
        let head = &self.heads[position as usize];
        let Head { revision, compacted, .. } = *head;
        Ok(match query {
            Query::Get(key) => Answer::Get(self.entries_at(revision).remove(key)),
            Query::Range(range) => {
                let at = range.revision.unwrap_or(revision);
                if at < compacted {
                    return Err(KvError::Compacted { oldest: compacted });
                }
                if at > revision {
                    return Err(KvError::FutureRevision);
                }
                let entries: Vec<Entry> =
                    self.entries_at(at).into_values().filter(|entry| range.keys.contains(&entry.key)).collect();
                let count = if range.count { entries.len() as u64 } else { 0 };
                Answer::Range(RangeResult { revision, entries, count, ..RangeResult::default() })
            }
            Query::Changes(query) => Answer::Changes(self.page(head, query)?),
            &Query::Lease { id, keys } => {
                let attached = self.entries_at(revision).into_values().filter(|entry| keys && entry.lease == id);
                let lease = head.leases.get(&id).map(|&ttl| Lease { id, ttl });
                Answer::Lease { revision, lease, keys: attached.map(|entry| entry.key).collect() }
            }
            other => panic!("the model has no {other:?}"),
        })
    }

    /// The oldest revision that can be watched at `position`.
    pub fn oldest(&self, position: u64) -> Revision {
        self.heads[position as usize].compacted
    }

    fn page(&self, head: &Head, query: &Changes) -> Result<ChangePage, KvError> {
        if query.from.revision < head.compacted {
            return Err(KvError::Compacted { oldest: head.compacted });
        }
        let next = query.from.max(Cursor::at(head.revision + 1));
        let wanted = |change: &&Change| {
            (query.from..next).contains(&change.cursor()) && query.keys.iter().any(|it| it.contains(&change.entry.key))
        };
        let mut changes: Vec<Change> = self.changes.iter().filter(wanted).cloned().collect();
        for change in &mut changes {
            change.previous.take_if(|_| !query.previous || change.entry.mod_revision <= head.compacted);
        }
        Ok(ChangePage { revision: head.revision, changes, next })
    }

    fn entries_at(&self, revision: Revision) -> BTreeMap<Bytes, Entry> {
        let mut entries = BTreeMap::new();
        for change in self.changes.iter().take_while(|change| change.entry.mod_revision <= revision) {
            apply(&mut entries, &change.entry);
        }
        entries
    }
}

/// Puts or deletes a key, and returns its entry before.
fn apply(entries: &mut BTreeMap<Bytes, Entry>, entry: &Entry) -> Option<Entry> {
    if entry.version == 0 { entries.remove(&entry.key) } else { entries.insert(entry.key.clone(), entry.clone()) }
}
