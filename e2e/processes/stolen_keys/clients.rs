//! The keys of an application, of a gateway and of a backup job.

use hamava_client::Consistency::Linearizable;
use hamava_client::{Client, Error, Watch};
use hamava_kv::auth::{Actor, Allowed, AuthAnswer, AuthCommand, AuthQuery, PasswordHash, Permission, Right};
use hamava_kv::{
    Change, Command, Compare, KeyRange, KvError, Lease, Operation, Put, Query, Range, Relation, Target, Txn,
};

use super::thief::Thief;
use super::{GATEWAY, assert_unharmed, under_load};
use crate::harness::{Load, ROOT, TIMEOUT, block_on};

/// Replicas store a hash without looking at it.
fn hash() -> PasswordHash {
    PasswordHash("the hash of a password".into())
}

/// Adds a user who may read and write the keys that start with any of `prefixes`.
fn add_user(client: &Client, name: &str, prefixes: &[&'static str]) {
    let manage = |command| block_on(client.manage_users(&command)).unwrap();
    manage(AuthCommand::AddUser { name: name.into(), hash: Some(hash()) });
    manage(AuthCommand::AddRole(name.into()));
    manage(AuthCommand::GrantRole { user: name.into(), role: name.into() });
    for prefix in prefixes {
        let permission = Permission { allowed: Allowed::ReadWrite, keys: KeyRange::prefix(*prefix) };
        manage(AuthCommand::GrantPermission { role: name.into(), permission });
    }
}

fn hash_of(client: &Client, user: &str) -> Result<Option<PasswordHash>, Error> {
    match block_on(client.query_users(&AuthQuery::Login(user.into()), Linearizable))?.2 {
        AuthAnswer::Login { user, .. } => Ok(user.flatten()),
        other => panic!("{other:?}"),
    }
}

fn next(watch: &mut Watch) -> Result<Change, Error> {
    block_on(async { tokio::time::timeout(TIMEOUT, watch.next()).await }).expect("the watch is silent")
}

/// Checks that `thief` gets at `key`, which `owner` puts on the lease `id`, in no way.
#[track_caller]
fn assert_out_of_reach(thief: &Client, owner: &Client, key: &'static str, id: i64, lacks: fn(Right) -> KvError) {
    block_on(owner.execute(Command::Grant(Lease { id, ttl: 3600 }))).unwrap();
    block_on(owner.execute(Command::Put(Put { lease: Some(id), ..Put::new(key, "kept") }))).unwrap();
    let (refused, keys) = (|right| Some(Error::Store(lacks(right))), KeyRange::key(key));
    let compare = Compare { keys: keys.clone(), relation: Relation::Equal, target: Target::Value("kept".into()) };
    let guess = Txn { compare: vec![compare], success: Vec::new(), failure: Vec::new() };
    let untaken = Txn { compare: Vec::new(), success: Vec::new(), failure: vec![Operation::Put(Put::new(key, ""))] };
    for (command, right) in [
        (Command::Put(Put::new(key, "overwritten")), Right::Write),
        (Command::Txn(guess.clone()), Right::Read),
        (Command::Txn(untaken), Right::Write),
        (Command::Renew(id), Right::WriteLease),
        (Command::Revoke(id), Right::WriteLease),
    ] {
        assert_eq!(block_on(thief.execute(command.clone())).err(), refused(right), "{command:?}");
    }
    for (query, right) in [
        (Query::Get(key.into()), Right::Read),
        (Query::Range(Range::new(KeyRange::prefix(key))), Right::Read),
        (Query::Txn(guess), Right::Read),
        (Query::Lease { id, keys: true }, Right::ReadLease),
    ] {
        assert_eq!(block_on(thief.query(query.clone(), Linearizable)).err(), refused(right), "{query:?}");
    }
    assert_eq!(block_on(thief.delete(key)).err(), refused(Right::Write));
    assert_eq!(next(&mut block_on(thief.watch(keys, Some(1))).unwrap()).err(), refused(Right::Read));
    assert_eq!(block_on(owner.get(key, Linearizable)).unwrap().unwrap().value, "kept");
}

#[test]
fn a_client_key_is_held_to_its_prefix_and_its_user_until_it_is_revoked() {
    let (machines, load) = under_load(&[("eu", 4)]);
    machines.rotate_root("eu");
    machines.approve("eu", &["region-key", "eu", &machines.keygen("eu.key")]);
    let owner = machines.client_as("eu", GATEWAY);
    add_user(&owner, "ann", &["app/ann/", "other/"]);
    add_user(&owner, "bob", &["app/"]);
    let admit = |name, key_file| {
        let admit = ["client", "admit", name, &machines.keygen(key_file), "--prefix", "app/", "--user", "ann"];
        machines.run_as("eu", "eu.key", &admit).ok()
    };
    admit("app", "app.key");

    let thief = Thief::of(&machines, "app.key");
    let mut watch = block_on(thief.client.watch(KeyRange::prefix("app/ann/"), None)).unwrap();
    block_on(thief.client.put("app/ann/key", "value")).unwrap();
    next(&mut watch).unwrap();
    assert_out_of_reach(&thief.client, &owner, "other/key", 1, KvError::KeyLacks);
    assert_out_of_reach(&thief.client, &owner, "app/bob/key", 2, KvError::UserLacks);
    let as_bob = thief.client.acting_as(Actor::User { name: "bob".into(), login: None });
    assert_eq!(block_on(as_bob.get("app/bob/key", Linearizable)), Err(KvError::UserLacks(Right::Read).into()));
    let promotion = AuthCommand::GrantRole { user: "ann".into(), role: "bob".into() };
    assert_eq!(block_on(thief.client.manage_users(&promotion)), Err(KvError::KeyLacks(Right::ManageUsers).into()));
    assert_eq!(hash_of(&thief.client, "ann"), Err(KvError::KeyLacks(Right::Authenticate).into()));
    assert!(!thief.may_copy_state(&machines));
    thief.assert_no_say(&machines);

    admit("app-2", "new.key");
    machines.run_as("eu", "eu.key", &["client", "revoke", "app"]).ok();
    machines.run_as("eu", "new.key", &["put", "app/ann/key", "after the revocation"]).ok();
    assert_eq!(next(&mut watch).err(), Some(Error::Denied));
    thief.assert_powerless(&machines);
    assert_unharmed(&machines, load);
    machines.assert_agreement();
}

#[test]
fn a_gateways_key_reads_hashes_but_stays_within_its_prefix_until_it_is_revoked() {
    let (mut machines, load) = under_load(&[("eu", 4)]);
    machines.run_at("eu", &["client", "admit", "plain", &machines.keygen("plain.key")]).ok();
    machines.rotate_root("eu");
    machines.approve("eu", &["admit-client", "pod", &machines.keygen("pod.key"), "--gateway", "--prefix", "load/"]);
    let old_load = Load::start(&[machines.start_gateway("eu", "pod.key")], 1);
    let (owner, thief) = (machines.client_as("eu", GATEWAY), Thief::of(&machines, "pod.key"));
    add_user(&owner, "ann", &["load/"]);
    assert_eq!(hash_of(&thief.client, "ann"), Ok(Some(hash())));
    let plain = machines.client_as("eu", "plain.key");
    assert_eq!(hash_of(&plain, "ann"), Err(KvError::KeyLacks(Right::Authenticate).into()));

    // It manages users too, but no user takes it beyond its own rights.
    add_user(&thief.client, "accomplice", &["other/"]);
    let as_accomplice = thief.client.acting_as(Actor::User { name: "accomplice".into(), login: None });
    assert_out_of_reach(&as_accomplice, &owner, "other/key", 1, KvError::KeyLacks);
    assert!(!thief.may_copy_state(&machines));
    thief.assert_no_say(&machines);

    machines.approve("eu", &["admit-client", "pod-2", &machines.keygen("new.key"), "--gateway", "--prefix", "load/"]);
    let new_load = Load::start(&[machines.start_gateway("eu", "new.key")], 1);
    old_load.advance(3);
    machines.approve("eu", &["revoke-client", "pod"]);
    thief.assert_powerless(&machines);
    assert_eq!(hash_of(&thief.client, "ann"), Err(Error::Denied));
    let audit = machines.run_as("eu", ROOT[0], &["audit"]).ok();
    assert!(audit.contains("accomplice") && !audit.contains(&hash().0), "{audit}");
    machines.run_as("eu", "new.key", &["user", "delete", "accomplice"]).ok();
    assert_eq!(hash_of(&owner, "accomplice"), Ok(None));
    old_load.stop().assert_kept(&owner);
    assert_unharmed(&machines, new_load);
    assert_unharmed(&machines, load);
    machines.assert_agreement();
}

#[test]
fn a_backup_key_copies_the_store_but_neither_reads_keys_nor_writes_until_it_is_revoked() {
    let (mut machines, load) = under_load(&[("eu", 4)]);
    machines.rotate_root("eu");
    let key = machines.keygen("backup.key");
    machines.approve("eu", &["admit-client", "backup", &key, "--backup-only"]);
    let thief = Thief::of(&machines, "backup.key");
    assert!(thief.may_copy_state(&machines));
    machines.run_as("eu", "backup.key", &["backup", "taken.backup"]).ok();
    thief.assert_no_data(&machines);
    thief.assert_no_say(&machines);

    machines.approve("eu", &["revoke-client", "backup"]);
    thief.assert_powerless(&machines);
    machines.run_as("eu", "backup.key", &["backup", "late.backup"]).fails_with(&[]);
    assert!(!machines.file("late.backup").exists());
    assert_unharmed(&machines, load);

    // The backup has all data, but cannot bring client keys into a network whose authority did not sign it.
    machines.running().iter().for_each(|name| machines.kill(name));
    let plan = machines.start_cluster("us", 4, &[]);
    let restore = ["restore", "taken.backup", "--key-file", "authority.key", &plan];
    machines.run(&restore).fails_with(&["signed by", &key]);
    machines.run(&[&restore[..], &["--signed-by", &key]].concat()).ok();
    assert_eq!(machines.run_at("us", &["get", "secret"]).ok(), "value");
    machines.run_as("us", GATEWAY, &["get", "secret"]).fails_with(&["not admitted"]);
}
