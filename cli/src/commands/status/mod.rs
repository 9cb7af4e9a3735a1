//! `hamava status`. It asks replicas for their own status, so it also works when the network does not.

mod era;
mod summary;
mod view;

use std::io::IsTerminal;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use futures::future::join_all;

use crate::dev::{DataDir, Endpoints};
use crate::http::Http;
use crate::output::{self, Format};
use crate::parse;
use summary::{Counters, Reading, Sample, Summary};

/// The time between two samples. A round that has not ended in this time is stalled.
const PERIOD: Duration = Duration::from_secs(1);
const TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// The HTTP addresses of replicas; one of each cluster gives the whole picture [default: those of `hamava dev`]
    #[arg(value_name = "URL", value_delimiter = ',', value_parser = parse::http_url, conflicts_with = "data_dir")]
    replicas: Vec<String>,
    /// The data directory of a running `hamava dev`
    #[arg(long, value_name = "DIR", default_value = DataDir::DEFAULT)]
    data_dir: PathBuf,
    /// How to print
    #[arg(long, short, value_enum, default_value_t)]
    output: Format,
    /// Show it again each second, with throughput and leader changes
    #[arg(long, short)]
    watch: bool,
}

pub(crate) async fn run(args: Args) -> Result<()> {
    let http = Http::new(TIMEOUT);
    let mut last = sample(&args, &http).await?;
    if args.watch {
        let redraw = args.output == Format::Text && std::io::stdout().is_terminal();
        let mut before = None;
        loop {
            show(&Summary::new(&last, before.as_ref()), args.output, redraw)?;
            tokio::time::sleep(PERIOD).await;
            before = Some(std::mem::replace(&mut last, sample(&args, &http).await?));
        }
    }
    if let Some(Reading { url, status: Err(cause), .. }) = last.readings.first().filter(|_| last.is_silent()) {
        bail!("no replica answers; {url}: {cause}");
    }
    // A busy network always waits for some cluster. Only a second look tells that from a stall.
    let mut before = None;
    if !last.waiting_for().is_empty() {
        tokio::time::sleep(PERIOD).await;
        before = Some(std::mem::replace(&mut last, sample(&args, &http).await?));
    }
    show(&Summary::new(&last, before.as_ref()), args.output, false)
}

fn show(summary: &Summary, format: Format, redraw: bool) -> Result<()> {
    match format {
        Format::Json => output::json(summary),
        Format::Text => Ok(output::line(format_args!("{}{summary}", if redraw { "\x1b[H\x1b[2J" } else { "" }))?),
    }
}

async fn sample(args: &Args, http: &Http) -> Result<Sample> {
    let mut targets: Vec<(Option<String>, String)> = args.replicas.iter().map(|url| (None, url.clone())).collect();
    if targets.is_empty() {
        let clusters = Endpoints::read(&DataDir::new(&args.data_dir))?.clusters.into_values();
        targets.extend(clusters.flat_map(|cluster| cluster.replicas).map(|replica| (Some(replica.name), replica.http)));
    }
    let at = Instant::now();
    let readings = join_all(targets.into_iter().map(|(name, url)| read(http, name, url, args.watch))).await;
    Ok(Sample { at, readings })
}

async fn read(http: &Http, name: Option<String>, url: String, with_metrics: bool) -> Reading {
    let status = async { anyhow::Ok(serde_json::from_slice(&http.get(&format!("{url}/v1/status")).await?)?) };
    let metrics = async { if with_metrics { http.get(&format!("{url}/metrics")).await.ok() } else { None } };
    let (status, metrics) = tokio::join!(status, metrics);
    let counters = metrics.map(|text| Counters::parse(&String::from_utf8_lossy(&text)));
    Reading { name, url, status: status.map_err(|error| error.root_cause().to_string()), counters }
}
