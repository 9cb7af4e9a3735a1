//! Changing and reading users and roles.

use hamava_kv::auth::AuthCommand::*;
use hamava_kv::limits::{MAX_KEY_BYTES, MAX_ROLE_BYTES, MAX_ROLES, MAX_USER_ROLES, MAX_USERS};
use hamava_protocol::limits::MAX_USER_BYTES;

use super::*;

fn names(names: &[&str]) -> Result<AuthAnswer, KvError> {
    Ok(AuthAnswer::Names(names.iter().map(|name| name.to_string()).collect()))
}

impl Replica {
    #[track_caller]
    fn assert_refused(&mut self, command: AuthCommand, error: AuthError) {
        let before = (self.status(), self.stored_entries());
        assert_eq!(self.manage(&admin(), &command), Err(KvError::Auth(error)), "{command:?}");
        assert_eq!((self.status(), self.stored_entries()), before);
    }
}

#[test]
fn managing_users_needs_the_right_of_the_key_and_the_role_root() {
    let mut replica = Replica::with_users();
    let plain = Caller(Rights { manages_users: false, ..Rights::all() }, user(ROOT).1);
    let (of_key, of_user) = (KvError::KeyLacks(Right::ManageUsers), KvError::UserLacks(Right::ManageUsers));
    for (caller, refusal) in [(plain, of_key), (user("ann"), of_user)] {
        for command in [Disable, grant_role("ann", ROOT), add_user(ROOT), DeleteUser("unknown".into())] {
            assert_eq!(replica.manage(&caller, &command), Err(refusal));
        }
        let unknown = [AuthQuery::User("unknown".into()), AuthQuery::Role("unknown".into())];
        for query in [AuthQuery::Users, AuthQuery::Roles, AuthQuery::User(ROOT.into())].iter().chain(&unknown) {
            assert_eq!(replica.ask(&caller, query), Err(refusal));
        }
    }
    assert_eq!(replica.ask(&user("ann"), &AuthQuery::User("ann".into())), names(&["app"]));
    assert!(replica.ask(&user("ann"), &AuthQuery::Role("app".into())).is_ok());
    assert_eq!(replica.manage(&user(ROOT), &grant_role("ann", ROOT)), Ok(()));
    assert_eq!(replica.ask(&user("ann"), &AuthQuery::Users), names(&["ann", ROOT]));
}

#[test]
fn authentication_is_never_enabled_without_a_root() {
    let mut replica = Replica::at(Version::V2);
    replica.manage_all([AddRole(ROOT.into())]);
    replica.assert_refused(Enable, AuthError::NoRootUser);
    replica.manage_all([add_user(ROOT)]);
    replica.assert_refused(Enable, AuthError::NoRootRole);
    replica.manage_all([grant_role(ROOT, ROOT), Enable]);
    let revoke = RevokeRole { user: ROOT.into(), role: ROOT.into() };
    let removals = [revoke, DeleteRole(ROOT.into()), DeleteUser(ROOT.into())];
    for removal in removals.clone() {
        replica.assert_refused(removal, AuthError::RootIsNeeded);
    }
    replica.manage_all([Disable].into_iter().chain(removals));
    assert_eq!(replica.ask(&admin(), &AuthQuery::Users), names(&[]));
}

#[test]
fn a_bad_command_names_its_cause_and_changes_nothing() {
    let mut replica = Replica::with_users();
    let (long, read) = ("n".repeat(MAX_USER_BYTES + 1), |keys| permit("app", Allowed::Read, keys));
    for (command, error) in [
        (add_user(""), AuthError::EmptyUser),
        (add_user("ann"), AuthError::UserExists),
        (add_user(&long), AuthError::OverLimit),
        (AddUser { name: "bob".into(), hash: Some(hash(&long)) }, AuthError::OverLimit),
        (SetPassword { name: "ann".into(), hash: hash(&long) }, AuthError::OverLimit),
        (SetPassword { name: "bob".into(), hash: hash("") }, AuthError::UserNotFound),
        (DeleteUser("bob".into()), AuthError::UserNotFound),
        (AddRole(String::new()), AuthError::EmptyRole),
        (AddRole("app".into()), AuthError::RoleExists),
        (AddRole(long.clone()), AuthError::OverLimit),
        (DeleteRole("other".into()), AuthError::RoleNotFound),
        (grant_role("ann", "other"), AuthError::RoleNotFound),
        (RevokeRole { user: "ann".into(), role: ROOT.into() }, AuthError::RoleNotGranted),
        (read(KeyRange::key("")), AuthError::EmptyRange),
        (read(KeyRange { start: "b".into(), end: "b".into() }), AuthError::EmptyRange),
        (RevokePermission { role: "app".into(), keys: KeyRange::key("a/") }, AuthError::PermissionNotGranted),
    ] {
        replica.assert_refused(command, error);
    }
    assert_eq!(replica.manage(&admin(), &read(KeyRange::key(vec![1; MAX_KEY_BYTES + 1]))), Err(KvError::KeyTooLarge));
}

