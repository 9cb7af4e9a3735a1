//! `hamava restore`.

use anyhow::{Context, Result};
use hamava_client::admin::{self, Admin, ClusterPlan, NetworkPlan};
use hamava_client::{Config, PublicKey, SecretKey, backup};
use hamava_net::keys;
use hamava_protocol::Genesis;
use hamava_protocol::limits::MAX_WINDOW;

use super::location::Location;
use super::{ADVICE, describe};
use crate::commands::found::{authority_config, cluster_plan};
use crate::commands::survive;
use crate::connection::Connection;
use crate::need::Need;
use crate::{output, parse};

#[derive(Debug, clap::Args)]
pub(crate) struct Restore {
    /// The backup, or - for standard input
    file: Location,
    /// Found the network on these replicas first, as `hamava found` does [default: fill the one that is running]
    #[arg(value_name = "NAME[:ENGINE]=URL,...", value_parser = cluster_plan)]
    clusters: Vec<ClusterPlan>,
    /// When founding, how many rounds a cluster may run ahead
    #[arg(long, value_name = "ROUNDS", default_value_t = Genesis::DEFAULT_WINDOW, requires = "clusters")]
    #[arg(value_parser = clap::value_parser!(u64).range(1..=MAX_WINDOW))]
    window: u64,
    /// When founding, how many clusters may be lost while the others serve [default: 1]
    #[arg(long, value_name = "N", value_parser = survive::count, requires = "clusters")]
    survive: Option<u8>,
    /// The key that took the backup, and so signed it [default: the new network's authority]
    #[arg(long, value_name = "KEY", value_parser = parse::public_key)]
    signed_by: Option<PublicKey>,
    #[command(flatten)]
    connection: Connection,
}

impl Restore {
    pub(crate) async fn run(self) -> Result<()> {
        let key = if self.clusters.is_empty() {
            self.connection.config()?.key
        } else {
            keys::read_secret(self.connection.key_file.as_ref().context("founding needs the authority's --key-file")?)?
        };
        let signer = self.signed_by.or(self.connection.authority).unwrap_or(key.public());
        // A damaged file is found before anything changes. A stream is checked as it is loaded.
        if self.file.is_file() {
            self.file.verify(Some(signer), ADVICE).await?;
        }
        let reader = self.file.open(Some(signer), ADVICE).await?;
        let admin = if self.clusters.is_empty() {
            self.connection.admin(Need::Authority, None).await?
        } else {
            self.found(key, &reader.label().name).await?
        };
        let summary = backup::restore(&admin, reader).await.map_err(|error| self.file.with_path(error))?;
        let network = admin.client().network();
        output::line(format_args!("The backup is restored, and the network {network} serves it."))?;
        output::line(describe(&summary))?;
        if signer != admin.client().key() {
            output::note("This network's authority did not sign the backup, so its clients have to be admitted again.");
        }
        if self.clusters.is_empty() {
            return Ok(());
        }
        let outcome = survive::set_at_founding(&admin, self.survive.unwrap_or(survive::DEFAULT)).await;
        survive::conclude_founding(outcome, self.survive)
    }

    async fn found(&self, key: SecretKey, name: &str) -> Result<Admin> {
        let plan = NetworkPlan { name: name.into(), window: self.window, clusters: self.clusters.clone() };
        let genesis = admin::found(&key, &plan).await?;
        Ok(Admin::connect(Config { timeout: self.connection.timeout, ..authority_config(&genesis, key) }).await?)
    }
}
