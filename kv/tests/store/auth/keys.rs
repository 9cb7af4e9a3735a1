//! Which keys a request may touch.

use hamava_kv::KvError::{KeyLacks, UserLacks};

use super::*;

type Refusal = fn(Right) -> KvError;

/// Each way to limit a caller to `a/` and the like, with the refusal that it gets.
fn limited_callers() -> [(Caller, Refusal); 3] {
    let bound = Rights { user: Some("ann".into()), ..Rights::plain(Access::ReadWrite) };
    [(key(within(Access::ReadWrite, "a/")), KeyLacks), (key(bound), UserLacks), (user("ann"), UserLacks)]
}

fn between(start: &'static str, end: &'static str) -> KeyRange {
    KeyRange { start: start.into(), end: end.into() }
}

fn exists(keys: KeyRange) -> Compare {
    Compare { keys, relation: Relation::Greater, target: Target::Version(0) }
}

fn leased(key: &'static str, id: LeaseId) -> Command {
    Command::Put(Put { lease: Some(id), ..Put::new(key, "v") })
}

fn history(keys: KeyRange) -> Changes {
    Changes { from: Cursor::at(1), keys: vec![keys], previous: true }
}

#[test]
fn a_range_must_lie_wholly_within_the_rights() {
    let inside = [KeyRange::key("a/"), KeyRange::key("a/\u{7f}"), KeyRange::prefix("a/"), between("a/x", "a/y")];
    let outside = [KeyRange::key("a"), KeyRange::key("a0"), between("a/", "a0\0"), between("a/", "\0")];
    let mut replica = Replica::with_users();
    for (caller, lacks) in limited_callers() {
        for keys in inside.iter().chain(&outside) {
            let needs = |right| if inside.contains(keys) { Ok(()) } else { Err(lacks(right)) };
            let txn = Txn { compare: vec![exists(keys.clone())], ..Txn::default() };
            for query in
                [Query::Range(Range::new(keys.clone())), Query::Txn(txn), Query::Changes(history(keys.clone()))]
            {
                assert_eq!(replica.read(&caller, &query).map(drop), needs(Right::Read), "{caller:?} {query:?}");
            }
            assert_eq!(replica.ask(&caller, &AuthQuery::Readable(Some(keys.clone()))).map(drop), needs(Right::Read));
            assert_eq!(replica.write(&caller, &Command::Delete(Delete::new(keys.clone()))), needs(Right::Write));
        }
    }
}

#[test]
fn reading_and_writing_are_separate_rights() {
    let mut replica = Replica::with_users();
    let (ann, reader) = (user("ann"), key(Rights::plain(Access::ReadOnly)));
    assert_eq!(replica.write(&ann, &put("w/k")), Ok(()));
    assert_eq!(replica.read(&ann, &get("w/k")), Err(UserLacks(Right::Read)));
    assert_eq!(replica.write(&ann, &put("r/k")), Err(UserLacks(Right::Write)));
    assert_eq!(replica.read(&ann, &get("r/k")), Ok(Answer::Get(None)));
    for returns_previous in [
        Command::Put(Put { previous: true, ..Put::new("w/k", "v") }),
        Command::Delete(Delete { keys: KeyRange::key("w/k"), previous: true }),
    ] {
        assert_eq!(replica.write(&ann, &returns_previous), Err(UserLacks(Right::Read)));
    }
    assert!(matches!(replica.read(&reader, &get("w/k")), Ok(Answer::Get(Some(_)))));
    assert_eq!(replica.write(&reader, &put("w/k")), Err(KeyLacks(Right::Write)));
    let backups_only = key(Rights { access: None, backs_up: true, ..Rights::plain(Access::ReadOnly) });
    assert_eq!(replica.read(&backups_only, &get("w/k")), Err(KeyLacks(Right::Read)));
}

#[test]
fn the_permissions_of_several_roles_cover_a_range_together() {
    let mut replica = Replica::with_users();
    let across = Query::Range(Range::new(between("a/", "r0")));
    replica.manage_all([AuthCommand::AddRole("more".into()), grant_role("ann", "more")]);
    replica.manage_all([permit("more", Allowed::Read, between("a0\0", "r/"))]);
    assert_eq!(replica.read(&user("ann"), &across), Err(UserLacks(Right::Read)));
    replica.manage_all([permit("more", Allowed::Read, KeyRange::key("a0"))]);
    assert!(replica.read(&user("ann"), &across).is_ok());
}

