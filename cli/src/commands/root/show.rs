//! `hamava root`.

use anyhow::Result;
use hamava_client::admin::Admin;
use hamava_client::admin::approval::describe_rights;
use hamava_client::{Consistency, Error};
use hamava_protocol::authority::{Delegation, Root};
use serde_json::{Value, json};

use crate::connection::Connection;
use crate::output::{self, Format, Table};
use crate::rights;

#[derive(Debug, clap::Args)]
pub(crate) struct Show {
    /// How to print
    #[arg(long, short, value_enum, default_value_t)]
    output: Format,
    #[command(flatten)]
    connection: Connection,
}

struct Region {
    delegation: Delegation,
    /// Whether its cluster is in the network, and not only approved.
    is_added: bool,
}

impl Show {
    pub(crate) async fn run(self) -> Result<()> {
        let admin = Admin::with_any_key(self.connection.client().await?);
        let client = admin.client();
        let root = client.powers(Consistency::Linearizable).await?.root;
        let regions = match regions(&admin).await {
            Err(Error::Denied) => None,
            regions => Some(regions?),
        };
        if self.output == Format::Json {
            return output::json(&json!({
                "network": client.network().to_string(),
                "name": client.network_name(),
                "generation": root.generation,
                "threshold": root.threshold,
                "keys": root.keys.iter().map(ToString::to_string).collect::<Vec<_>>(),
                "regions": regions.map(|regions| regions.iter().map(Region::to_json).collect::<Vec<_>>()),
            }));
        }
        let (name, id) = (client.network_name(), client.network());
        let (root, regions) = (describe_root(&root), describe_regions(regions.as_deref()));
        Ok(output::line(format_args!("Network: {name} ({id})\n{root}\n\n{regions}"))?)
    }
}

async fn regions(admin: &Admin) -> Result<Vec<Region>, Error> {
    let mut delegations = admin.regions().await?;
    delegations.sort_by(|a, b| a.name.cmp(&b.name));
    let directory = admin.client().directory(Consistency::Monotonic).await?;
    let region = |delegation: Delegation| Region { is_added: directory.seat(delegation.cluster).is_some(), delegation };
    Ok(delegations.into_iter().map(region).collect())
}

impl Region {
    fn to_json(&self) -> Value {
        let Delegation { cluster, name, key, rights } = &self.delegation;
        json!({
            "name": name,
            "clusterId": cluster.to_string(),
            "key": key.to_string(),
            "added": self.is_added,
            "rights": rights::to_json(rights),
        })
    }
}

fn describe_root(Root { generation, threshold, keys }: &Root) -> String {
    let heading = match generation {
        0 => "The root has never been rotated. Its one key is the authority, which may do everything:".into(),
        _ => format!("The root is in generation {generation}. {threshold} of these {} keys approve:", keys.len()),
    };
    keys.iter().fold(heading, |text, key| format!("{text}\n  {key}"))
}

fn describe_regions(regions: Option<&[Region]>) -> String {
    match regions {
        None => "The regions' keys are shown only to a key that the network knows.".into(),
        Some([]) => "No region has a key.".into(),
        Some(regions) => {
            let mut table = Table::new(["REGION", "STATE", "KEY", "ITS CLIENTS MAY"]);
            for Region { delegation: Delegation { name, key, rights, .. }, is_added } in regions {
                let state = if *is_added { "added" } else { "approved, not added" };
                table.row([name.clone(), state.into(), key.to_string(), describe_rights(rights)]);
            }
            table.to_string().trim_end().into()
        }
    }
}
