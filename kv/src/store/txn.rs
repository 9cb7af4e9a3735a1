//! Transactions. As in etcd, all comparisons and checks come first, and see the store as it was.

use super::layout::{self, Version};
use super::write::Writer;
use super::{Stop, read};
use crate::{KvError, Operation, Put, Response, Txn, TxnResult};

/// The most that a response takes beyond its entries.
const RESPONSE_BYTES: usize = 32;

impl Writer<'_> {
    pub fn txn(&mut self, txn: &Txn) -> Result<TxnResult, Stop> {
        let mut path = Vec::new();
        self.choose(txn, &mut path)?;
        self.run(txn, &mut path.into_iter())
    }

    /// Appends to `path` whether `txn` succeeds, and then the same for each transaction that it will run.
    fn choose(&mut self, txn: &Txn, path: &mut Vec<bool>) -> Result<(), Stop> {
        let mut succeeded = true;
        for compare in &txn.compare {
            succeeded = succeeded && read::holds(&self.state, self.budget, compare)?;
        }
        path.push(succeeded);
        for operation in if succeeded { &txn.success } else { &txn.failure } {
            match operation {
                Operation::Range(range) => read::check_revision(&self.counters, range.revision)?,
                Operation::Put(put) => self.check_put(put)?,
                Operation::Delete(_) => {}
                Operation::Txn(nested) => self.choose(nested, path)?,
            }
        }
        Ok(())
    }

    fn check_put(&mut self, put: &Put) -> Result<(), Stop> {
        if let Some(id) = put.lease.filter(|id| *id != 0) {
            self.lease(id)?;
        }
        if put.value.is_none() || put.lease.is_none() {
            let newest = layout::get(&self.state, &layout::index_key(&put.key))?;
            newest.filter(Version::is_live).ok_or(KvError::KeyNotFound)?;
        }
        Ok(())
    }

    fn run(&mut self, txn: &Txn, path: &mut impl Iterator<Item = bool>) -> Result<TxnResult, Stop> {
        let succeeded = path.next().unwrap_or_default();
        let mut responses = Vec::new();
        for operation in if succeeded { &txn.success } else { &txn.failure } {
            self.budget.answer(RESPONSE_BYTES)?;
            responses.push(match operation {
                Operation::Range(range) => {
                    Response::Range(read::range(&self.state, self.budget, &self.counters, range, false)?)
                }
                Operation::Put(put) => Response::Put(self.put(put)?),
                Operation::Delete(delete) => Response::Deleted(self.delete(delete)?),
                Operation::Txn(nested) => Response::Txn(self.run(nested, path)?),
            });
        }
        Ok(TxnResult { revision: self.counters.usage.revision, succeeded, responses })
    }
}
