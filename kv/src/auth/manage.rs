//! Changing and reading users and roles.

use hamava_protocol::limits::MAX_USER_BYTES;
use hamava_protocol::storage::State;

use super::tables::{Named, Role, Settings, User};
use super::{
    Actor, Allowed, AuthAnswer, AuthCommand, AuthError, AuthQuery, PasswordHash, Permission, Permits, ROOT, Right,
};
use crate::check::check_keys;
use crate::limits::{MAX_ROLE_BYTES, MAX_ROLES, MAX_USER_ROLES, MAX_USERS};
use crate::store::budget::Budget;
use crate::store::layout::Counters;
use crate::store::write::Writer;
use crate::store::{Stop, changes};
use crate::{KeyRange, KvError, Query};

impl From<AuthError> for Stop {
    fn from(error: AuthError) -> Self {
        KvError::Auth(error).into()
    }
}

fn require(holds: bool, otherwise: AuthError) -> Result<(), AuthError> {
    holds.then_some(()).ok_or(otherwise)
}

fn check_length(text: &str) -> Result<(), AuthError> {
    require(text.len() <= MAX_USER_BYTES, AuthError::OverLimit)
}

impl AuthCommand {
    /// The command as the audit log keeps it.
    pub(crate) fn without_hash(mut self) -> Self {
        if let Self::AddUser { hash: Some(hash), .. } | Self::SetPassword { hash, .. } = &mut self {
            *hash = PasswordHash::default();
        }
        self
    }
}

/// Carries out a command that is permitted.
pub(crate) fn carry_out(writer: &mut Writer<'_>, command: &AuthCommand) -> Result<(), Stop> {
    let mut editor = Editor { settings: Settings::read(&writer.state)?, writer };
    // As in etcd, enabling authentication and a command that changes nothing take no revision.
    editor.settings.status.revision += u64::from(editor.apply(command)?);
    editor.settings.write(&mut editor.writer.state);
    Ok(())
}

struct Editor<'a, 'b> {
    writer: &'a mut Writer<'b>,
    settings: Settings,
}

impl Editor<'_, '_> {
    fn find<T: Named>(&mut self, name: &str) -> Result<Option<T>, Stop> {
        check_length(name)?;
        T::read(&self.writer.state, self.writer.budget, name)
    }

    fn user(&mut self, name: &str) -> Result<User, Stop> {
        Ok(self.find(name)?.ok_or(AuthError::UserNotFound)?)
    }

    fn role(&mut self, name: &str) -> Result<Role, Stop> {
        Ok(self.find(name)?.ok_or(AuthError::RoleNotFound)?)
    }

    fn put(&mut self, name: &str, record: &impl Named) -> Result<bool, Stop> {
        record.write(&mut self.writer.state, self.writer.budget, name).map(|()| true)
    }

    fn keep_root(&self, is_root: bool) -> Result<(), AuthError> {
        require(!(is_root && self.settings.status.is_enabled), AuthError::RootIsNeeded)
    }

    /// Returns whether the command takes a revision.
    fn apply(&mut self, command: &AuthCommand) -> Result<bool, Stop> {
        let next = self.settings.status.revision + 1;
        match command {
            AuthCommand::Enable => {
                let root: User = self.find(ROOT)?.ok_or(AuthError::NoRootUser)?;
                require(root.roles.contains(ROOT), AuthError::NoRootRole)?;
                self.settings.status.is_enabled = true;
                Ok(false)
            }
            AuthCommand::Disable if !self.settings.status.is_enabled => Ok(false),
            AuthCommand::Disable => {
                (self.settings.status.is_enabled, self.settings.logins_from) = (false, next);
                Ok(true)
            }
            AuthCommand::AddUser { name, hash } => {
                require(!name.is_empty(), AuthError::EmptyUser)?;
                require(self.find::<User>(name)?.is_none(), AuthError::UserExists)?;
                hash.iter().try_for_each(|hash| check_length(&hash.0))?;
                require(self.settings.users < MAX_USERS, AuthError::OverLimit)?;
                self.settings.users += 1;
                self.put(name, &User { hash: hash.clone(), roles: Default::default(), logins_from: next })
            }
            AuthCommand::DeleteUser(name) => {
                self.keep_root(name == ROOT)?;
                self.user(name)?;
                self.settings.users = self.settings.users.saturating_sub(1);
                self.writer.state.delete(User::key(name));
                Ok(true)
            }
            AuthCommand::SetPassword { name, hash } => {
                let user = self.user(name)?;
                check_length(&hash.0)?;
                self.put(name, &User { hash: user.hash.map(|_| hash.clone()), roles: user.roles, logins_from: next })
            }
            AuthCommand::GrantRole { user: name, role } => {
                let mut user = self.user(name)?;
                if role != ROOT {
                    self.role(role)?;
                }
                let is_new = user.roles.insert(role.clone());
                require(user.roles.len() <= MAX_USER_ROLES, AuthError::OverLimit)?;
                Ok(is_new && self.put(name, &user)?)
            }
            AuthCommand::RevokeRole { user: name, role } => {
                self.keep_root(name == ROOT && role == ROOT)?;
                let mut user = self.user(name)?;
                require(user.roles.remove(role), AuthError::RoleNotGranted)?;
                self.put(name, &user)
            }
            AuthCommand::AddRole(name) => {
                require(!name.is_empty(), AuthError::EmptyRole)?;
                require(self.find::<Role>(name)?.is_none(), AuthError::RoleExists)?;
                require(self.settings.roles < MAX_ROLES, AuthError::OverLimit)?;
                self.settings.roles += 1;
                self.put(name, &Role::default())
            }
            AuthCommand::DeleteRole(name) => self.delete_role(name).map(|()| true),
            AuthCommand::GrantPermission { role, permission } => self.grant_permission(role, permission),
            AuthCommand::RevokePermission { role: name, keys } => {
                let mut role = self.role(name)?;
                require(role.0.extract_if(.., |it| it.keys == *keys).count() > 0, AuthError::PermissionNotGranted)?;
                self.put(name, &role)
            }
        }
    }

