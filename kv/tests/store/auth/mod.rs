//! The rights of client keys, and users and roles.

mod keys;
mod logins;
mod manage;

use bytes::Bytes;
use hamava_kv::auth::*;
use hamava_kv::*;
use hamava_protocol::authority::{Rights, Span};
use hamava_protocol::{Access, Application, Principal, Version, codec};

use crate::Replica;

/// A client key, and the actor that it names.
#[derive(Clone, Debug)]
struct Caller(Rights, Actor);

fn admin() -> Caller {
    Caller(Rights::all(), Actor::Key)
}

fn key(rights: Rights) -> Caller {
    Caller(rights, Actor::Key)
}

/// A user behind a key that has every right.
fn user(name: &str) -> Caller {
    Caller(Rights::all(), Actor::User { name: name.into(), login: None })
}

fn within(access: Access, prefix: &'static str) -> Rights {
    let keys = KeyRange::prefix(prefix);
    Rights { ranges: vec![Span { end: keys.limit(), start: keys.start }], ..Rights::plain(access) }
}

fn put(key: &'static str) -> Command {
    Command::Put(Put::new(key, "v"))
}

fn get(key: &'static str) -> Query {
    Query::Get(key.into())
}

fn hash(text: &str) -> PasswordHash {
    PasswordHash(text.into())
}

fn add_user(name: &str) -> AuthCommand {
    AuthCommand::AddUser { name: name.into(), hash: Some(hash("secret")) }
}

fn grant_role(user: &str, role: &str) -> AuthCommand {
    AuthCommand::GrantRole { user: user.into(), role: role.into() }
}

fn permit(role: &str, allowed: Allowed, keys: KeyRange) -> AuthCommand {
    AuthCommand::GrantPermission { role: role.into(), permission: Permission { allowed, keys } }
}

impl Replica {
    /// Authentication is enabled. The user `ann` has the role `app`, which may read and write `a/`, read `r/` and
    /// write `w/`.
    fn with_users() -> Self {
        let mut replica = Self::at(Version::V2);
        replica.manage_all([
            add_user(ROOT),
            grant_role(ROOT, ROOT),
            add_user("ann"),
            AuthCommand::AddRole("app".into()),
            permit("app", Allowed::ReadWrite, KeyRange::prefix("a/")),
            permit("app", Allowed::Read, KeyRange::prefix("r/")),
            permit("app", Allowed::Write, KeyRange::prefix("w/")),
            grant_role("ann", "app"),
            AuthCommand::Enable,
        ]);
        replica
    }

    fn bundle_as(&mut self, principal: Principal<'_>, operations: &[Bytes]) -> (Vec<CommandResult>, Vec<AuditRecord>) {
        let mut audit = Vec::new();
        let results = self.round(|application, state| application.execute_as(state, operations, principal, &mut audit));
        let results = results.unwrap().iter().map(|result| codec::decode(result).unwrap()).collect();
        (results, audit.iter().map(|record| codec::decode(record).unwrap()).collect())
    }

    fn send(&mut self, rights: &Rights, operations: &[Bytes]) -> Vec<Result<(), KvError>> {
        let (results, _) = self.bundle_as(Principal { rights, is_authority: false }, operations);
        results.into_iter().map(|result| result.map(drop)).collect()
    }

    fn write(&mut self, Caller(rights, actor): &Caller, command: &Command) -> Result<(), KvError> {
        self.send(rights, &[actor.encode(command)]).remove(0)
    }

    fn manage(&mut self, Caller(rights, actor): &Caller, command: &AuthCommand) -> Result<(), KvError> {
        self.send(rights, &[actor.encode_command(command)]).remove(0)
    }

    fn manage_all(&mut self, commands: impl IntoIterator<Item = AuthCommand>) {
        let operations: Vec<_> = commands.into_iter().map(|command| Actor::Key.encode_command(&command)).collect();
        self.send(&Rights::all(), &operations).into_iter().for_each(Result::unwrap);
    }

    fn answer(&self, rights: &Rights, query: Bytes) -> Bytes {
        self.application.query_as(&self.store, &[query], rights).unwrap().remove(0)
    }

    fn read(&self, Caller(rights, actor): &Caller, query: &Query) -> QueryResult {
        codec::decode(&self.answer(rights, actor.encode(query))).unwrap()
    }

    fn ask(&self, Caller(rights, actor): &Caller, query: &AuthQuery) -> Result<AuthAnswer, KvError> {
        let result: AuthResult = codec::decode(&self.answer(rights, actor.encode_query(query))).unwrap();
        result.map(|(_, answer)| answer)
    }

    fn status(&self) -> AuthStatus {
        let Ok(AuthAnswer::Status(status)) = self.ask(&admin(), &AuthQuery::Status) else { panic!("no status") };
        status
    }
}
