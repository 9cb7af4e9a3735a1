//! `hamava user`.

use anyhow::{Result, ensure};
use hamava_kv::auth::{AuthCommand, AuthQuery};
use serde_json::json;

use super::{Args, password};
use crate::output::{self, Format, printable};
use crate::rights::user_name;

#[derive(Debug, clap::Subcommand)]
pub(crate) enum User {
    /// Add a user; the password comes from a prompt or from standard input
    Add {
        #[arg(value_parser = user_name)]
        name: String,
        /// Give it no password, so that it logs in only by certificate
        #[arg(long)]
        no_password: bool,
    },
    /// Delete a user
    Delete {
        #[arg(value_parser = user_name)]
        name: String,
    },
    /// Change a user's password, which ends its logins
    Passwd {
        #[arg(value_parser = user_name)]
        name: String,
    },
    /// Give a user a role
    GrantRole(UserAndRole),
    /// Take a role from a user
    RevokeRole(UserAndRole),
    /// Show a user's roles
    Get {
        #[arg(value_parser = user_name)]
        name: String,
    },
    /// List the users
    List,
}

#[derive(Debug, clap::Args)]
pub(crate) struct UserAndRole {
    #[arg(value_parser = user_name)]
    user: String,
    #[arg(value_parser = user_name)]
    role: String,
}

impl Args<User> {
    pub(crate) async fn run(self) -> Result<()> {
        let Self { command, common } = self;
        let (done, command) = match command {
            User::Add { name, no_password } => {
                // `etcdctl` reads this as NAME:PASSWORD, and a name is no secret.
                ensure!(no_password || !name.contains(':'), "give the password on standard input, not after a colon");
                let hash = (!no_password).then(password::read_hash).transpose()?;
                (format!("Added the user {name}."), AuthCommand::AddUser { name, hash })
            }
            User::Delete { name } => (format!("Deleted the user {name}."), AuthCommand::DeleteUser(name)),
            User::Passwd { name } => {
                let hash = password::read_hash()?;
                (format!("Changed the password of {name}."), AuthCommand::SetPassword { name, hash })
            }
            User::GrantRole(UserAndRole { user, role }) => {
                (format!("Granted the role {role} to {user}."), AuthCommand::GrantRole { user, role })
            }
            User::RevokeRole(UserAndRole { user, role }) => {
                (format!("Revoked the role {role} from {user}."), AuthCommand::RevokeRole { user, role })
            }
            User::Get { name } => {
                let roles = common.names(AuthQuery::User(name.clone())).await?;
                if common.output == Format::Json {
                    return output::json(&json!({"user": name, "roles": roles}));
                }
                let [name, roles] = [name, roles.join(", ")].map(|text| printable(text.as_bytes()));
                return Ok(output::line(format!("User: {name}\nRoles: {roles}").trim_end())?);
            }
            User::List => return common.list(AuthQuery::Users, "users").await,
        };
        common.change(command, &done).await
    }
}
