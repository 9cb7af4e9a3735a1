//! `hamava replica`.

use std::net::{Ipv4Addr, SocketAddr};
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use hamava_protocol::{Config, PublicKey};
use hamava_replica::Options;

use crate::config::{self, required};
use crate::{parse, shutdown};

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// A YAML file of these settings, named in camel case; a flag wins over it
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    settings: Settings,
    /// Delay all that is sent to a cluster, to imitate distance, such as us=74ms
    #[arg(long, value_name = "CLUSTER=DURATION", value_delimiter = ',', value_parser = delay)]
    delay: Vec<(String, Duration)>,
    /// Stop when standard input ends
    #[arg(long, hide = true)]
    exit_with_stdin: bool,
}

#[derive(Debug, Default, clap::Args, serde::Deserialize)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields, expecting = "lines such as `name: eu-0`")]
struct Settings {
    /// The replica's name, such as eu-0
    #[arg(long, value_parser = parse::name)]
    #[serde(deserialize_with = "config::name")]
    name: Option<String>,
    /// Where it keeps its key, log and state
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// The authority's public key
    #[arg(long, value_name = "KEY", value_parser = parse::public_key)]
    #[serde(deserialize_with = "config::public_key")]
    authority: Option<PublicKey>,
    /// Where replicas and clients connect [default: 127.0.0.1:7000]
    #[arg(long, value_name = "IP:PORT", value_parser = parse::socket)]
    #[serde(deserialize_with = "config::socket")]
    listen: Option<SocketAddr>,
    /// The address that others dial [default: that of --listen]
    #[arg(long, value_name = "HOST:PORT", value_parser = parse::address)]
    #[serde(deserialize_with = "config::address")]
    advertise: Option<String>,
    /// Where status, health and metrics are served [default: 127.0.0.1:7001]
    #[arg(long, value_name = "IP:PORT", value_parser = parse::socket)]
    #[serde(deserialize_with = "config::socket")]
    http: Option<SocketAddr>,
    /// How long a leader may take over a round before it is replaced [default: 1s]
    #[arg(long, value_name = "DURATION", value_parser = parse::positive_duration)]
    #[serde(deserialize_with = "config::duration")]
    leader_timeout: Option<Duration>,
    /// How long to wait for another cluster's batch before complaining [default: 2s]
    #[arg(long, value_name = "DURATION", value_parser = parse::positive_duration)]
    #[serde(deserialize_with = "config::duration")]
    remote_timeout: Option<Duration>,
    /// The most operations in a batch that this replica proposes [default: no limit]
    #[arg(long, value_name = "N", value_parser = parse::count)]
    #[serde(deserialize_with = "config::count")]
    batch_operations: Option<NonZeroUsize>,
    /// How much of the log to keep for replicas that lag [default: 128MiB]
    #[arg(long, value_name = "SIZE", value_parser = parse::size::<usize>)]
    #[serde(deserialize_with = "config::size")]
    retained_bytes: Option<usize>,
}

/// Decodes the bytes of a replica's `--config` file, and drops the result.
pub fn check_config(bytes: &[u8]) -> Result<()> {
    hamava_net::yaml::parse::<Option<Settings>>(&hamava_net::text::decode(bytes)?)?;
    Ok(())
}

fn delay(text: &str) -> Result<(String, Duration), String> {
    let (cluster, delay) = text.split_once('=').ok_or("expected CLUSTER=DURATION, such as us=74ms")?;
    Ok((parse::name(cluster)?, parse::duration(delay)?))
}

impl Args {
    fn options(self) -> Result<Options> {
        let (flags, file): (Settings, Settings) = (self.settings, config::read(self.config.as_deref())?);
        let defaults = Config::default();
        let options = Options {
            name: required(flags.name.or(file.name), "--name", "name")?,
            data_dir: required(flags.data_dir.or(file.data_dir), "--data-dir", "dataDir")?,
            authority: required(flags.authority.or(file.authority), "--authority", "authority")?,
            listen: flags.listen.or(file.listen).unwrap_or((Ipv4Addr::LOCALHOST, 7000).into()),
            advertise: flags.advertise.or(file.advertise),
            http: flags.http.or(file.http).unwrap_or((Ipv4Addr::LOCALHOST, 7001).into()),
            config: Config {
                leader_timeout: flags.leader_timeout.or(file.leader_timeout).unwrap_or(defaults.leader_timeout),
                remote_timeout: flags.remote_timeout.or(file.remote_timeout).unwrap_or(defaults.remote_timeout),
                batch_operations: (flags.batch_operations.or(file.batch_operations))
                    .map_or(defaults.batch_operations, NonZeroUsize::get),
                retained_bytes: (flags.retained_bytes.or(file.retained_bytes))
                    .map_or(defaults.retained_bytes, |bytes| bytes as u64),
                ..defaults
            },
            delays: self.delay,
        };
        let dialable = options.advertise.is_some() || !options.listen.ip().is_unspecified();
        ensure!(dialable, "--advertise is required, since others cannot dial {}", options.listen);
        ensure!(!options.data_dir.as_os_str().is_empty(), "dataDir is empty; expected a directory");
        Ok(options)
    }
}

pub(crate) async fn run(args: Args) -> Result<()> {
    let shutdown = shutdown::requested(args.exit_with_stdin)?;
    shutdown::ignore_hangups()?;
    let options = args.options()?;
    hamava_net::logging::init_with("info,fjall=warn,lsm_tree=warn");
    Ok(hamava_replica::run(options, shutdown).await?)
}