#[test]
fn naming_an_actor_only_takes_rights_away() {
    let mut replica = Replica::with_users();
    let (narrow, root) = (within(Access::ReadWrite, "r/"), user(ROOT).1);
    assert_eq!(replica.write(&Caller(narrow.clone(), root.clone()), &put("r/k")), Ok(()));
    assert_eq!(replica.write(&Caller(narrow.clone(), root.clone()), &put("a/k")), Err(KeyLacks(Right::Write)));
    assert_eq!(replica.write(&Caller(narrow, user("ann").1), &put("r/k")), Err(UserLacks(Right::Write)));
    let bound = Caller(Rights { user: Some("ann".into()), ..Rights::all() }, root);
    assert_eq!(replica.write(&bound, &put("x")), Err(UserLacks(Right::Write)));
    assert_eq!(replica.manage(&bound, &AuthCommand::Disable), Err(UserLacks(Right::ManageUsers)));
    assert_eq!(replica.write(&user("unknown"), &put("a/k")), Err(UserLacks(Right::Write)));
}

#[test]
fn disabling_authentication_frees_actors_but_not_a_key_that_is_bound_to_a_user() {
    let mut replica = Replica::with_users();
    let bound = key(Rights { user: Some("ann".into()), ..Rights::all() });
    replica.manage_all([AuthCommand::Disable]);
    for free in [user("ann"), user("unknown"), Caller(Rights::all(), Actor::Anonymous)] {
        assert_eq!(replica.write(&free, &put("x")), Ok(()));
    }
    assert_eq!(replica.write(&bound, &put("x")), Err(UserLacks(Right::Write)));
    assert_eq!(replica.write(&bound, &put("a/k")), Ok(()));
    replica.manage_all([AuthCommand::DeleteUser("ann".into())]);
    assert_eq!(replica.write(&bound, &put("a/k")), Err(UserLacks(Right::Write)));
}

#[test]
fn both_lists_of_a_transaction_are_checked_at_every_depth() {
    let mut replica = Replica::with_users();
    let allowed = Operation::Put(Put::new("a/k", "v"));
    let comparison = Txn { compare: vec![exists(KeyRange::key("x"))], ..Txn::default() };
    for (caller, lacks) in limited_callers() {
        for (forbidden, right) in [
            (Operation::Range(Range::new(KeyRange::key("x"))), Right::Read),
            (Operation::Put(Put::new("x", "v")), Right::Write),
            (Operation::Delete(Delete::new(KeyRange::key("x"))), Right::Write),
            (Operation::Txn(comparison.clone()), Right::Read),
        ] {
            let nested = Operation::Txn(Txn { failure: vec![forbidden.clone()], ..Txn::default() });
            for (success, failure) in [
                (vec![allowed.clone(), forbidden.clone()], vec![]),
                (vec![allowed.clone()], vec![forbidden]),
                (vec![allowed.clone(), nested], vec![]),
            ] {
                let txn = Command::Txn(Txn { compare: vec![], success, failure });
                assert_eq!(replica.write(&caller, &txn), Err(lacks(right)), "{caller:?} {txn:?}");
            }
        }
    }
    assert_eq!(replica.usage().revision, 1);
    let compare = vec![exists(KeyRange::prefix("r/"))];
    let txn = Txn { compare, success: vec![], failure: vec![allowed] };
    assert_eq!(replica.write(&user("ann"), &Command::Txn(txn)), Ok(()));
    assert_eq!(replica.usage().keys, 1);
}

#[test]
fn a_refusal_is_the_same_whether_or_not_the_key_exists() {
    let (mut empty, mut full) = (Replica::with_users(), Replica::with_users());
    full.put("x", "v").unwrap();
    full.put("y", "v").unwrap();
    full.execute(Command::Compact(3)).unwrap();
    let compare = Txn { compare: vec![exists(KeyRange::key("x"))], ..Txn::default() };
    let past = Range { revision: Some(2), ..Range::new(KeyRange::key("x")) };
    for (caller, lacks) in limited_callers() {
        for replica in [&mut empty, &mut full] {
            let changes = Query::Changes(history(KeyRange::key("x")));
            for query in [get("x"), Query::Range(past.clone()), Query::Txn(compare.clone()), changes] {
                assert_eq!(replica.read(&caller, &query), Err(lacks(Right::Read)));
            }
            let keep_value = Command::Put(Put { value: None, ..Put::new("x", "") });
            for command in [keep_value, leased("x", 9), Command::Delete(Delete::new(KeyRange::key("x")))] {
                assert_eq!(replica.write(&caller, &command), Err(lacks(Right::Write)));
            }
        }
    }
}

