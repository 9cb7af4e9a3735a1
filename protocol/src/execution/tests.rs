//! Rounds that would cost too much if they were executed whole, and the switch between versions.

mod governance;
mod outcomes;

use bytes::Bytes;

use super::{Executed, Executor, keys};
use crate::storage::{MemoryStore, State, StorageError, Store, Transaction};
use crate::testing::fixtures::{AUTHORITY, genesis, key};
use crate::*;

/// Answers each operation with as many MiB as its first byte says.
struct LargeResults;

impl Application for LargeResults {
    fn load(&mut self, _: &dyn State) -> Result<(), StorageError> {
        Ok(())
    }

    fn execute(&mut self, _: &mut Transaction<'_>, operations: &[Bytes], _: bool) -> Result<Vec<Bytes>, StorageError> {
        Ok(operations.iter().map(|operation| vec![0; usize::from(operation[0]) << 20].into()).collect())
    }

    fn query(&self, _: &dyn State, _: &[Bytes]) -> Result<Vec<Bytes>, StorageError> {
        Ok(Vec::new())
    }
}

const WRITERS: [u8; 4] = [11, 12, 13, 14];
const EXPIRY: Round = Round(8);

struct Rig {
    genesis: Genesis,
    store: MemoryStore,
    executor: Executor,
}

impl Rig {
    fn new() -> Self {
        Self::of(genesis())
    }

    fn at_version_2() -> Self {
        Self::of(genesis().starting_at(Version::V2))
    }

    fn of(genesis: Genesis) -> Self {
        let mut store = MemoryStore::default();
        store.apply(Executor::founding_state(&genesis)).unwrap();
        let executor = Executor::open(&genesis, &store, &mut LargeResults).unwrap().unwrap();
        let mut rig = Self { genesis, store, executor };
        let grant = |seed| Grant { key: key(seed).public(), name: "writer".into(), access: Access::ReadWrite };
        let admit = |seed| rig.sign(AUTHORITY, 0, &Payload::Admin(Admin::AdmitClient(grant(seed))));
        rig.execute(&WRITERS.map(admit));
        rig
    }

    fn sign(&self, signer: u8, nonce: u128, payload: &Payload) -> Bundle {
        Bundle::sign(&self.genesis.network(), &key(signer), nonce, EXPIRY, payload)
    }

    fn asking(&self, signer: u8, count: u128, mebibytes: u8) -> Vec<Bundle> {
        (0..count).map(|nonce| self.sign(signer, nonce, &Payload::Operations(vec![vec![mebibytes].into()]))).collect()
    }

    /// Returns the signers of the bundles that got an outcome.
    fn execute(&mut self, bundles: &[Bundle]) -> Vec<u8> {
        let outcomes = self.outcomes(bundles);
        let seeds: Vec<PublicKey> = (0..=u8::MAX).map(|seed| key(seed).public()).collect();
        let signer = |id| bundles.iter().find(|bundle| bundle.id() == id).unwrap().signer();
        outcomes.iter().map(|(id, _)| seeds.iter().position(|key| *key == signer(*id)).unwrap() as u8).collect()
    }

    fn outcomes(&mut self, bundles: &[Bundle]) -> Vec<(BundleId, Outcome)> {
        let (cluster, round) = (self.genesis.clusters[0].cluster, self.executor.round().next());
        let batch = Batch { cluster, round, reconfigures: false, bundles: bundles.into() };
        let slot = Slot { cluster, epoch: Epoch(0), round, view: View(0) };
        let ballot = VoteData { slot, phase: Phase::Commit, digest: batch.digest() };
        let proof = CommitProof {
            header: batch.header(),
            commit: Certificate { ballot, signatures: Vec::new() },
            changes: None,
        };
        let certified = Verified::trust(CertifiedBatch { batch, seal: proof });
        let Executed { outcomes, .. } =
            self.executor.execute(&mut self.store, &mut LargeResults, &[certified]).unwrap();
        outcomes
    }