    fn delete_role(&mut self, name: &str) -> Result<(), Stop> {
        self.keep_root(name == ROOT)?;
        self.role(name)?;
        self.settings.roles = self.settings.roles.saturating_sub(1);
        self.writer.state.delete(Role::key(name));
        for holder in User::names(&self.writer.state, self.writer.budget, |user| user.roles.contains(name))? {
            let mut user = self.user(&holder)?;
            user.roles.remove(name);
            self.put(&holder, &user)?;
        }
        Ok(())
    }

    fn grant_permission(&mut self, name: &str, permission: &Permission) -> Result<bool, Stop> {
        let keys = &permission.keys;
        require(!keys.start.is_empty() && keys.limit().is_none_or(|end| keys.start < end), AuthError::EmptyRange)?;
        check_keys(keys)?;
        let mut role = self.role(name)?;
        match role.0.iter_mut().find(|held| held.keys == *keys) {
            Some(held) => held.allowed = permission.allowed,
            None => role.0.insert(role.0.partition_point(|held| held.keys.start <= keys.start), permission.clone()),
        }
        require(borsh::object_length(&role).is_ok_and(|bytes| bytes <= MAX_ROLE_BYTES), AuthError::OverLimit)?;
        self.put(name, &role)
    }
}

pub(crate) fn answer(
    (state, counters): (&dyn State, &Counters),
    budget: &mut Budget,
    (permits, actor): (&mut Permits<'_>, &Actor),
    query: AuthQuery,
) -> Result<AuthAnswer, Stop> {
    let permit = permits.get(state, budget, if query == AuthQuery::Status { &Actor::Key } else { actor })?;
    let answer = match query {
        AuthQuery::Status => AuthAnswer::Status(Settings::read(state)?.status),
        AuthQuery::User(name) => {
            permit.inspect(|own, _| own == name)?;
            let user = User::read(state, budget, &name)?.ok_or(AuthError::UserNotFound)?;
            AuthAnswer::Names(user.roles.into_iter().collect())
        }
        AuthQuery::Role(name) => {
            permit.inspect(|_, own| own.contains(&name))?;
            let Role(permissions) = Role::read(state, budget, &name)?.ok_or(AuthError::RoleNotFound)?;
            let everything = || {
                vec![Permission { allowed: Allowed::ReadWrite, keys: KeyRange { start: "".into(), end: "\0".into() } }]
            };
            AuthAnswer::Permissions(if name == ROOT { everything() } else { permissions })
        }
        AuthQuery::Users | AuthQuery::Roles => {
            permit.manage_users()?;
            let is_users = query == AuthQuery::Users;
            AuthAnswer::Names(if is_users {
                User::names(state, budget, |_| true)?
            } else {
                Role::names(state, budget, |_| true)?
            })
        }
        AuthQuery::Login(_) if !permits.rights.authenticates => {
            return Err(KvError::KeyLacks(Right::Authenticate).into());
        }
        AuthQuery::Login(name) => {
            let user = User::read(state, budget, &name)?.map(|user| user.hash);
            AuthAnswer::Login { status: Settings::read(state)?.status, user }
        }
        AuthQuery::Readable(keys) => {
            keys.iter().try_for_each(|keys| check_keys(keys).and_then(|()| permit.read(keys)))?;
            AuthAnswer::Readable(permits.stamp(state)?)
        }
        AuthQuery::Changes(query) => {
            Query::Changes(query.clone()).check()?;
            let page = changes::page(state, budget, counters, &query, |key| permit.may_read(key))?;
            return Ok(AuthAnswer::Changes(page, permits.stamp(state)?));
        }
    };
    budget.answer(borsh::object_length(&answer).unwrap_or(usize::MAX / 2))?;
    Ok(answer)
}
