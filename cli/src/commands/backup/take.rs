//! `hamava backup`.

use anyhow::{Context, Result, bail};
use hamava_client::PublicKey;
use hamava_client::admin::Admin;
use hamava_client::backup::{self, Salvaged, Summary};
use hamava_replica::DiskStore;

use super::location::{Location, PendingFile};
use super::{ADVICE, describe};
use crate::connection::Connection;
use crate::need::Need;
use crate::{output, parse, shutdown};

#[derive(Debug, clap::Args)]
pub(crate) struct Backup {
    /// The new file, or - for standard output
    file: Location,
    /// Take no backup: check every byte of FILE, and with --authority or --signed-by who signed it
    #[arg(long, conflicts_with = "lost")]
    verify: bool,
    /// With --verify, the key that took the backup [default: --authority]
    #[arg(long, value_name = "KEY", value_parser = parse::public_key, requires = "verify")]
    signed_by: Option<PublicKey>,
    /// Give up on these clusters, which are fenced off for good, and save all that the others hold
    #[arg(long, value_name = "CLUSTER", value_delimiter = ',', value_parser = parse::name)]
    lost: Vec<String>,
    #[command(flatten)]
    connection: Connection,
}

impl Backup {
    pub(crate) async fn run(self) -> Result<()> {
        if self.verify {
            let summary = self.file.verify(self.signed_by.or(self.connection.authority), ADVICE).await?;
            return Ok(output::line(format_args!("The backup is whole.\n{}", describe(&summary)))?);
        }
        // A signal unwinds, so that neither the draft nor the scratch store stays behind.
        let stop = shutdown::requested(false)?;
        let mut pending = self.file.create()?;
        let authority = self.connection.config()?.authority;
        let summary = tokio::select! {
            written = self.write(&mut pending) => written?,
            () = stop => bail!("interrupted, so there is no backup"),
        };
        pending.publish()?;
        let (mut report, signer) = (format!("The backup is written.\n{}", describe(&summary)), summary.label.authority);
        if signer != authority {
            report += &format!("\nThe key that took it has signed it, so a restore needs `--signed-by {signer}`.");
        }
        if self.file.is_stream() {
            output::note(report);
            return Ok(());
        }
        Ok(output::line(report)?)
    }

    async fn write(&self, pending: &mut PendingFile<'_>) -> Result<Summary> {
        let admin = self.connection.admin(Need::Backups, Some("admit-client NAME KEY --backup-only")).await?;
        if !self.lost.is_empty() {
            return self.salvage(&admin, pending).await;
        }
        backup::take(&admin, &mut pending.sink).await.map_err(|error| self.file.with_path(error))
    }

    async fn salvage(&self, admin: &Admin, pending: &mut PendingFile<'_>) -> Result<Summary> {
        let directory = tempfile::TempDir::with_prefix("hamava-salvage-");
        let directory =
            directory.context("cannot make a scratch directory; set TMPDIR to one with room for the store")?;
        let mut scratch = DiskStore::open(&directory.path().join("state"))?;
        let salvaged = backup::salvage(admin, &self.lost, &mut scratch, &mut pending.sink).await;
        let Salvaged { summary, gap, silent, snapshot_of } = salvaged.map_err(|error| self.file.with_path(error))?;
        if !silent.is_empty() {
            output::note(format_args!("warning: {} could not be asked, and counted as faulty", silent.join(", ")));
        }
        let lost = self.lost.join(", ");
        output::note(match snapshot_of {
            Some(cluster) => format!(
                "This is the state of cluster {cluster}, which has executed most, before round {gap}. It lacks what \
                 {lost} acknowledged from that round on: the last moments before the loss, or everything since the \
                 survivors were suspended, if they were."
            ),
            None => format!("Writes that only {lost} held are gone; the first round that lacks a batch is {gap}."),
        });
        Ok(summary)
    }
}
