//! Bounds what one batch may cost to execute.
//!
//! A batch is bounded in bytes, but a bundle of a hundred bytes can read or write megabytes. A certified round is
//! executed again after each crash, so one that did not fit in memory would stop the network for good. A bundle past
//! its budget is left as if it had not been ordered: it has no outcome, and its sender's retry orders it again.

use std::collections::BTreeMap;

use crate::PublicKey;

/// The [cost](crate::storage::Transaction::cost) after which an account's further bundles in a batch are left.
const SHARE: usize = 16 << 20;
/// The same for all writers together.
const WRITERS: usize = 3 * SHARE;

/// Whom a bundle is charged to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Account {
    /// Outside the writers' total, so that it can always revoke them.
    Authority,
    Writer(PublicKey),
    /// Outside it too, so that no leader can crowd out a member's notices, or the orders of a region's key.
    Member(PublicKey),
    /// All other keys together, since a faulty leader can make up any number.
    Strangers,
}

impl Account {
    /// Every bundle leaves an outcome in the store, so those who may not write get only a few.
    fn least_charge(self) -> usize {
        match self {
            Self::Authority | Self::Writer(_) => 0,
            Self::Member(_) => SHARE / 16,
            Self::Strangers => SHARE / 256,
        }
    }
}

/// What the bundles of one batch have cost so far.
#[derive(Default)]
pub(super) struct ExecutionBudget {
    spent: BTreeMap<Account, usize>,
    by_writers: usize,
}

impl ExecutionBudget {
    pub fn allows(&self, account: Account) -> bool {
        let crowded = matches!(account, Account::Writer(_)) && self.by_writers >= WRITERS;
        !crowded && self.spent.get(&account).is_none_or(|spent| *spent < SHARE)
    }

    pub fn charge(&mut self, account: Account, cost: usize) {
        *self.spent.entry(account).or_default() += cost.max(account.least_charge());
        if let Account::Writer(_) = account {
            self.by_writers += cost;
        }
    }
}
