//! `hamava survive`, and the `--survive` of the commands that found a network.

use std::time::Duration;

use anyhow::Result;
use hamava_client::admin::{self, Admin};
use hamava_client::{Consistency, Directory};
use hamava_protocol::ClusterId;
use hamava_protocol::eras::{Roster, Survival};
use hamava_protocol::limits::MAX_CLUSTERS;
use serde_json::json;

use crate::connection::Connection;
use crate::need::Need;
use crate::output::{self, Format};
use crate::wait::WaitArgs;

/// What a new network gets.
pub(crate) const DEFAULT: u8 = 1;
/// How long a new network may take to put the setting into force.
const FOUNDING_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// Set how many clusters may be lost; in force are at most (clusters - 1) / 2
    #[arg(value_name = "N", value_parser = count)]
    clusters: Option<u8>,
    /// How to print
    #[arg(long, short, value_enum, default_value_t)]
    output: Format,
    #[command(flatten)]
    wait_args: WaitArgs,
    #[command(flatten)]
    connection: Connection,
}

/// A number of clusters that some network could lose.
pub(crate) fn count(text: &str) -> Result<u8, String> {
    const MAX: usize = (MAX_CLUSTERS - 1) / 2;
    let count = text.parse().ok().filter(|count| usize::from(*count) <= MAX);
    count.ok_or_else(|| format!("expected a number of clusters from 0 to {MAX}"))
}

/// Gives a new network its setting, and waits until that is in force.
pub(crate) async fn set_at_founding(admin: &Admin, clusters: u8) -> Result<()> {
    Ok(admin::until_done(FOUNDING_TIMEOUT, || admin.survive(clusters), |_| {}).await?)
}

/// Fails a founding command whose `--survive` could not be set. If only the default could not, it warns: the replicas
/// may run the first release, or this machine may reach nothing but their HTTP ports.
pub(crate) fn conclude_founding(outcome: Result<()>, given: Option<u8>) -> Result<()> {
    let clusters = given.unwrap_or(DEFAULT);
    let advice =
        format!("the network is founded, but may not survive a lost cluster until `hamava survive {clusters}`");
    match outcome.map_err(|error| error.context(advice)) {
        Err(error) if given.is_none() => {
            output::note(format_args!("warning: {error:#}"));
            Ok(())
        }
        outcome => outcome,
    }
}

impl Args {
    pub(crate) async fn run(self) -> Result<()> {
        let admin = match self.clusters {
            Some(clusters) => self.connection.admin(Need::Authority, Some(&format!("survive {clusters}"))).await?,
            None => self.connection.admin(Need::KnownKey, None).await?,
        };
        if let Some(clusters) = self.clusters {
            self.wait_args.until_done(|| admin.survive(clusters)).await?;
        }
        let Survival { asked, roster, pending } = admin.survival().await?;
        let directory = admin.client().directory(Consistency::Monotonic).await?;
        let (era, survive) = roster.as_ref().map_or((0, 0), |roster| (roster.era.0, roster.survive));
        let suspended = names(&directory, roster.iter().flat_map(Roster::suspended));
        let pending = pending.map(|change| (names(&directory, change.seats), change.survive));
        if self.output == Format::Json {
            return output::json(&json!({
                "era": era,
                "survive": survive,
                "surviveAsked": asked,
                "suspended": suspended,
                "pendingChange": pending.map(|(clusters, survive)| json!({"clusters": clusters, "survive": survive})),
            }));
        }
        let clusters = roster.map_or(directory.seats.len(), |roster| roster.seats.len());
        output::line(match survive {
            0 => "Writes need every cluster.".into(),
            _ => format!("The network survives the loss of {survive} of its {clusters} clusters."),
        })?;
        let needed = 2 * usize::from(asked) + 1;
        if clusters < needed {
            output::line(format_args!("The setting is {asked}, which takes {needed} clusters."))?;
        }
        if !suspended.is_empty() {
            output::line(format_args!("Era {era} goes on without {}.", suspended.join(", ")))?;
        }
        if let Some((clusters, survive)) = pending {
            output::line(format_args!("The next era is to have {}, and survive {survive}.", clusters.join(", ")))?;
        }
        Ok(())
    }
}

fn names(directory: &Directory, clusters: impl IntoIterator<Item = ClusterId>) -> Vec<String> {
    let name = |id| directory.seat(id).map_or_else(|| id.to_string(), |entry| entry.membership.name.clone());
    let mut names: Vec<String> = clusters.into_iter().map(name).collect();
    names.sort();
    names
}
