//! `hamava user`, `role` and `auth`, which follow the commands of `etcdctl`.

mod auth;
mod password;
mod role;
mod user;
mod words;

use anyhow::{Result, bail};
pub(crate) use auth::Auth;
use hamava_client::{Client, Consistency};
use hamava_kv::auth::{AuthAnswer, AuthCommand, AuthQuery};
pub(crate) use role::Role;
use serde_json::json;
pub(crate) use user::User;
pub(crate) use words::describe_command;

use crate::connection::{AsUser, Connection, require_version_2};
use crate::need::Need;
use crate::output::{self, Format, printable};

/// A subcommand, with the flags that all of them take.
#[derive(Debug, clap::Args)]
#[command(mut_args = |flag: clap::Arg| flag.global(true))]
pub(crate) struct Args<C: clap::Subcommand> {
    #[command(subcommand)]
    command: C,
    #[command(flatten)]
    common: Common,
}

#[derive(Debug, clap::Args)]
struct Common {
    /// How to print
    #[arg(long, short, value_enum, default_value_t)]
    output: Format,
    #[command(flatten)]
    as_user: AsUser,
    #[command(flatten)]
    connection: Connection,
}

impl Common {
    /// A client whose key may change users and roles.
    async fn manager(&self) -> Result<Client> {
        let admin = self.connection.admin(Need::ManageUsers, None).await?;
        require_version_2(admin.client()).await?;
        self.as_user.apply(admin.client().clone()).await
    }

    async fn change(&self, command: AuthCommand, done: &str) -> Result<()> {
        self.manager().await?.manage_users(&command).await?;
        self.report(done)
    }

    fn report(&self, done: &str) -> Result<()> {
        match self.output {
            Format::Text => Ok(output::line(printable(done.as_bytes()))?),
            Format::Json => output::json(&json!({ "done": done })),
        }
    }

    async fn ask(&self, query: AuthQuery) -> Result<AuthAnswer> {
        let client = self.connection.client().await?;
        require_version_2(&client).await?;
        let (_, _, answer) = self.as_user.apply(client).await?.query_users(&query, Consistency::Linearizable).await?;
        Ok(answer)
    }

    async fn names(&self, query: AuthQuery) -> Result<Vec<String>> {
        let AuthAnswer::Names(names) = self.ask(query).await? else { bail!("the cluster answered another question") };
        Ok(names)
    }

    /// Prints one name on each line, or all of them in the JSON field `field`.
    async fn list(&self, query: AuthQuery, field: &str) -> Result<()> {
        let names = self.names(query).await?;
        match self.output {
            Format::Text => Ok(names.iter().try_for_each(|name| output::line(printable(name.as_bytes())))?),
            Format::Json => output::json(&json!({ field: names })),
        }
    }
}
