//! `hamava replica`.

use std::net::Ipv4Addr;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use hamava_protocol::Config;
use hamava_replica::Options;
use hamava_settings::ReplicaSettings;

use crate::{parse, shutdown};

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// A YAML file of these settings, named in camel case; a flag wins over it
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    settings: ReplicaSettings,
    /// Delay all that is sent to a cluster, to imitate distance, such as us=74ms
    #[arg(long, value_name = "CLUSTER=DURATION", value_delimiter = ',', value_parser = delay)]
    delay: Vec<(String, Duration)>,
    /// Stop when standard input ends
    #[arg(long, hide = true)]
    exit_with_stdin: bool,
}

/// Decodes the bytes of a replica's `--config` file, and drops the result.
pub fn check_config(bytes: &[u8]) -> Result<()> {
    hamava_net::yaml::parse::<Option<ReplicaSettings>>(&hamava_net::text::decode(bytes)?)?;
    Ok(())
}

fn delay(text: &str) -> Result<(String, Duration), String> {
    let (cluster, delay) = text.split_once('=').ok_or("expected CLUSTER=DURATION, such as us=74ms")?;
    Ok((parse::name(cluster)?, parse::duration(delay)?))
}

/// A setting that has no default.
fn required<T>(value: Option<T>, flag: &str, field: &str) -> Result<T> {
    value.with_context(|| format!("{flag} is required, or the field `{field}` in the file of --config"))
}

impl Args {
    fn options(self) -> Result<Options> {
        let file = self.config.map(hamava_net::yaml::read::<Option<ReplicaSettings>>).transpose()?;
        let (flags, file) = (self.settings, file.flatten().unwrap_or_default());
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
                fast_path: flags.fast_path.or(file.fast_path).unwrap_or(defaults.fast_path),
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
    let shutdown = shutdown::requested_after(args.exit_with_stdin, crate::dev::follow_cuts)?;
    shutdown::ignore_hangups()?;
    let options = args.options()?;
    hamava_net::logging::init_with("info,fjall=warn,lsm_tree=warn");
    Ok(hamava_replica::run(options, shutdown).await?)
}
