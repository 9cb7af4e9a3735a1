//! Permissions, and changes to users and roles, in plain words.

use hamava_kv::KeyRange;
use hamava_kv::auth::{Allowed, AuthCommand, Permission};

use crate::output::printable;

/// The names in it are as they were given, and may have control characters.
pub(crate) fn describe_command(command: &AuthCommand) -> String {
    match command {
        AuthCommand::Enable => "Enable authentication.".into(),
        AuthCommand::Disable => "Disable authentication.".into(),
        AuthCommand::AddUser { name, .. } => format!("Add the user {name}."),
        AuthCommand::DeleteUser(name) => format!("Delete the user {name}."),
        AuthCommand::SetPassword { name, .. } => format!("Change the password of the user {name}."),
        AuthCommand::GrantRole { user, role } => format!("Grant the role {role} to the user {user}."),
        AuthCommand::RevokeRole { user, role } => format!("Revoke the role {role} from the user {user}."),
        AuthCommand::AddRole(name) => format!("Add the role {name}."),
        AuthCommand::DeleteRole(name) => format!("Delete the role {name}."),
        AuthCommand::GrantPermission { role, permission } => {
            format!("Let the role {role} {}.", describe_permission(permission))
        }
        AuthCommand::RevokePermission { role, keys } => {
            format!("Revoke the permission of the role {role} for {}.", describe_keys(keys))
        }
        other => format!("Change users or roles: {other:?}"),
    }
}

pub(super) fn describe_permission(Permission { allowed, keys }: &Permission) -> String {
    let verbs = match allowed {
        Allowed::Read => "read",
        Allowed::Write => "write",
        Allowed::ReadWrite => "read and write",
    };
    format!("{verbs} {}", describe_keys(keys))
}

pub(super) fn describe_keys(keys: &KeyRange) -> String {
    let start = printable(&keys.start);
    match keys.limit() {
        _ if *keys == KeyRange::prefix("") => "all keys".into(),
        _ if keys.end.is_empty() => format!("the key \"{start}\""),
        None => format!("keys from \"{start}\" on"),
        _ if *keys == KeyRange::prefix(keys.start.clone()) => format!("keys that start with \"{start}\""),
        Some(end) => format!("keys from \"{start}\" up to \"{}\"", printable(&end)),
    }
}
