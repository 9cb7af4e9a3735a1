//! The store as the protocol sees it.

use std::sync::{Arc, Mutex, PoisonError};

use borsh::BorshDeserialize;
use bytes::Bytes;
use hamava_protocol::storage::{State, StorageError, Transaction};
use hamava_protocol::{Application, NoticeSender, Time, Version, codec};

use crate::expiry::{Expiry, NOTICE_LEASES, Notice};
use crate::limits::{MAX_COMMAND_BYTES, MAX_READ_QUERIES};
use crate::store::budget::Budget;
use crate::store::layout::{self, COUNTERS, Counters, StoredLease};
use crate::store::write::Writer;
use crate::store::{Stop, changes, clock, compact, lease, prefetch, read, separate};
use crate::{Answer, Applied, Command, Effect, KvError, Lease, Query, Usage};

/// The key-value store. Its operations are [`Command`]s and its queries are [`Query`]s.
#[derive(Default)]
pub struct KvApplication {
    counters: Counters,
    /// The counters as the state has them: from the end of the last round.
    stored: Counters,
    expiry: Expiry,
    gauge: UsageGauge,
}

/// Shows another thread the [`Usage`] at the end of the last round.
#[derive(Clone, Debug, Default)]
pub struct UsageGauge(Arc<Mutex<Counters>>);

impl UsageGauge {
    /// The latest figures.
    pub fn get(&self) -> Usage {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).usage
    }
}

/// The usage of the store whose state this is.
pub fn usage(state: &dyn State) -> Result<Usage, StorageError> {
    Ok(Counters::read(state)?.usage)
}

impl KvApplication {
    /// A gauge that follows this store.
    pub fn gauge(&self) -> UsageGauge {
        self.gauge.clone()
    }

    fn mark_stored(&mut self) {
        self.stored = self.counters;
        *self.gauge.0.lock().unwrap_or_else(PoisonError::into_inner) = self.counters;
    }

    /// Keeps what `change` does only if it succeeds.
    fn atomically<T>(
        &mut self,
        state: &mut Transaction<'_>,
        budget: &mut Budget,
        change: impl FnOnce(&mut Writer<'_>) -> Result<T, Stop>,
    ) -> Result<T, Stop> {
        budget.begin()?;
        let mut writer = Writer::new(state, self.counters, budget);
        let done = change(&mut writer)?;
        writer.finish()?;
        self.counters = writer.counters;
        let writes = writer.state.into_writes();
        state.extend(writes);
        Ok(done)
    }

    fn apply(
        &mut self,
        state: &mut Transaction<'_>,
        budget: &mut Budget,
        operation: &[u8],
        by_authority: bool,
    ) -> Result<Applied, Stop> {
        let (command, effect) = self.atomically(state, budget, |writer| {
            let command: Command = decode(operation)?;
            command.check()?;
            let effect = carry_out(writer, &command, by_authority)?;
            Ok((command, effect))
        })?;
        match (command, &effect) {
            (Command::Revoke(id), _) => self.expiry.ended(id),
            (_, Effect::Lease(Lease { id, ttl: ttl @ 1.. })) => {
                self.expiry.renewed(*id, *ttl, self.counters.renewals, self.counters.added.clock);
            }
            _ => {}
        }
        Ok(Applied { revision: self.counters.usage.revision, effect })
    }
}

fn decode<T: BorshDeserialize>(bytes: &[u8]) -> Result<T, KvError> {
    if bytes.len() > MAX_COMMAND_BYTES {
        return Err(KvError::CommandTooLarge);
    }
    borsh::from_slice(bytes)
        .map_err(|error| error.get_ref().and_then(|cause| cause.downcast_ref().copied()).unwrap_or(KvError::Malformed))
}

fn carry_out(writer: &mut Writer<'_>, command: &Command, by_authority: bool) -> Result<Effect, Stop> {
    match command {
        Command::Put(put) => return writer.put(put).map(Effect::Put),
        Command::Delete(delete) => return writer.delete(delete).map(Effect::Deleted),
        Command::Txn(txn) => return writer.txn(txn).map(Effect::Txn),
        Command::Grant(lease) => return writer.grant(*lease).map(Effect::Lease),
        Command::Renew(id) => return writer.renew(*id).map(Effect::Lease),
        Command::Revoke(id) => writer.revoke(*id)?,
        Command::Compact(revision) => compact::compact(&mut writer.counters, *revision)?,
        Command::Configure { .. } if !by_authority => return Err(KvError::NotAuthority.into()),
        Command::Configure { quota_bytes, history_bytes } => {
            let usage = &mut writer.counters.usage;
            usage.quota_bytes = quota_bytes.unwrap_or(usage.quota_bytes);
            usage.history_limit_bytes = history_bytes.unwrap_or(usage.history_limit_bytes);
        }
    }
    Ok(Effect::Done)
}

fn answer(state: &dyn State, counters: &Counters, budget: &mut Budget, query: &[u8]) -> Result<Answer, Stop> {
    budget.begin()?;
    let query: Query = decode(query)?;
    query.check()?;
    let revision = counters.usage.revision;
    Ok(match query {
        Query::Get(key) => Answer::Get(read::get(state, budget, &key)?),
        Query::Range(range) => {
            read::check_revision(counters, range.revision)?;
            Answer::Range(read::range(state, budget, counters, &range, true)?)
        }
        Query::Txn(txn) => Answer::Txn(Writer::new(state, *counters, budget).txn(&txn)?),
        Query::Changes(query) => Answer::Changes(changes::page(state, budget, counters, &query)?),
        Query::Lease { id, keys } => {
            let stored: Option<StoredLease> = layout::get(state, &layout::lease_key(id))?;
            let keys = if keys { lease::keys(state, budget, id)? } else { Vec::new() };
            Answer::Lease { revision, lease: stored.map(|lease| Lease { id, ttl: lease.ttl }), keys }
        }
        Query::Leases => {
            let mut ids = Vec::new();
            lease::all(state, |id, _| -> Result<(), Stop> {
                ids.push(id);
                Ok(budget.work(1).and(budget.answer(size_of_val(&id)))?)
            })?;
            Answer::Leases { revision, ids }
        }
        Query::Usage => Answer::Usage(counters.usage),
    })
}

fn encode_result<T: borsh::BorshSerialize>(
    result: Result<T, Stop>,
    budget: &mut Budget,
) -> Result<Bytes, StorageError> {
    let result = separate(result)?;
    if result.is_err() {
        budget.discard_answer();
    }
    Ok(codec::encode(&result).into())
}

impl Application for KvApplication {
    fn load(&mut self, state: &dyn State) -> Result<(), StorageError> {
        self.counters = Counters::read(state)?;
        self.mark_stored();
        let mut leases = Vec::new();
        lease::all(state, |id, lease| -> Result<(), StorageError> {
            leases.push((id, lease));
            Ok(())
        })?;
        self.expiry.replace(leases);
        Ok(())
    }

