//! The replicated state, and the one function that advances it.

use std::collections::BTreeMap;

use borsh::{BorshDeserialize, BorshSerialize};
use bytes::Bytes;

use super::ration::{Account, Ration};
use super::rejection::{Refused, Rejection, StoredOutcome};
use super::{Directory, Schedule, Seat, Service, admin, keys};
use crate::codec::encode;
use crate::limits::{MAX_BUNDLE_OPERATIONS, MAX_NOTICE_BYTES};
use crate::storage::{Frozen, Scoped, State, StorageError, Store, Transaction, WriteSet, scoped_key};
use crate::wire::Refusal;
use crate::{Access, Application, Bundle, Certified, ClusterId, Digest, Genesis, Grant, Network, Outcome, Payload};
use crate::{PublicKey, Round, Ticket, Verified, Version, Witness};

/// The most expired outcomes that one round deletes. Senders choose their expiries, so any number may share one.
pub(super) const SWEPT_PER_ROUND: usize = 1 << 16;

#[derive(Clone, Copy, BorshSerialize, BorshDeserialize)]
struct Head {
    round: Round,
    digest: Digest,
}

/// What one round did.
#[derive(Debug, Default)]
pub struct Executed {
    /// The outcome of each bundle that was executed for the first time.
    pub outcomes: Vec<(Ticket, Outcome)>,
    /// How many of the application's operations took effect.
    pub operations: usize,
}

/// What admin operations change, and what is kept in memory beside the store.
pub(super) struct Registry {
    pub network: Network,
    pub window: u64,
    pub directory: Directory,
    pub clients: BTreeMap<PublicKey, Access>,
    pub schedule: Schedule,
}

/// A round's writes so far.
pub(super) struct Draft<'a> {
    pub round: Round,
    pub version: Version,
    pub system: Transaction<'a>,
    pub data: Transaction<'a>,
    pub application: &'a mut dyn Application,
}

impl Draft<'_> {
    fn effort(&self) -> usize {
        self.system.effort() + self.data.effort()
    }
}

/// The state after the last executed round.
pub struct Ledger {
    registry: Registry,
    bundle_lifetime: u64,
    head: Head,
    state: Frozen,
}

impl Ledger {
    /// The writes that make round 0.
    pub(crate) fn founding_state(genesis: &Genesis) -> WriteSet {
        let mut seats: Vec<Seat> = (genesis.clusters.iter().cloned())
            .map(|membership| Seat { membership, first: Round(1), last: None })
            .collect();
        seats.sort_by_key(|seat| seat.membership.cluster);
        let directory = Directory { seats, busy_until: Round(0), service: Service::Pristine };
        let head = Head { round: Round(0), digest: genesis.network().id };
        let version = genesis.version();
        let schedule = Schedule { previous: version, target: version, from: Round(0) };
        [(keys::HEAD, encode(&head)), (keys::DIRECTORY, encode(&directory))]
            .into_iter()
            .chain((version > Version::V1).then(|| (keys::VERSION, encode(&schedule))))
            .map(|(key, value)| (Bytes::from_static(key), Some(value.into())))
            .collect()
    }

    /// Opens what `store` holds, if that is a whole state, and loads `application` from it.
    pub fn open(
        genesis: &Genesis,
        store: &dyn Store,
        application: &mut dyn Application,
    ) -> Result<Option<Self>, StorageError> {
        let state = store.freeze();
        let Some(head) = keys::load::<Head>(&*state, keys::HEAD)? else {
            return Ok(None);
        };
        let directory = keys::load(&*state, keys::DIRECTORY)?
            .ok_or_else(|| StorageError::Damaged("the store has no list of clusters".into()))?;
        let grants: Vec<Grant> = keys::load_all(&*state, keys::CLIENTS)?;
        let clients = grants.into_iter().map(|grant| (grant.key, grant.access)).collect();
        let schedule: Schedule = keys::load(&*state, keys::VERSION)?.unwrap_or_default();
        if schedule.target > Version::LATEST {
            let (theirs, ours) = (schedule.target, Version::LATEST);
            let cause = format!("the network runs version {theirs}, and this release supports up to version {ours}");
            return Err(StorageError::Damaged(cause));
        }
        application.load(&Scoped { scope: keys::APPLICATION, inner: &*state })?;
        application.set_version(schedule.version_in(head.round.next()));
        let registry = Registry { network: genesis.network(), window: genesis.window, directory, clients, schedule };
        Ok(Some(Self { registry, bundle_lifetime: genesis.bundle_lifetime, head, state }))
    }

    /// The last executed round.
    pub fn round(&self) -> Round {
        self.head.round
    }

    /// A chain over all rounds so far: `H(previous, round, batch digests, write set)`.
    pub fn digest(&self) -> Digest {
        self.head.digest
    }

