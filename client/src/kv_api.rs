//! The common commands and queries, each with its own result type.

use bytes::Bytes;
use hamava_kv::{
    Answer, Command, Delete, Effect, Entry, KeyRange, Put, Query, Range, RangeResult, Revision, Txn, TxnResult,
};

use crate::{Client, Consistency, Error, Watch};

impl Client {
    /// The entry of `key`, if it exists.
    pub async fn get(&self, key: impl Into<Bytes>, consistency: Consistency) -> Result<Option<Entry>, Error> {
        match self.query(Query::Get(key.into()), consistency).await?.answer {
            Answer::Get(entry) => Ok(entry),
            _ => Err(Error::unreadable_answer()),
        }
    }

    /// Sets `key`, and returns the revision that this made.
    pub async fn put(&self, key: impl Into<Bytes>, value: impl Into<Bytes>) -> Result<Revision, Error> {
        Ok(self.execute(Command::Put(Put::new(key, value))).await?.revision)
    }

    /// Deletes `key`, and returns whether it existed.
    pub async fn delete(&self, key: impl Into<Bytes>) -> Result<bool, Error> {
        match self.execute(Command::Delete(Delete::new(KeyRange::key(key)))).await?.effect {
            Effect::Deleted(deleted) => Ok(deleted.count > 0),
            _ => Err(Error::unreadable_outcome()),
        }
    }

    /// All entries that `range` asks for, at one revision, however many reads that takes. Give a large range a limit.
    pub async fn list(&self, range: Range, mut consistency: Consistency) -> Result<RangeResult, Error> {
        let (mut whole, mut rest) = (RangeResult::default(), Some(range));
        while let Some(range) = rest {
            let Answer::Range(page) = self.query(Query::Range(range.clone()), consistency).await?.answer else {
                return Err(Error::unreadable_answer());
            };
            rest = range.absorb(page, &mut whole);
            // The first page has fixed the revision, and the others only need replicas that have reached it.
            consistency = Consistency::Monotonic;
        }
        Ok(whole)
    }

    /// Runs a transaction.
    pub async fn txn(&self, txn: Txn) -> Result<TxnResult, Error> {
        match self.execute(Command::Txn(txn)).await?.effect {
            Effect::Txn(result) => Ok(result),
            _ => Err(Error::unreadable_outcome()),
        }
    }

    /// Follows the changes to `keys`, from the revision `from` or else from now.
    pub async fn watch(&self, keys: KeyRange, from: Option<Revision>) -> Result<Watch, Error> {
        let from = match from {
            Some(revision) => revision,
            None => match self.query(Query::Usage, Consistency::Linearizable).await?.answer {
                Answer::Usage(usage) => usage.revision.saturating_add(1),
                _ => return Err(Error::unreadable_answer()),
            },
        };
        Ok(Watch::new(self.clone(), keys, from))
    }
}
