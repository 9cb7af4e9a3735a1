//! `hamava client`.

use anyhow::{Result, bail};
use hamava_protocol::{Access, Grant, PublicKey};
use serde_json::json;

use crate::connection::Connection;
use crate::output::{self, Format, Table};
use crate::parse;

#[derive(Debug, clap::Subcommand)]
pub(crate) enum Command {
    /// Let a key read and write, or change its name or access
    Admit {
        /// A name for it, for people
        #[arg(value_parser = parse::name)]
        name: String,
        /// Its public half, as `hamava keygen` prints it
        #[arg(value_parser = parse::public_key)]
        key: PublicKey,
        /// Let it only read
        #[arg(long)]
        read_only: bool,
        #[command(flatten)]
        connection: Connection,
    },
    /// Withdraw a key
    Revoke {
        /// Its name or its public half
        #[arg(value_name = "NAME|KEY")]
        client: String,
        #[command(flatten)]
        connection: Connection,
    },
    /// List the admitted keys
    List {
        /// How to print
        #[arg(long, short, value_enum, default_value_t)]
        output: Format,
        #[command(flatten)]
        connection: Connection,
    },
}

impl Command {
    pub(crate) async fn run(self) -> Result<()> {
        match self {
            Self::Admit { name, key, read_only, connection } => {
                let access = if read_only { Access::ReadOnly } else { Access::ReadWrite };
                connection.admin().await?.admit_client(Grant { key, name: name.clone(), access }).await?;
                Ok(output::line(format_args!("Admitted {name} ({}).", access_name(access)))?)
            }
            Self::Revoke { client, connection } => {
                let (admin, key) = (connection.admin().await?, client.parse().ok());
                let mut grants = admin.clients().await?;
                grants.retain(|grant| grant.name == client || Some(grant.key) == key);
                match &grants[..] {
                    [] => bail!("no admitted client has the name or key {client}"),
                    [grant] => admin.revoke_client(grant.key).await?,
                    _ => bail!("{} keys are named {client}; give the key, from `hamava client list`", grants.len()),
                }
                Ok(output::line(format_args!("Revoked {client}."))?)
            }
            Self::List { output, connection } => list(connection.admin().await?.clients().await?, output),
        }
    }
}

fn list(mut grants: Vec<Grant>, format: Format) -> Result<()> {
    grants.sort_by(|a, b| a.name.cmp(&b.name));
    let rows = grants.into_iter().map(|grant| [grant.name, access_name(grant.access).into(), grant.key.to_string()]);
    if format == Format::Json {
        let clients: Vec<_> =
            rows.map(|[name, access, key]| json!({"name": name, "access": access, "key": key})).collect();
        return output::json(&json!({ "clients": clients }));
    }
    let mut table = Table::new(["CLIENT", "ACCESS", "KEY"]);
    rows.for_each(|row| table.row(row));
    Ok(output::line(table.to_string().trim_end())?)
}

fn access_name(access: Access) -> &'static str {
    match access {
        Access::ReadOnly => "read-only",
        Access::ReadWrite => "read-write",
    }
}