    fn order(&mut self, signer: u8, payload: &Payload) -> Outcome {
        let round = self.executor.round();
        let bundle = Bundle::sign(&self.genesis.network(), &key(signer), round.0.into(), round + 8, payload);
        self.outcomes(&[bundle]).remove(0).1
    }

    fn upgrade(&self, version: Version, consenting: &[u8]) -> Payload {
        let consent = |seed: &u8| Consent::sign(&self.genesis.network(), &key(*seed), version);
        Payload::Upgrade(Upgrade { version, consents: consenting.iter().map(consent).collect() })
    }

    fn stores(&self, text: &str) -> bool {
        let mut found = false;
        let search = &mut |_: &[u8], value: Bytes| {
            found |= value.windows(text.len()).any(|window| window == text.as_bytes());
            true
        };
        self.store.scan(keys::REPLICATED.0, keys::REPLICATED.1, search).unwrap();
        found
    }
}

#[test]
fn a_switch_without_every_consent_is_rejected_as_version_1_rejects_it() {
    let mut rig = Rig::new();
    let as_released = Outcome::Rejected("malformed: Unexpected variant tag: 3".into());
    let Payload::Upgrade(mut replayed) = rig.upgrade(Version(3), &[1, 2, 3, 4]) else { unreachable!() };
    replayed.version = Version::V2;
    let attempts = [
        (AUTHORITY, rig.upgrade(Version::V2, &[1, 2, 3, 3, 9])),
        (AUTHORITY, Payload::Upgrade(replayed)),
        (AUTHORITY, rig.upgrade(Version::V1, &[])),
        (AUTHORITY, rig.upgrade(Version(3), &[1, 2, 3, 4])),
        (11, rig.upgrade(Version::V2, &[1, 2, 3, 4])),
    ];
    for (signer, payload) in attempts {
        assert_eq!(rig.order(signer, &payload), as_released);
        assert_eq!(rig.executor.schedule().target, Version::V1);
    }
}

#[test]
fn a_switch_applies_a_window_later_and_takes_texts_out_of_the_state() {
    let mut rig = Rig::new();
    let switch = rig.upgrade(Version::V2, &[1, 2, 3, 4]);
    assert_eq!(rig.order(AUTHORITY, &switch), Outcome::Applied(Vec::new()));
    let schedule = Schedule { previous: Version::V1, target: Version::V2, from: Round(2) + rig.genesis.window };
    assert_eq!(rig.order(AUTHORITY, &switch), Outcome::Applied(Vec::new()));
    rig.executor = Executor::open(&rig.genesis, &rig.store, &mut LargeResults).unwrap().unwrap();
    assert_eq!((rig.executor.schedule(), rig.executor.directory().busy_until), (schedule, schedule.from));

    let outcome = rig.order(AUTHORITY, &Payload::Admin(Admin::FinishRestore));
    assert_eq!((outcome, rig.stores("restore")), (Outcome::Rejected("no restore is under way".into()), false));
}

/// The digest is the one that release 1 computes for these bundles.
#[test]
fn version_1_stores_the_texts_that_it_was_released_with() {
    let mut rig = Rig::new();
    let (network, founders) = (rig.genesis.network(), rig.genesis.clusters[0].clone());
    let grant = |name: String| Admin::AdmitClient(Grant { key: key(20).public(), name, access: Access::ReadOnly });
    let add = |signer, name: &str, size| {
        let members = founders.members[..size].to_vec();
        let membership = Membership { cluster: ClusterId(2), name: name.into(), members, ..founders.clone() };
        Admin::AddCluster(ClusterGenesis::sign(&network, &key(signer), membership))
    };
    let operations = [
        grant("a b".into()),
        grant("a".repeat(64)),
        add(1, "us", 4),
        add(AUTHORITY, "us", 3),
        add(AUTHORITY, "us", 4),
        add(AUTHORITY, "eu", 4),
        Admin::RemoveCluster(ClusterId(1)),
        Admin::FinishRestore,
    ];
    let mut payloads: Vec<Payload> = operations.map(Payload::Admin).into();
    payloads.push(Payload::Operations(vec![Bytes::new(); limits::MAX_BUNDLE_OPERATIONS + 1]));
    payloads.extend([1, 2].map(|backup| Payload::Admin(Admin::BeginRestore(Digest([backup; 32])))));
    payloads.extend([Payload::Operations(Vec::new()), Payload::Admin(Admin::FinishRestore)]);
    payloads.push(Payload::Admin(Admin::BeginRestore(Digest::default())));
    let bundles: Vec<Bundle> = payloads.iter().zip(1..).map(|(it, nonce)| rig.sign(AUTHORITY, nonce, it)).collect();
    rig.execute(&bundles);
    assert_eq!(rig.executor.digest().to_string(), "fc547900315a31893a745eef0bb7902c86c49787b5533f9fed59a73b9692ff5e");
}

