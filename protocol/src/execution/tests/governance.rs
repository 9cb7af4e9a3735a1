//! The root, its approvals and the regions' keys, rule by rule.

use super::*;
use crate::authority::*;
use crate::codec::{decode, encode};
use crate::execution::queries;
use crate::wire::{AuthorityQuery, Credential};

const ROOT: [u8; 3] = [21, 22, 23];
const REGION: u8 = 30;
const STRANGER: u8 = 99;
const DONE: Outcome = Outcome::Applied(Vec::new());

fn public(seed: u8) -> PublicKey {
    key(seed).public()
}

fn under(prefix: &'static str) -> Rights {
    let ranges = vec![Span { start: prefix.into(), end: Some(format!("{prefix}~").into()) }];
    Rights { ranges, ..Rights::plain(Access::ReadWrite) }
}

fn is_rejected(outcome: Outcome, cause: &str) -> bool {
    matches!(outcome, Outcome::Rejected(text) if text.contains(cause))
}

impl Rig {
    /// A root of 2 of 3, which has given the only cluster to `REGION`.
    fn governed() -> Self {
        let mut rig = Self::at_version_2();
        assert_eq!(rig.approve(rig.rotation(&ROOT), &[AUTHORITY, 21, 22, 23]), DONE);
        assert_eq!(rig.approve(Action::Delegate(rig.delegation(REGION, "eu/")), &[21, 22]), DONE);
        rig
    }

    fn members(&self) -> Membership {
        self.genesis.clusters[0].clone()
    }

    fn ask<T: borsh::BorshDeserialize>(&self, caller: u8, query: AuthorityQuery) -> T {
        decode(&queries::answer(&self.store, &self.genesis.network(), public(caller), &query).unwrap()).unwrap()
    }

    fn generation(&self) -> u32 {
        self.ask::<Powers>(STRANGER, AuthorityQuery::Powers).root.generation
    }

    fn rotation(&self, keys: &[u8]) -> Action {
        Action::Rotate(Root {
            generation: self.generation() + 1,
            threshold: 2,
            keys: keys.iter().copied().map(public).collect(),
        })
    }

    fn delegation(&self, seed: u8, prefix: &'static str) -> Delegation {
        Delegation { cluster: self.members().cluster, name: "eu".into(), key: public(seed), rights: under(prefix) }
    }

    fn approval(&self, action: Action, signers: &[u8], edit: impl FnOnce(&mut Proposal)) -> Payload {
        let (network, name, generation) = (self.genesis.network().id, self.genesis.name.clone(), self.generation());
        let nonce = self.executor.round().0.into();
        let proposal = Proposal { network, name, generation, nonce, expires: u64::MAX, action };
        let mut approval = Approval { proposal, signatures: Default::default() };
        edit(&mut approval.proposal);
        signers.iter().for_each(|seed| approval.sign(&key(*seed)));
        Payload::Approval(Box::new(approval))
    }

    fn approve(&mut self, action: Action, signers: &[u8]) -> Outcome {
        self.order(STRANGER, &self.approval(action, signers, |_| {}))
    }

    fn act(&mut self, signer: u8, action: Action) -> Outcome {
        self.order(signer, &Payload::Action(Box::new(action)))
    }

    fn admission(&self, seed: u8, rights: Rights) -> Action {
        Action::AdmitClient(ClientEntry {
            key: public(seed),
            name: "c".into(),
            rights,
            region: Some(self.members().cluster),
        })
    }

    fn join(&self, admitter: u8, joiner: u8) -> ChangeRequest {
        let (network, member) =
            (self.genesis.network(), Member { name: "new".into(), key: public(joiner), address: String::new() });
        let admission = Box::new(Admission::sign(&network, &key(admitter), &self.members(), member, None));
        let change = if admitter == AUTHORITY { Change::Join(admission) } else { Change::JoinByRegion(admission) };
        ChangeRequest::sign(&network, &key(joiner), &self.members(), change)
    }

    fn restart(&mut self) {
        self.executor = Executor::open(&self.genesis, &self.store, &mut LargeResults).unwrap().unwrap();
    }
}

