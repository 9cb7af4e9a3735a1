//! `hamava client`.

use anyhow::{Result, bail, ensure};
use hamava_client::Consistency;
use hamava_client::admin::Admin;
use hamava_client::admin::approval::describe_rights;
use hamava_protocol::PublicKey;
use hamava_protocol::authority::{Action, ClientEntry, Delegation};
use serde_json::json;

use crate::connection::Connection;
use crate::need::Need;
use crate::output::{self, Format, Table};
use crate::parse;
use crate::rights::{self, RightsArgs, access_name};

#[derive(Debug, clap::Subcommand)]
pub(crate) enum Command {
    /// Let a key read and write, or change its name or rights
    Admit {
        /// A name for it, for people
        #[arg(value_parser = parse::name)]
        name: String,
        /// Its public half, as `hamava keygen` prints it
        #[arg(value_parser = parse::public_key)]
        key: PublicKey,
        #[command(flatten)]
        rights: RightsArgs,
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
            Self::Admit { name, key, rights, connection } => {
                let entry = ClientEntry { key, name, rights: rights.rights()?, region: None };
                let request = format!("admit-client {} {key}", entry.name);
                admit(&connection.admin(Need::AnyRegion, Some(&request)).await?, entry).await
            }
            Self::Revoke { client, connection } => {
                let admin = connection.admin(Need::AnyRegion, Some(&format!("revoke-client {client}"))).await?;
                revoke(&admin, &client).await
            }
            Self::List { output, connection } => list(&connection.admin(Need::KnownKey, None).await?, output).await,
        }
    }
}

/// The region that the key acts for. The authority acts for none.
async fn own_region(admin: &Admin) -> Result<Option<Delegation>> {
    let powers = admin.client().powers(Consistency::Linearizable).await?;
    Ok(powers.region.filter(|_| !powers.is_authority))
}

async fn admit(admin: &Admin, mut entry: ClientEntry) -> Result<()> {
    if let Some(Delegation { cluster, name, rights, .. }) = own_region(admin).await? {
        if let Some(lacking) = rights.lacking(&entry.rights) {
            bail!("the region {name} may not grant {lacking}; its clients may at most {}", describe_rights(&rights));
        }
        entry.region = Some(cluster);
    }
    // Version 1 knows only plain grants.
    if let Some(grant) = entry.plain_grant() {
        admin.admit_client(grant).await?;
        return Ok(output::line(format_args!("Admitted {} ({}).", entry.name, access_name(entry.rights.access)))?);
    }
    admin.act(Action::AdmitClient(entry.clone())).await?;
    Ok(output::line(format_args!("Admitted {}. It may {}.", entry.name, describe_rights(&entry.rights)))?)
}

async fn revoke(admin: &Admin, client: &str) -> Result<()> {
    let entry = client_named(admin.client_entries().await?, client)?;
    match own_region(admin).await? {
        None => admin.revoke_client(entry.key).await?,
        Some(Delegation { cluster, name, .. }) => {
            let advice = format!("ask the root with `hamava request --out FILE revoke-client {}`", entry.key);
            ensure!(entry.region == Some(cluster), "{client} is not a client of the region {name}; {advice}");
            admin.act(Action::RevokeClient(entry.key)).await?;
        }
    }
    Ok(output::line(format_args!("Revoked {client}."))?)
}

/// The one client with this key or else this name. A key comes first, since any region can choose any name.
pub(super) fn client_named(mut entries: Vec<ClientEntry>, client: &str) -> Result<ClientEntry> {
    let key = client.parse().ok().filter(|key| entries.iter().any(|entry| entry.key == *key));
    entries.retain(|entry| key.map_or(entry.name == client, |key| entry.key == key));
    match &entries[..] {
        [] => bail!("no admitted client has the name or key {client}"),
        [entry] => Ok(entry.clone()),
        _ => bail!("{} keys are named {client}; give the key, from `hamava client list`", entries.len()),
    }
}

async fn list(admin: &Admin, format: Format) -> Result<()> {
    let (mut entries, regions) = (admin.client_entries().await?, admin.regions().await?);
    entries.sort_by(|a, b| a.name.cmp(&b.name));
    let (mut table, mut clients) = (Table::new(["CLIENT", "ACCESS", "KEY", "REGION", "IT MAY"]), Vec::new());
    for ClientEntry { key, name, rights, region } in entries {
        let (access, key) = (access_name(rights.access), key.to_string());
        let region = regions.iter().find(|it| Some(it.cluster) == region).map(|it| it.name.as_str());
        clients.push(
            json!({"name": name, "access": access, "key": key, "region": region, "rights": rights::to_json(&rights)}),
        );
        table.row([name, access.into(), key, region.unwrap_or("-").into(), describe_rights(&rights)]);
    }
    match format {
        Format::Text => Ok(output::line(table.to_string().trim_end())?),
        Format::Json => output::json(&json!({ "clients": clients })),
    }
}