#[test]
fn only_a_network_that_was_founded_at_version_2_starts_there() {
    for version in [Version::V1, Version::V2] {
        let (genesis, mut store) = (genesis().starting_at(version), MemoryStore::default());
        store.apply(Executor::founding_state(&genesis)).unwrap();
        let executor = Executor::open(&genesis, &store, &mut LargeResults).unwrap().unwrap();
        assert_eq!((genesis.version(), executor.schedule().version_in(Round(1))), (version, version));
    }
}

#[test]
fn costly_bundles_wait_for_a_retry_and_keep_out_no_other_key() {
    let mut rig = Rig::new();
    let bundles = [rig.asking(11, 3, 8), rig.asking(12, 1, 0)].concat();
    assert_eq!(rig.execute(&bundles), [11, 11, 12]);
    assert_eq!(rig.execute(&bundles), [11]);
    assert_eq!(rig.execute(&bundles), []);
}

#[test]
fn writers_together_keep_out_neither_the_authority_nor_a_member() {
    let mut rig = Rig::new();
    let mut bundles = WRITERS.map(|writer| rig.asking(writer, 2, 8)).concat();
    bundles.push(rig.sign(AUTHORITY, 1, &Payload::Admin(Admin::RevokeClient(key(11).public()))));
    bundles.push(rig.sign(1, 0, &Payload::Notice(Bytes::new())));
    assert_eq!(rig.execute(&bundles), [11, 11, 12, 12, 13, 13, AUTHORITY, 1]);
}

#[test]
fn keys_that_may_not_write_leave_few_outcomes() {
    let mut rig = Rig::new();
    let bundles = [rig.asking(1, 20, 0), rig.asking(100, 200, 0), rig.asking(101, 200, 0), rig.asking(2, 1, 0)];
    let signers = rig.execute(&bundles.concat());
    let count = |signer: u8| signers.iter().filter(|other| **other == signer).count();
    assert_eq!([count(1), count(100) + count(101), count(2)], [16, 256, 1]);
}

#[test]
fn outcomes_that_expire_together_are_forgotten_over_several_rounds() {
    let mut rig = Rig::new();
    let id = |number: usize| BundleId { expiry: Round(1), id: Digest::of(&number) };
    let planted = (0..super::reply_cache::SWEPT_PER_ROUND + 5).map(|number| keys::outcome(id(number)));
    rig.store.apply(planted.map(|key| (key.into(), Some(Bytes::new()))).collect()).unwrap();
    rig.executor = Executor::open(&rig.genesis, &rig.store, &mut LargeResults).unwrap().unwrap();
    for left in [5, 0] {
        rig.execute(&[]);
        let mut found = 0;
        let count = &mut |_: &[u8], _| {
            found += 1;
            true
        };
        rig.store.scan(&keys::outcomes(Round(0)), &keys::outcomes(EXPIRY), count).unwrap();
        assert_eq!((found, rig.store.get(keys::SWEEP).unwrap().is_some()), (left, left > 0));
    }
}