    /// The clusters.
    pub fn directory(&self) -> &Directory {
        &self.registry.directory
    }

    /// Which version runs which rounds.
    pub fn schedule(&self) -> Schedule {
        self.registry.schedule
    }

    /// Whether `application` needs another round, even an empty one.
    pub(crate) fn has_upkeep(&self, application: &dyn Application) -> bool {
        !self.is_restoring() && application.has_upkeep()
    }

    pub(crate) fn state(&self) -> &Frozen {
        &self.state
    }

    /// Takes the same state from `store` again. Only local keys change between rounds.
    pub(crate) fn refreeze(&mut self, store: &dyn Store) {
        self.state = store.freeze();
    }

    pub(crate) fn access(&self, key: PublicKey) -> Option<Access> {
        let registry = &self.registry;
        (key == registry.network.authority).then_some(Access::ReadWrite).or(registry.clients.get(&key).copied())
    }

    /// Whether `key` must wait for a restore to finish.
    pub(crate) fn is_closed_to(&self, key: PublicKey) -> bool {
        self.is_restoring() && key != self.registry.network.authority
    }

    fn is_restoring(&self) -> bool {
        matches!(self.directory().service, Service::Restoring(_))
    }

    pub(crate) fn has_retired(&self, cluster: ClusterId) -> Result<bool, StorageError> {
        Ok(self.state.get(&keys::retired(cluster))?.is_some())
    }

    /// The round that executed a bundle and what came of it, until the bundle expires.
    pub(crate) fn outcome(&self, ticket: Ticket) -> Result<Option<(Round, Outcome)>, StorageError> {
        let stored: Option<(Round, StoredOutcome)> = keys::load(&*self.state, &keys::outcome(ticket))?;
        Ok(stored.map(|(round, outcome)| (round, outcome.into())))
    }

    /// Whether a bundle with this expiry could execute in the next round.
    pub(crate) fn check_expiry(&self, expiry: Round) -> Result<(), Refusal> {
        match expiry {
            _ if expiry <= self.round() => Err(Refusal::Expired),
            _ if expiry > self.round().next() + self.bundle_lifetime => Err(Refusal::Premature),
            _ => Ok(()),
        }
    }

    /// Whether `bundle` is worth a place in the queue. Only execution decides what it may do.
    pub(crate) fn screen(&self, bundle: &Bundle) -> Result<(), Refusal> {
        let signer = bundle.signer();
        let is_allowed = if bundle.is_notice() {
            self.witness(signer).is_some() && bundle.size() <= MAX_NOTICE_BYTES
        } else {
            self.access(signer) == Some(Access::ReadWrite)
        };
        if !is_allowed {
            return Err(Refusal::Denied);
        }
        if self.is_closed_to(signer) {
            return Err(Refusal::Restoring);
        }
        self.check_expiry(bundle.ticket().expiry)
    }

    fn witness(&self, key: PublicKey) -> Option<Witness> {
        let mut memberships = self.directory().seats.iter().map(|seat| &seat.membership);
        let membership = memberships.find(|membership| membership.contains(key))?;
        Some(Witness { key, cluster: membership.cluster, epoch: membership.epoch, needed: membership.faults() + 1 })
    }

    /// Executes the next round. A replica passes the batch of every cluster in it; recovery from a lost region
    /// leaves that region's out, and it counts as empty.
    pub fn execute(
        &mut self,
        store: &mut dyn Store,
        application: &mut dyn Application,
        batches: &[Verified<Certified>],
    ) -> Result<Executed, StorageError> {
        let round = self.round().next();
        let find = |seat: &Seat| {
            let place = (seat.membership.cluster, round);
            batches.iter().find(|certified| (certified.batch.cluster, certified.batch.round) == place)
        };
        let ordered: Vec<&Verified<Certified>> = self.directory().seats_in(round).filter_map(find).collect();

        let before = self.directory().clone();
        let base = self.state.clone();
        let data = Scoped { scope: keys::APPLICATION, inner: &*base };
        let (system, data) = (Transaction::new(&*base), Transaction::new(&data));
        let mut draft = Draft { round, version: self.schedule().version_in(round), system, data, application };
        let mut executed = Executed::default();
        for certified in &ordered {
            self.execute_batch(&mut draft, &certified.batch.bundles, &mut executed)?;
        }
        for certified in &ordered {
            self.registry.reconfigure(&certified.seal);
        }
        self.end_round(&mut draft)?;
        if *self.directory() != before {
            draft.system.put(keys::DIRECTORY, encode(self.directory()));
        }
        draft.application.set_version(self.schedule().version_in(round.next()));

        let data = draft.data.into_writes().into_iter();
        let data = data.map(|(key, value)| (Bytes::from(scoped_key(keys::APPLICATION, &key)), value));
        let mut writes: WriteSet = draft.system.into_writes().into_iter().chain(data).collect();
        let digests: Vec<Digest> = ordered.iter().map(|certified| certified.seal.header.digest()).collect();
        self.head = Head { round, digest: Digest::of_large(&(self.digest(), round, digests, &writes)) };
        writes.insert(Bytes::from_static(keys::HEAD), Some(encode(&self.head).into()));
        store.apply(writes)?;
        self.state = store.freeze();
        Ok(executed)
    }