    fn set_version(&mut self, version: Version) {
        if version >= Version::V2 {
            self.counters.switch_to_v2();
        }
    }

    fn execute(
        &mut self,
        state: &mut Transaction<'_>,
        operations: &[Bytes],
        by_authority: bool,
    ) -> Result<Vec<Bytes>, StorageError> {
        let budget = &mut Budget::default();
        operations.iter().map(|bytes| encode_result(self.apply(state, budget, bytes, by_authority), budget)).collect()
    }

    fn notice(&mut self, state: &mut Transaction<'_>, from: NoticeSender, notice: &[u8]) -> Result<(), StorageError> {
        let Notice { expired, reading } = Notice::decode(notice, self.counters.is_v2());
        if let Some(reading) = reading {
            clock::report(state, &mut self.counters.added.clock, from, reading)?;
        }
        let budget = &mut Budget::default();
        for (id, renewal) in expired.into_iter().take(NOTICE_LEASES) {
            // What does not fit the budget is named again.
            if separate(self.atomically(state, budget, |writer| writer.record_expiry_report(from, id, renewal)))?
                == Ok(true)
            {
                self.expiry.ended(id);
            }
        }
        Ok(())
    }

    fn end_round(&mut self, state: &mut Transaction<'_>) -> Result<(), StorageError> {
        compact::step(state, &mut self.counters, &self.stored)?;
        if self.counters != self.stored {
            state.put(vec![COUNTERS], self.counters.encode());
            self.mark_stored();
        }
        self.expiry.round_ended();
        Ok(())
    }

    fn has_upkeep(&self) -> bool {
        // A leader of the first release starts no round for this, and would be replaced for that.
        self.counters.is_v2() && compact::is_unfinished(&self.counters)
    }

    fn query(&self, state: &dyn State, queries: &[Bytes]) -> Result<Vec<Bytes>, StorageError> {
        let counters = Counters::read(state)?;
        let budget = &mut Budget::default();
        if counters.is_v2() && queries.len() > MAX_READ_QUERIES {
            return Ok(vec![encode_result::<Answer>(Err(KvError::TooManyQueries.into()), budget)?]);
        }
        queries.iter().map(|query| encode_result(answer(state, &counters, budget, query), budget)).collect()
    }

    fn prefetch(&self, state: &dyn State, operations: &[Bytes]) -> Result<(), StorageError> {
        operations.iter().filter_map(|bytes| decode(bytes).ok()).try_for_each(|it| prefetch::command(state, &it))
    }

    fn estimate(&self, query: &[u8], now: Time) -> u64 {
        match decode(query) {
            Ok(Query::Lease { id, .. }) => self.expiry.remaining(id, now).as_millis().try_into().unwrap_or(u64::MAX),
            _ => 0,
        }
    }

    fn tick(&mut self, now: Time, stalled: bool) -> Option<Bytes> {
        let clock = self.counters.is_v2().then_some(self.counters.added.clock);
        self.expiry.tick(now, stalled, clock).map(|notice| notice.encode().into())
    }
}
