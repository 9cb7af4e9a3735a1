//! `hamava role`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use anyhow::{Result, bail, ensure};
use bytes::Bytes;
use hamava_kv::KeyRange;
use hamava_kv::auth::{Allowed, AuthAnswer, AuthCommand, AuthQuery, Permission, ROOT};
use serde_json::{Value, json};

use super::words::{describe_keys, describe_permission};
use super::{Args, Common};
use crate::output::{self, Format, printable};
use crate::rights::{range_json, user_name};

#[derive(Debug, clap::Subcommand)]
pub(crate) enum Role {
    /// Add a role
    Add {
        #[arg(value_parser = user_name)]
        name: String,
    },
    /// Delete a role, and take it from its users
    Delete {
        #[arg(value_parser = user_name)]
        name: String,
    },
    /// Let a role read or write a key or a range
    GrantPermission {
        #[arg(value_parser = user_name)]
        role: String,
        #[arg(value_name = "read|write|readwrite", value_parser = allowed)]
        allowed: Allowed,
        #[command(flatten)]
        keys: Keys,
    },
    /// Take away the permission for exactly this key or range
    RevokePermission {
        #[arg(value_parser = user_name)]
        role: String,
        #[command(flatten)]
        keys: Keys,
    },
    /// Show a role's permissions
    Get {
        #[arg(value_parser = user_name)]
        name: String,
    },
    /// List the roles
    List,
}

const ALLOWED: [(&str, Allowed); 3] =
    [("read", Allowed::Read), ("write", Allowed::Write), ("readwrite", Allowed::ReadWrite)];

fn allowed(text: &str) -> Result<Allowed, &'static str> {
    let found = ALLOWED.into_iter().find(|(name, _)| name.eq_ignore_ascii_case(text));
    found.map(|(_, allowed)| allowed).ok_or("expected read, write or readwrite")
}

#[derive(Debug, clap::Args)]
pub(crate) struct Keys {
    /// The key, or the first of the range
    key: OsString,
    /// The first key after the range
    #[arg(conflicts_with_all = ["prefix", "from_key"])]
    end: Option<OsString>,
    /// All keys that start with KEY
    #[arg(long, conflicts_with = "from_key")]
    prefix: bool,
    /// All keys from KEY on
    #[arg(long)]
    from_key: bool,
}

impl Keys {
    fn range(self) -> Result<KeyRange> {
        let start = Bytes::from(self.key.into_vec());
        if self.prefix || (self.from_key && start.is_empty()) {
            return Ok(KeyRange::prefix(start));
        }
        ensure!(!start.is_empty(), "the key is empty; with --prefix, that means all keys");
        let end = if self.from_key { vec![0] } else { self.end.unwrap_or_default().into_vec() };
        Ok(KeyRange { start, end: end.into() })
    }
}

impl Args<Role> {
    pub(crate) async fn run(self) -> Result<()> {
        let Self { command, common } = self;
        let (done, command) = match command {
            Role::Add { name } => (format!("Added the role {name}."), AuthCommand::AddRole(name)),
            Role::Delete { name } => (format!("Deleted the role {name}."), AuthCommand::DeleteRole(name)),
            Role::GrantPermission { role, allowed, keys } => {
                let permission = Permission { allowed, keys: keys.range()? };
                let done = format!("The role {role} may {}.", describe_permission(&permission));
                (done, AuthCommand::GrantPermission { role, permission })
            }
            Role::RevokePermission { role, keys } => {
                let keys = keys.range()?;
                let done = format!("Revoked the permission of the role {role} for {}.", describe_keys(&keys));
                (done, AuthCommand::RevokePermission { role, keys })
            }
            Role::Get { name } => return show(&common, name).await,
            Role::List => return common.list(AuthQuery::Roles, "roles").await,
        };
        common.change(command, &done).await
    }
}

async fn show(common: &Common, name: String) -> Result<()> {
    let AuthAnswer::Permissions(permissions) = common.ask(AuthQuery::Role(name.clone())).await? else {
        bail!("the cluster answered another question");
    };
    if common.output == Format::Json {
        let permissions: Vec<Value> = permissions.iter().map(to_json).collect();
        return output::json(&json!({"role": name, "permissions": permissions}));
    }
    output::line(format_args!("Role: {}", printable(name.as_bytes())))?;
    if name == ROOT {
        return Ok(output::line("It may do everything.")?);
    }
    Ok(permissions.iter().try_for_each(|it| output::line(format_args!("It may {}.", describe_permission(it))))?)
}

fn to_json(Permission { allowed, keys }: &Permission) -> Value {
    let mut json = range_json(&keys.start, keys.limit().as_deref());
    json["allowed"] = json!(ALLOWED.iter().find(|(_, it)| it == allowed).map(|(name, _)| name));
    json
}