    /// Executes each bundle that is new, within its lifetime and within its ration, and keeps its outcome for retries.
    fn execute_batch(
        &mut self,
        draft: &mut Draft,
        bundles: &[Bundle],
        done: &mut Executed,
    ) -> Result<(), StorageError> {
        let mut ration = Ration::default();
        for bundle in bundles {
            let (ticket, account) = (bundle.ticket(), self.account(bundle.signer()));
            let key = keys::outcome(ticket);
            let is_due = self.check_expiry(ticket.expiry).is_ok() && ration.allows(account);
            if !is_due || (draft.system.get(&key)?.is_some() && !planted!(NoRetryTable)) {
                continue;
            }
            let before = draft.effort();
            let outcome = self.execute_bundle(draft, bundle)?;
            if let StoredOutcome::Applied(results) = &outcome {
                done.operations += results.len();
            }
            draft.system.put(key, encode(&(draft.round, &outcome)));
            done.outcomes.push((ticket, outcome.into()));
            ration.charge(account, draft.effort() - before);
        }
        Ok(())
    }

    fn account(&self, signer: PublicKey) -> Account {
        match self.access(signer) {
            _ if signer == self.registry.network.authority => Account::Authority,
            Some(Access::ReadWrite) => Account::Writer(signer),
            _ if self.witness(signer).is_some() => Account::Member(signer),
            _ => Account::Strangers,
        }
    }

    fn execute_bundle(&mut self, draft: &mut Draft, bundle: &Bundle) -> Result<StoredOutcome, StorageError> {
        let (signer, version) = (bundle.signer(), draft.version);
        let by_authority = signer == self.registry.network.authority;
        if by_authority && bundle.upgrade().is_some_and(|upgrade| self.registry.upgrade(draft, &upgrade)) {
            return Ok(StoredOutcome::Applied(Vec::new()));
        }
        Ok(match bundle.payload_in(version) {
            Err(fault) => StoredOutcome::rejected(version, Refused(Rejection::Malformed, Some(fault))),
            Ok(Payload::Admin(operation)) if by_authority => admin::execute(&mut self.registry, draft, operation)?,
            Ok(Payload::Upgrade(_)) if by_authority => StoredOutcome::rejected(version, Rejection::UpgradeNotAgreed),
            Ok(Payload::Admin(_) | Payload::Upgrade(_)) => StoredOutcome::Denied,
            Ok(_) if self.is_restoring() => StoredOutcome::rejected(version, Rejection::Restoring),
            Ok(Payload::Operations(_)) if self.access(signer) != Some(Access::ReadWrite) => StoredOutcome::Denied,
            Ok(Payload::Operations(operations)) if operations.len() > MAX_BUNDLE_OPERATIONS => {
                StoredOutcome::rejected(version, Rejection::TooManyOperations)
            }
            Ok(Payload::Operations(operations)) => {
                self.registry.directory.service = Service::Serving;
                StoredOutcome::Applied(draft.application.execute(&mut draft.data, &operations, by_authority)?)
            }
            Ok(Payload::Notice(notice)) => match self.witness(signer) {
                Some(witness) => {
                    draft.application.notice(&mut draft.data, witness, &notice)?;
                    StoredOutcome::Applied(Vec::new())
                }
                None => StoredOutcome::Denied,
            },
        })
    }

    /// Deleting one late is harmless: its bundle has expired, and is not executed again.
    fn sweep_outcomes(&self, draft: &mut Draft) -> Result<(), StorageError> {
        let resumed = self.state.get(keys::SWEEP)?.inspect(|_| draft.system.delete(keys::SWEEP));
        let from = resumed.unwrap_or_else(|| keys::outcomes(draft.round.back(1)).into());
        let mut swept = 0;
        self.state.scan(&from, &keys::outcomes(draft.round), &mut |key, _| {
            swept += 1;
            if swept > SWEPT_PER_ROUND {
                draft.system.put(keys::SWEEP, key.to_vec());
            } else {
                draft.system.delete(key.to_vec());
            }
            swept <= SWEPT_PER_ROUND
        })
    }

    fn end_round(&mut self, draft: &mut Draft) -> Result<(), StorageError> {
        self.sweep_outcomes(draft)?;
        let window = self.registry.window;
        self.registry.directory.seats.retain(|seat| seat.last.is_none_or(|last| draft.round < last + window));
        if self.is_restoring() { Ok(()) } else { draft.application.end_round(&mut draft.data) }
    }
}