#[test]
fn a_rotation_needs_every_new_key_and_ends_all_rights_of_the_first() {
    let mut rig = Rig::at_version_2();
    for signers in [&[AUTHORITY, 21, 22][..], &ROOT] {
        assert_eq!(rig.approve(rig.rotation(&ROOT), signers), Outcome::Denied);
    }
    assert_eq!(rig.approve(rig.rotation(&[21]), &[AUTHORITY, 21]), Outcome::Denied, "2 of 1 could approve nothing");
    assert!(rig.executor.sanction(&rig.join(AUTHORITY, 5)).is_some());
    assert_eq!(rig.approve(rig.rotation(&ROOT), &[AUTHORITY, 21, 22, 23]), DONE);
    rig.restart();

    let revoke = Payload::Admin(Admin::RevokeClient(public(11)));
    for payload in [Payload::Operations(Vec::new()), revoke, Payload::Survive(1)] {
        assert_eq!([AUTHORITY, 21].map(|signer| rig.order(signer, &payload)), [Outcome::Denied, Outcome::Denied]);
    }
    assert_eq!(rig.approve(Action::Survive(1), &[AUTHORITY]), Outcome::Denied);
    let leave =
        |signer| ChangeRequest::sign(&rig.genesis.network(), &key(signer), &rig.members(), Change::Leave(public(4)));
    let requests = [rig.join(AUTHORITY, 5), leave(AUTHORITY), leave(4)];
    assert_eq!(requests.map(|request| rig.executor.sanction(&request).is_some()), [false, false, true]);
    assert!(!rig.executor.knows(public(AUTHORITY)));
}

#[test]
fn an_approval_needs_the_threshold_and_counts_once_in_one_network_under_one_root() {
    let mut rig = Rig::governed();
    let order = || Action::Survive(1);
    for denied in [
        rig.approval(order(), &[21], |_| {}),
        rig.approval(order(), &[21, REGION], |_| {}),
        rig.approval(order(), &ROOT, |it| it.network = Digest::default()),
        rig.approval(order(), &ROOT, |it| it.generation = 0),
    ] {
        assert_eq!(rig.order(STRANGER, &denied), Outcome::Denied);
    }
    let misnamed = rig.approval(order(), &ROOT, |it| it.name = "staging".into());
    assert!(is_rejected(rig.order(STRANGER, &misnamed), "another name"));
    assert_eq!(rig.executor.survival().asked, 0);

    let (used, unused) = (rig.approval(order(), &[21, 23], |_| {}), rig.approval(Action::Survive(2), &ROOT, |_| {}));
    assert_eq!(rig.order(STRANGER, &used), DONE);
    rig.restart();
    assert_eq!(rig.order(11, &used), Outcome::Denied);
    assert_eq!(rig.approve(rig.rotation(&ROOT), &ROOT), DONE);
    assert_eq!([used, unused].map(|it| rig.order(11, &it)), [Outcome::Denied, Outcome::Denied]);
    assert_eq!(rig.executor.survival().asked, 1);
}

#[test]
fn a_regions_key_admits_within_its_rights_and_does_nothing_else() {
    let mut rig = Rig::governed();
    let cluster = rig.members().cluster;
    assert_eq!(rig.act(REGION, rig.admission(40, under("eu/a"))), DONE);
    for rights in [under("us/"), Rights { backs_up: true, ..under("eu/") }, Rights::plain(Access::ReadOnly)] {
        assert!(is_rejected(rig.act(REGION, rig.admission(41, rights)), "that its region lacks"));
    }
    let unowned = ClientEntry { key: public(41), name: "c".into(), rights: Rights::all(), region: None };
    for foreign in [rig.admission(11, under("eu/")), Action::RevokeClient(public(11)), Action::AdmitClient(unowned)] {
        assert!(is_rejected(rig.act(REGION, foreign), "belongs to another region, or to the root"));
    }
    for action in [
        Action::Survive(1),
        Action::RemoveCluster(cluster, "eu".into()),
        Action::Delegate(rig.delegation(REGION, "e")),
        Action::RevokeAdmission(ClusterId(2), "us".into(), public(5)),
        Action::Execute(Bytes::from(vec![0])),
        rig.rotation(&[REGION, 31]),
    ] {
        assert!(is_rejected(rig.act(REGION, action), "needs an approval"));
    }
    let other = Membership { cluster: ClusterId(2), name: "us".into(), ..rig.members() };
    let add = Admin::AddCluster(ClusterGenesis::sign(&rig.genesis.network(), &key(REGION), other));
    for operation in [add, Admin::RemoveCluster(cluster), Admin::BeginRestore(Digest::default())] {
        assert!(is_rejected(rig.order(REGION, &Payload::Admin(operation)), "needs an approval"));
    }
    assert_eq!(rig.order(REGION, &Payload::Operations(Vec::new())), Outcome::Denied);
}

