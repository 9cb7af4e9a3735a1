//! Logins, password hashes, and the envelope that names an actor.

use hamava_protocol::limits::MAX_USER_BYTES;

use super::*;

const REVOKED: KvError = KvError::Auth(AuthError::LoginRevoked);

impl Replica {
    fn log_in(&self, name: &str) -> Caller {
        Caller(Rights::all(), Actor::User { name: name.into(), login: Some(self.status().revision) })
    }
}

fn set_password(name: &str) -> AuthCommand {
    AuthCommand::SetPassword { name: name.into(), hash: hash("newer") }
}

#[test]
fn an_anonymous_caller_may_only_ask_for_the_status() {
    let (mut replica, anonymous) = (Replica::with_users(), Caller(Rights::all(), Actor::Anonymous));
    let refused = Err(KvError::Auth(AuthError::LoginRequired));
    assert_eq!(replica.write(&anonymous, &Command::Grant(Lease { id: 1, ttl: 60 })), refused);
    assert_eq!(replica.manage(&anonymous, &AuthCommand::Disable), refused);
    assert_eq!(replica.read(&anonymous, &Query::Usage).map(drop), refused);
    for query in [AuthQuery::Readable(None), AuthQuery::Users, AuthQuery::Login(ROOT.into())] {
        assert_eq!(replica.ask(&anonymous, &query).map(drop), refused);
    }
    let status = AuthStatus { is_enabled: true, revision: 9 };
    assert_eq!(replica.ask(&anonymous, &AuthQuery::Status), Ok(AuthAnswer::Status(status)));
}

#[test]
fn a_new_password_a_deletion_or_disabling_voids_a_login_for_good() {
    let delete = AuthCommand::DeleteUser("ann".into());
    for (voiding, repair) in [
        (vec![set_password("ann")], vec![]),
        (vec![delete], vec![add_user("ann"), grant_role("ann", "app")]),
        (vec![AuthCommand::Disable, AuthCommand::Enable], vec![]),
    ] {
        let mut replica = Replica::with_users();
        let old = replica.log_in("ann");
        assert_eq!(replica.write(&old, &put("a/k")), Ok(()));
        replica.manage_all(voiding);
        assert_eq!(replica.write(&old, &put("a/k")), Err(REVOKED));
        replica.manage_all(repair);
        replica.restart();
        assert_eq!(replica.read(&old, &get("a/k")), Err(REVOKED));
        assert_eq!(replica.ask(&old, &AuthQuery::Readable(None)), Err(REVOKED));
        assert_eq!(replica.write(&replica.log_in("ann"), &put("a/k")), Ok(()));
    }
}

#[test]
fn a_login_outlasts_other_changes_and_has_the_rights_of_the_moment() {
    let mut replica = Replica::with_users();
    let ann = replica.log_in("ann");
    replica.manage_all([set_password(ROOT), add_user("bob"), AuthCommand::Enable]);
    replica.manage_all([permit("app", Allowed::Write, KeyRange::key("x"))]);
    assert_eq!(replica.write(&ann, &put("x")), Ok(()));
}

#[test]
fn a_revocation_holds_for_the_rest_of_its_bundle() {
    let role = AuthCommand::RevokeRole { user: "ann".into(), role: "app".into() };
    let permission = AuthCommand::RevokePermission { role: "app".into(), keys: KeyRange::prefix("a/") };
    let denied = KvError::UserLacks(Right::Write);
    for (revocation, refusal) in [(role, denied), (permission, denied), (set_password("ann"), REVOKED)] {
        let mut replica = Replica::with_users();
        let write = replica.log_in("ann").1.encode(&put("a/k"));
        let bundle = [write.clone(), Actor::Key.encode_command(&revocation), write];
        assert_eq!(replica.send(&Rights::all(), &bundle), [Ok(()), Ok(()), Err(refusal)]);
    }
}

#[test]
fn only_a_key_that_authenticates_reads_hashes() {
    let mut replica = Replica::with_users();
    replica.manage_all([AuthCommand::AddUser { name: "robot".into(), hash: None }, set_password("robot")]);
    replica.manage_all([set_password("ann")]);
    let gateway = key(Rights { authenticates: true, ..Rights::default() });
    let other = Caller(Rights { authenticates: false, ..Rights::all() }, user(ROOT).1);
    for (name, user) in [("ann", Some(Some(hash("newer")))), ("robot", Some(None)), ("unknown", None)] {
        let login = AuthQuery::Login(name.into());
        assert_eq!(replica.ask(&gateway, &login), Ok(AuthAnswer::Login { status: replica.status(), user }));
        assert_eq!(replica.ask(&other, &login), Err(KvError::KeyLacks(Right::Authenticate)));
    }
    assert_eq!(replica.range(Range::new(KeyRange::prefix(""))).unwrap().0.entries, []);
    assert!(!format!("{:?}", set_password("ann")).contains("newer"));
}

#[test]
fn a_malformed_envelope_is_refused() {
    let mut replica = Replica::with_users();
    let (ann, long) = (user("ann").1, user(&"n".repeat(MAX_USER_BYTES + 1)).1);
    let requests = [
        ann.encode(&put("a/k")),
        ann.encode(&get("a/k")),
        ann.encode_command(&add_user("bob")),
        ann.encode_query(&AuthQuery::Role("app".into())),
    ];
    let enveloped = |request: &[u8]| Bytes::from([&ann.encode(&())[..], request].concat());
    let mut malformed = vec![long.encode(&put("a/k")), long.encode(&get("a/k")), enveloped(&[0x81, 0xff])];
    // An unknown actor, a name that is not UTF-8, and a name that claims four gigabytes.
    let actors = [&b"\x80\x03\x06"[..], b"\x80\x02\x01\0\0\0\xff\0\x06", b"\x80\x02\xff\xff\xff\xff"];
    malformed.extend(actors.map(Bytes::from_static));
    malformed.extend(requests.iter().map(|request| enveloped(request)));
    malformed.extend(requests.iter().map(|request| [request, &b"\xff"[..]].concat().into()));
    malformed.extend((0..=ann.encode(&()).len() + 1).map(|length| requests[0].slice(..length)));
    for bytes in malformed {
        let answer: QueryResult = codec::decode(&replica.answer(&Rights::all(), bytes.clone())).unwrap();
        assert_eq!(answer, Err(KvError::Malformed), "{bytes:?}");
        assert_eq!(replica.send(&Rights::all(), &[bytes]), [Err(KvError::Malformed)]);
    }
}

#[test]
fn version_1_refuses_every_envelope() {
    let mut replica = Replica::default();
    let commands = [user(ROOT).1.encode(&put("k")), Actor::Key.encode_command(&add_user(ROOT))];
    assert_eq!(replica.raw(&commands, true), [Err(KvError::Malformed), Err(KvError::Malformed)]);
    for query in [Actor::Anonymous.encode(&get("k")), Actor::Key.encode_query(&AuthQuery::Status)] {
        let answers = replica.application.query(&replica.store, &[query]).unwrap();
        assert_eq!(codec::decode::<QueryResult>(&answers[0]).unwrap(), Err(KvError::Malformed));
    }
    assert!(replica.raw(&[Actor::Key.encode(&put("k"))], false)[0].is_ok());
}
