//! `hamava bench`.

use std::num::NonZeroUsize;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use indicatif::{ProgressBar, ProgressStyle};

use crate::bench::{self, Progress, Settings, Target};
use crate::connection::Connection;
use crate::output::{self, Format};
use crate::parse;

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    settings: Settings,
    /// Send the load to these gateways' HTTP APIs, and not through the client library
    #[arg(long, value_name = "URL", value_delimiter = ',', value_parser = parse::http_url)]
    gateway: Vec<String>,
    /// Send the load to these etcd APIs, of gateways or of etcd itself
    #[arg(long, value_name = "HOST:PORT", value_delimiter = ',', value_parser = parse::http_url)]
    etcd: Vec<String>,
    /// Send the load to these nodes of CometBFT's key-value example, at their RPC ports
    #[arg(long, value_name = "URL", value_delimiter = ',', value_parser = parse::http_url)]
    cometbft: Vec<String>,
    /// The bearer token that --gateway needs
    #[arg(long, value_name = "FILE", requires = "gateway")]
    token_file: Option<PathBuf>,
    /// The most writes that the client library puts under one signature [default: 4096]
    #[arg(long, value_name = "N", value_parser = parse::count, conflicts_with_all = ["gateway", "etcd", "cometbft"])]
    bundle_operations: Option<NonZeroUsize>,
    /// How to print
    #[arg(long, short, value_enum, default_value_t)]
    output: Format,
    #[command(flatten)]
    connection: Connection,
}

impl Args {
    pub(crate) async fn run(self) -> Result<()> {
        self.settings.check()?;
        let Settings { reads, deletes, local_reads, .. } = self.settings;
        ensure!(
            deletes == 0.0 || self.etcd.is_empty() && self.cometbft.is_empty(),
            "--deletes works only through the client library or --gateway"
        );
        ensure!(
            self.cometbft.is_empty() || reads == 0.0 || local_reads,
            "CometBFT has no linearizable reads; --cometbft needs --reads 0 or --local-reads"
        );
        let targets = self.targets().await?;
        // It draws on standard error, and only if that is a terminal.
        let bar = ProgressBar::new(0).with_style(ProgressStyle::with_template("{prefix:9} [{bar:30}] {msg}")?);
        let mut logged = 0;
        let show = |progress| {
            let (stage, position, length, message) = self.describe(progress);
            bar.set_prefix(stage);
            bar.set_length(length);
            bar.set_position(position);
            if let Progress::Running { elapsed, .. } = progress
                && bar.is_hidden()
                && elapsed.as_secs() > logged
            {
                logged = elapsed.as_secs();
                output::note(format_args!("{stage}: {message}"));
            }
            bar.set_message(message);
        };
        let report = bench::run(&self.settings, targets, show).await;
        bar.finish_and_clear();
        let report = report?;
        match self.output {
            Format::Json => output::json(&report)?,
            Format::Text => output::line(&report)?,
        }
        ensure!(report.total.per_second > 0.0, "no request succeeded within the measured time");
        Ok(())
    }

    fn describe(&self, progress: Progress) -> (&'static str, u64, u64, String) {
        let Settings { keys, warmup, duration, .. } = self.settings;
        match progress {
            Progress::Loading { done } => ("loading", done, keys, format!("{done} of {keys} keys")),
            Progress::Running { elapsed, done, errors } => (
                if elapsed < warmup { "warming" } else { "measuring" },
                elapsed.as_millis() as u64,
                (warmup + duration).as_millis() as u64,
                format!("{} s, {done} done, {errors} failed", elapsed.as_secs()),
            ),
        }
    }

    /// Without other flags, the load comes from every region of a `dev` at once.
    async fn targets(&self) -> Result<Vec<(String, Target)>> {
        let token =
            self.token_file.as_ref().map(hamava_net::text::read).transpose()?.map(|text| text.trim().to_owned());
        let name = |url: &String| url.trim_start_matches("http://").to_owned();
        let mut targets: Vec<_> =
            self.gateway.iter().map(|url| (name(url), Target::gateway(url, token.clone()))).collect();
        for url in &self.etcd {
            targets.push((name(url), Target::etcd(url).await?));
        }
        targets.extend(self.cometbft.iter().map(|url| (name(url), Target::cometbft(url))));
        if targets.is_empty() {
            for mut connection in self.connection.each_cluster()? {
                connection.bundle_operations = self.bundle_operations;
                let client = connection.client().await?;
                targets.push((client.membership().name.clone(), Target::client(client)));
            }
        }
        Ok(targets)
    }
}
