//! Evaluating a read whose round and `high` are settled. It needs only a frozen state, so any thread can do it.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;

use crate::authority::Rights;
use crate::codec::encode;
use crate::execution::{APPLICATION, Seats, queries};
use crate::storage::{Scoped, State, StateView, StorageError, Transaction, keys};
use crate::wire::{Answered, Query, Read, ReadReply};
use crate::{Application, Caller, Digest, Epoch, Grant, NetworkId, PublicKey, Round, Version};

/// How many reads other threads evaluate at once for one key, and for all.
const RUNNING_PER_KEY: usize = 4;
const RUNNING: usize = 6;
/// Up to this many, a key with no running read may start one. So it waits for one read of each other key at most.
const RUNNING_FIRST_READS: usize = 16;

pub(crate) struct ReadTask {
    pub caller: Caller,
    pub(super) read: Read,
    pub(super) state: StateView,
    pub(super) epoch: Epoch,
    pub(super) round: Round,
    pub(super) high: Round,
    pub(super) estimate: u64,
    /// The caller's rights now, even if `state` is older.
    pub(super) rights: Arc<Rights>,
    pub(super) network: NetworkId,
    /// The version of the round after `round`.
    pub(super) version: Version,
}

impl ReadTask {
    /// The reply, and its [cost](Transaction::cost).
    pub fn run(self, application: &dyn Application) -> Result<(ReadReply, usize), StorageError> {
        let state = Transaction::new(&*self.state);
        let result = self.evaluate(application, &state)?;
        let Self { round, high, estimate, epoch, .. } = self;
        let digest = Digest::of_bytes(&result);
        let answer = Ok(Answered { round, high, digest, result: self.read.full.then_some(result), estimate });
        Ok((ReadReply { nonce: self.read.nonce, epoch, answer }, state.cost()))
    }

    fn evaluate(&self, application: &dyn Application, state: &dyn State) -> Result<Bytes, StorageError> {
        Ok(match &self.read.query {
            Query::Application(queries) => {
                let data = Scoped { scope: APPLICATION, inner: state };
                let results = match self.version {
                    Version::V1 if self.rights.is_unlimited() => application.query(&data, queries)?,
                    _ => application.query_as(&data, queries, &self.rights)?,
                };
                encode(&results).into()
            }
            Query::High(_) => encode(&Vec::<Bytes>::new()).into(),
            Query::Estimate(_) => Bytes::new(),
            Query::Directory => state.get(keys::DIRECTORY)?.unwrap_or_default(),
            Query::Access => encode(&self.rights.access).into(),
            Query::Authority(query) => queries::answer(state, &self.network, self.caller.key, query)?.into(),
            Query::Survival => encode(&keys::load::<Seats>(state, keys::SEATS)?.unwrap_or_default().survival()).into(),
            Query::Clients => encode(&keys::load_all::<Grant>(state, keys::CLIENTS)?).into(),
        })
    }
}

/// How many reads of each key other threads are evaluating. Each pins a state and may have a large result.
#[derive(Default)]
pub(super) struct RunningReads(BTreeMap<PublicKey, usize>);

impl RunningReads {
    pub fn has_room(&self, key: PublicKey) -> bool {
        let total: usize = self.0.values().sum();
        self.0.get(&key).map_or(total < RUNNING_FIRST_READS, |own| *own < RUNNING_PER_KEY && total < RUNNING)
    }

    pub fn start(&mut self, key: PublicKey) {
        *self.0.entry(key).or_default() += 1;
    }

    pub fn finish(&mut self, key: PublicKey) {
        self.0.entry(key).and_modify(|running| *running -= 1);
        self.0.retain(|_, running| *running > 0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn greedy_keys_leave_room_for_the_first_read_of_another() {
        let (mut running, key) = (RunningReads::default(), |seed| PublicKey([seed; 32]));
        let mut fill =
            |seed| std::iter::from_fn(|| running.has_room(key(seed)).then(|| running.start(key(seed)))).count();
        assert_eq!([1, 2, 3, 4].map(&mut fill), [4, 2, 1, 1]);
        assert_eq!((5..100).map(fill).sum::<usize>(), RUNNING_FIRST_READS - 8);
        running.finish(key(3));
        assert!(running.has_room(key(3)) && !running.has_room(key(1)));
    }
}
