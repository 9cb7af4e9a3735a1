//! The settings of `hamava replica`, as flags and as the fields of its YAML file.

use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use hamava_protocol::PublicKey;
use humantime::format_duration;

use crate::{fields, parse};

/// The settings that were given. The replica has a default for the others, or requires them.
#[derive(Clone, Debug, Default, PartialEq, clap::Args, serde::Deserialize)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields, expecting = "lines such as `name: eu-0`")]
pub struct ReplicaSettings {
    /// The replica's name, such as eu-0
    #[arg(long, value_parser = parse::name)]
    #[serde(deserialize_with = "fields::name")]
    pub name: Option<String>,
    /// Where it keeps its key, log and state
    #[arg(long, value_name = "DIR")]
    pub data_dir: Option<PathBuf>,
    /// The authority's public key
    #[arg(long, value_name = "KEY", value_parser = parse::public_key)]
    #[serde(deserialize_with = "fields::public_key")]
    pub authority: Option<PublicKey>,
    /// Where replicas and clients connect [default: 127.0.0.1:7000]
    #[arg(long, value_name = "IP:PORT", value_parser = parse::socket)]
    #[serde(deserialize_with = "fields::socket")]
    pub listen: Option<SocketAddr>,
    /// The address that others dial [default: that of --listen]
    #[arg(long, value_name = "HOST:PORT", value_parser = parse::address)]
    #[serde(deserialize_with = "fields::address")]
    pub advertise: Option<String>,
    /// Where status, health and metrics are served [default: 127.0.0.1:7001]
    #[arg(long, value_name = "IP:PORT", value_parser = parse::socket)]
    #[serde(deserialize_with = "fields::socket")]
    pub http: Option<SocketAddr>,
    /// How long a leader may take over a round before it is replaced [default: 1s]
    #[arg(long, value_name = "DURATION", value_parser = parse::positive_duration)]
    #[serde(deserialize_with = "fields::duration")]
    pub leader_timeout: Option<Duration>,
    /// How long to wait for another cluster's batch before complaining [default: 2s]
    #[arg(long, value_name = "DURATION", value_parser = parse::positive_duration)]
    #[serde(deserialize_with = "fields::duration")]
    pub remote_timeout: Option<Duration>,
    /// The most operations in a batch that this replica proposes [default: no limit]
    #[arg(long, value_name = "N", value_parser = parse::count)]
    #[serde(deserialize_with = "fields::count")]
    pub batch_operations: Option<NonZeroUsize>,
    /// Whether this replica, as leader, tries to have all members decide a batch in one phase [default: true]
    #[arg(long, value_name = "BOOL")]
    pub fast_path: Option<bool>,
    /// How much of the log to keep for replicas that lag [default: 128MiB]
    #[arg(long, value_name = "SIZE", value_parser = parse::size::<usize>)]
    #[serde(deserialize_with = "fields::size")]
    pub retained_bytes: Option<usize>,
}

impl ReplicaSettings {
    /// The flags that parse to these settings. The operator hashes them, so another order would restart every pod.
    pub fn to_flags(&self) -> Vec<String> {
        let Self {
            name,
            data_dir,
            authority,
            listen,
            advertise,
            http,
            leader_timeout,
            remote_timeout,
            batch_operations,
            fast_path,
            retained_bytes,
        } = self;
        let flags = [
            name.as_ref().map(|name| format!("--name={name}")),
            data_dir.as_ref().map(|path| format!("--data-dir={}", path.display())),
            listen.map(|address| format!("--listen={address}")),
            advertise.as_ref().map(|address| format!("--advertise={address}")),
            http.map(|address| format!("--http={address}")),
            authority.map(|key| format!("--authority={key}")),
            leader_timeout.map(|timeout| format!("--leader-timeout={}", format_duration(timeout))),
            remote_timeout.map(|timeout| format!("--remote-timeout={}", format_duration(timeout))),
            batch_operations.map(|most| format!("--batch-operations={most}")),
            retained_bytes.map(|bytes| format!("--retained-bytes={bytes}")),
            fast_path.map(|is_on| format!("--fast-path={is_on}")),
        ];
        flags.into_iter().flatten().collect()
    }
}

#[cfg(test)]
mod tests {
    use clap::{Args, Command, FromArgMatches};
    use hamava_protocol::SecretKey;

    use super::*;

    #[test]
    fn settings_survive_being_written_as_flags() {
        let all = ReplicaSettings {
            name: Some("-eu-0".into()),
            data_dir: Some("/data/a replica".into()),
            authority: Some(SecretKey::from_seed([1; 32]).public()),
            listen: "[::]:7000".parse().ok(),
            advertise: Some("eu-0.example.com:7000".into()),
            http: "0.0.0.0:7001".parse().ok(),
            leader_timeout: Some(Duration::from_micros(1_500_001)),
            remote_timeout: Some(Duration::from_secs(90)),
            batch_operations: NonZeroUsize::new(100),
            fast_path: Some(false),
            retained_bytes: Some(1 << 20),
        };
        for settings in [all, ReplicaSettings::default()] {
            let command = ReplicaSettings::augment_args(Command::new("replica").no_binary_name(true));
            let matches = command.try_get_matches_from(settings.to_flags()).unwrap();
            assert_eq!(ReplicaSettings::from_arg_matches(&matches).unwrap(), settings);
        }
    }
}