#[test]
fn a_grant_for_the_same_range_replaces_the_permission() {
    let mut replica = Replica::with_users();
    replica.manage_all([
        permit("app", Allowed::Read, KeyRange::prefix("a/")),
        permit("app", Allowed::Write, KeyRange::key("b")),
        RevokePermission { role: "app".into(), keys: KeyRange::prefix("r/") },
    ]);
    let held = [
        Permission { allowed: Allowed::Read, keys: KeyRange::prefix("a/") },
        Permission { allowed: Allowed::Write, keys: KeyRange::key("b") },
        Permission { allowed: Allowed::Write, keys: KeyRange::prefix("w/") },
    ];
    assert_eq!(replica.ask(&admin(), &AuthQuery::Role("app".into())), Ok(AuthAnswer::Permissions(held.into())));
    assert_eq!(replica.usage().revision, 1);
}

#[test]
fn a_new_role_does_not_go_to_the_users_of_a_deleted_one_with_its_name() {
    let mut replica = Replica::with_users();
    replica.manage_all([DeleteRole("app".into()), AddRole("app".into())]);
    assert_eq!(replica.ask(&admin(), &AuthQuery::User("ann".into())), names(&[]));
    assert_eq!(replica.ask(&admin(), &AuthQuery::Role("app".into())), Ok(AuthAnswer::Permissions(vec![])));
}

#[test]
fn users_and_roles_are_bounded_and_a_deletion_makes_room() {
    let mut replica = Replica::at(Version::V2);
    replica.manage_all((0..MAX_USERS).map(|number| add_user(&number.to_string())));
    replica.manage_all((0..MAX_ROLES).map(|number| AddRole(number.to_string())));
    for (add, delete) in [(add_user("new"), DeleteUser("0".into())), (AddRole("new".into()), DeleteRole("0".into()))] {
        replica.assert_refused(add.clone(), AuthError::OverLimit);
        replica.manage_all([delete, add]);
    }
    replica.manage_all((1..=MAX_USER_ROLES).map(|number| grant_role("new", &number.to_string())));
    replica.assert_refused(grant_role("new", "new"), AuthError::OverLimit);
    replica.manage_all([grant_role("new", "1")]);

    let large = |number: usize| permit("new", Allowed::Read, KeyRange::key(format!("{number:01000}")));
    let fitting = MAX_ROLE_BYTES / 1009;
    replica.manage_all((0..fitting).map(large));
    replica.assert_refused(large(fitting), AuthError::OverLimit);
}

#[test]
fn the_audit_log_gets_each_change_that_was_made_and_no_hash() {
    let (mut replica, rights, root) = (Replica::with_users(), Rights::all(), user(ROOT).1);
    let (quota_bytes, history_bytes) = (Some(1 << 30), None);
    let configure = Command::Configure { quota_bytes, history_bytes };
    let bundle = [
        root.encode_command(&add_user("bob")),
        root.encode_command(&add_user("bob")),
        user("ann").1.encode_command(&Disable),
        root.encode(&put("k")),
        Actor::Key.encode_command(&SetPassword { name: "bob".into(), hash: hash("newer") }),
        Actor::Key.encode(&configure),
    ];
    let (_, audit) = replica.bundle_as(Principal { rights: &rights, is_authority: true }, &bundle);
    let expected = [
        AuditRecord::Auth { user: Some(ROOT.into()), command: AddUser { name: "bob".into(), hash: Some(hash("")) } },
        AuditRecord::Auth { user: None, command: SetPassword { name: "bob".into(), hash: hash("") } },
        AuditRecord::Configure { quota_bytes, history_bytes },
    ];
    assert_eq!(audit, expected);
    let by_client = replica.bundle_as(Principal { rights: &rights, is_authority: false }, &[root.encode(&configure)]);
    assert_eq!(by_client, (vec![Err(KvError::NotAuthority)], vec![]));
}