#[test]
fn a_new_key_for_a_region_voids_what_the_old_one_signed_and_the_clients_beyond_its_rights() {
    let mut rig = Rig::governed();
    assert_eq!(
        [(40, "eu/a"), (41, "eu/b")].map(|(seed, it)| rig.act(REGION, rig.admission(seed, under(it)))),
        [DONE, DONE]
    );
    let [kept, revoked] = [5, 6].map(|joiner| rig.executor.sanction(&rig.join(REGION, joiner)).unwrap());
    assert_eq!(rig.act(REGION, Action::RevokeAdmission(rig.members().cluster, "eu".into(), public(6))), DONE);
    assert_eq!([kept, revoked].map(|it| rig.executor.upholds(&it)), [true, false]);

    assert!(is_rejected(rig.approve(Action::Delegate(rig.delegation(AUTHORITY, "eu/")), &ROOT), "first key"));
    assert_eq!(rig.approve(Action::Delegate(rig.delegation(31, "eu/a")), &[22, 23]), DONE);
    rig.restart();
    assert_eq!([40, 41, 11].map(|seed| rig.executor.rights(public(seed)).is_some()), [true, false, true]);
    assert_eq!(rig.act(REGION, Action::RevokeClient(public(40))), Outcome::Denied);
    let requests = [rig.join(REGION, 5), rig.join(31, 6), rig.join(31, 5)];
    assert_eq!(requests.map(|request| rig.executor.sanction(&request).is_some()), [false, false, true]);
}

#[test]
fn a_new_region_proves_its_cluster_to_whoever_knows_the_first_key_until_it_is_expelled() {
    let (mut rig, cluster) = (Rig::governed(), ClusterId(7));
    let new = Delegation { cluster, name: "us".into(), ..rig.delegation(31, "us/") };
    assert_eq!(rig.approve(Action::AddRegion(new), &[21, 22]), DONE);
    let member = |seed: u8| Member { name: seed.to_string(), key: public(seed), address: String::new() };
    let members = Membership::new(cluster, "us".into(), Engine::HotStuff, (5..9).map(member).collect()).unwrap();
    let proof = |signer, of| {
        let charter = ClusterGenesis::sign(&rig.genesis.network(), &key(signer), members.clone());
        let charter = ClusterGenesis { mandate: rig.ask(signer, AuthorityQuery::Mandate(of)), ..charter };
        decode::<MembershipProof>(&encode(&MembershipProof {
            genesis: rig.genesis.clone(),
            charter,
            changes: Vec::new(),
        }))
        .unwrap()
    };
    let (sound, mut skipping) = (proof(31, cluster), proof(31, cluster));
    skipping.charter.mandate.as_mut().unwrap().rotations.clear();
    assert_eq!(sound.verify(public(AUTHORITY)).as_ref(), Ok(&members));
    for forged in [skipping, proof(REGION, cluster), proof(REGION, rig.members().cluster)] {
        assert!(forged.verify(public(AUTHORITY)).is_err());
    }

    let learner = rig.executor.sanction_learner(public(5), &Credential::Charter(sound.charter.clone())).unwrap();
    assert!(rig.executor.upholds(&learner));
    assert_eq!(rig.approve(Action::Expel(cluster, "us".into()), &[21, 22]), DONE);
    assert!(!rig.executor.upholds(&learner));
    assert_eq!(rig.order(31, &Payload::Admin(Admin::AddCluster(sound.charter))), Outcome::Denied);
}

#[test]
fn the_audit_names_the_signers_and_a_region_cannot_push_out_the_roots_entries() {
    let mut rig = Rig::governed();
    let (admit, network) = (Payload::Action(Box::new(rig.admission(40, under("eu/")))), rig.genesis.network());
    for round in 0..65 {
        let expiry = rig.executor.round() + 2;
        rig.outcomes(
            &[0; 16]
                .iter()
                .zip(16 * round..)
                .map(|(_, nonce)| Bundle::sign(&network, &key(REGION), nonce, expiry, &admit))
                .collect::<Vec<_>>(),
        );
    }
    let mut entries = Vec::<AuditEntry>::new();
    while let Some(page) =
        rig.ask::<Option<Vec<_>>>(11, AuthorityQuery::Audit(entries.last().map(|it| (it.log, it.number))))
        && !page.is_empty()
    {
        entries.extend(page);
    }
    let (root, region): (Vec<_>, Vec<_>) = entries.iter().partition(|entry| entry.log == AuditLog::Root);
    assert_eq!(root.iter().map(|entry| entry.signers.len()).collect::<Vec<_>>(), [1, 1, 1, 1, 4, 2]);
    assert_eq!((region.len(), region[0].number, &region[0].signers[..]), (1024, 16, &[public(REGION)][..]));
    assert_eq!(rig.ask::<Option<Vec<AuditEntry>>>(40, AuthorityQuery::Audit(None)), None);
}