#[test]
fn a_lease_needs_the_rights_to_all_of_its_keys() {
    for (caller, lacks) in limited_callers() {
        let mut replica = Replica::with_users();
        for (id, key) in [(1, "a/own"), (2, "a/shared")] {
            replica.write(&caller, &Command::Grant(Lease { id, ttl: 60 })).unwrap();
            replica.write(&caller, &leased(key, id)).unwrap();
        }
        assert!(replica.read(&caller, &Query::Leases).is_ok());
        replica.execute(leased("x", 2)).unwrap();
        assert_eq!(replica.read(&caller, &Query::Leases), Err(lacks(Right::ReadLease)));
        assert_eq!(replica.read(&caller, &Query::Lease { id: 2, keys: true }), Err(lacks(Right::ReadLease)));
        assert!(replica.read(&caller, &Query::Lease { id: 2, keys: false }).is_ok());
        assert!(replica.read(&caller, &Query::Lease { id: 1, keys: true }).is_ok());
        let attach = |id| Operation::Put(Put { lease: Some(id), ..Put::new("a/t", "v") });
        for (id, expected) in [(2, Err(lacks(Right::WriteLease))), (1, Ok(()))] {
            let txn = Command::Txn(Txn { success: vec![attach(id)], ..Txn::default() });
            for command in [leased("a/k", id), txn, Command::Renew(id), Command::Revoke(id)] {
                assert_eq!(replica.write(&caller, &command), expected, "{caller:?} {command:?}");
            }
        }
        assert_eq!((replica.usage().leases, replica.usage().keys), (1, 2));
    }
}

#[test]
fn compacting_needs_the_right_to_write_everything_and_of_a_user_the_role_root() {
    let mut replica = Replica::with_users();
    replica.manage_all([permit("app", Allowed::ReadWrite, KeyRange::prefix(""))]);
    for (caller, lacks) in limited_callers() {
        assert_eq!(replica.write(&caller, &Command::Compact(1)), Err(lacks(Right::Compact)));
    }
    assert_eq!(replica.write(&Caller(Rights::plain(Access::ReadWrite), user(ROOT).1), &Command::Compact(1)), Ok(()));
}

#[test]
fn a_shared_page_of_changes_leaves_out_what_may_not_be_read() {
    let mut replica = Replica::with_users();
    for key in ["a/k", "r/k", "w/k", "x"] {
        replica.put(key, "v").unwrap();
    }
    let everything = AuthQuery::Changes(history(KeyRange::prefix("")));
    let both = Caller(within(Access::ReadOnly, "r/"), user("ann").1);
    for (caller, visible) in
        [(admin(), &["a/k", "r/k", "w/k", "x"][..]), (user("ann"), &["a/k", "r/k"]), (both, &["r/k"])]
    {
        let Ok(AuthAnswer::Changes(page, _)) = replica.ask(&caller, &everything) else { panic!("no changes") };
        assert_eq!(page.changes.iter().map(|change| change.entry.key.clone()).collect::<Vec<_>>(), visible);
        assert!(!page.more());
    }
}

#[test]
fn the_stamp_changes_with_users_roles_and_the_keys_rights_and_not_with_data() {
    let stamp = |replica: &Replica, caller: &Caller| {
        let changes = replica.ask(caller, &AuthQuery::Changes(history(KeyRange::key("a/k"))));
        let Ok(AuthAnswer::Changes(_, stamp)) = changes else { panic!("no changes") };
        assert_eq!(replica.ask(caller, &AuthQuery::Readable(None)), Ok(AuthAnswer::Readable(stamp)));
        stamp
    };
    let mut replica = Replica::with_users();
    let mut seen = vec![stamp(&replica, &key(within(Access::ReadOnly, "a/")))];
    for command in [AuthCommand::DeleteRole("app".into()), AuthCommand::Disable, AuthCommand::Enable] {
        let before = stamp(&replica, &admin());
        replica.put("a/k", "v").unwrap();
        assert_eq!(stamp(&replica, &user("ann")), before);
        seen.push(before);
        replica.manage_all([command]);
        assert!(!seen.contains(&stamp(&replica, &admin())));
    }
    assert_ne!(seen[0], seen[1]);
}
