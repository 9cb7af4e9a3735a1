//! `hamava upgrade`.

use anyhow::Result;
use hamava_client::admin::{MemberVersion, Versions};
use hamava_protocol::Version;
use serde_json::json;

use crate::connection::Connection;
use crate::need::Need;
use crate::output::{self, Format, Table};
use crate::wait::WaitArgs;

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// Switch the network to this protocol version; no replica can run an older release afterwards
    #[arg(long, value_name = "VERSION", value_parser = clap::value_parser!(u16).range(1..))]
    to: Option<u16>,
    /// How to print
    #[arg(long, short, value_enum, default_value_t)]
    output: Format,
    #[command(flatten)]
    wait_args: WaitArgs,
    #[command(flatten)]
    connection: Connection,
}

impl Args {
    pub(crate) async fn run(self) -> Result<()> {
        let client = match self.to {
            Some(version) => {
                let admin = self.connection.admin(Need::Authority, None).await?;
                self.wait_args.until_done(|| admin.upgrade(Version(version))).await?;
                admin.client().clone()
            }
            None => self.connection.client().await?,
        };
        let versions = Versions::gather(&client).await?;
        match self.output {
            Format::Text => Ok(output::line(describe(&versions))?),
            Format::Json => {
                let members: Vec<_> = versions.members.iter().map(member_json).collect();
                let (version, target) = (versions.in_force.0, versions.target.0);
                output::json(&json!({"version": version, "targetVersion": target, "members": members}))
            }
        }
    }
}

fn member_json(MemberVersion { cluster, name, supported }: &MemberVersion) -> serde_json::Value {
    let (version, error) = (supported.as_ref().ok().map(|version| version.0), supported.as_ref().err());
    json!({"cluster": cluster, "name": name, "supportedVersion": version, "error": error})
}

fn describe(versions: &Versions) -> String {
    let (in_force, target, latest) = (versions.in_force, versions.target, Version::LATEST);
    let outlook = match versions.blockers(latest) {
        _ if target > in_force => format!(" Version {target} follows within a window of rounds."),
        _ if in_force >= latest => String::new(),
        Some(blockers) => format!(" The network cannot switch yet: {blockers}."),
        None => format!(" Every member supports version {latest}. Switch with `hamava upgrade --to {latest}`."),
    };
    let mut table = Table::new(["CLUSTER", "REPLICA", "SUPPORTS", "NOTES"]);
    for MemberVersion { cluster, name, supported } in &versions.members {
        let (version, note) = match supported {
            Ok(version) => (version.to_string(), String::new()),
            Err(cause) => ("-".into(), cause.clone()),
        };
        table.row([cluster.clone(), name.clone(), version, note]);
    }
    format!("Version {in_force} is in force.{outlook}\n\n{}", table.to_string().trim_end())
}
