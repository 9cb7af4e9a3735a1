//! What the flags of `dev` ask for.

use std::fmt;
use std::num::NonZeroUsize;
use std::time::Duration;

use hamava_protocol::Engine;
use hamava_protocol::limits::{MAX_CLUSTERS, MAX_NAME_BYTES};
use hamava_settings::wan;

use crate::parse;

/// The value of `--clusters`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Clusters(pub(super) Vec<ClusterSpec>);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct ClusterSpec {
    pub(super) name: String,
    pub(super) size: usize,
    pub(super) engine: Option<Engine>,
}

impl Default for Clusters {
    fn default() -> Self {
        Self(["us", "eu", "asia"].map(|name| ClusterSpec { name: name.into(), size: 4, engine: None }).into())
    }
}

impl Clusters {
    /// Reads `us=4,eu=7:bftsmart`.
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        let mut clusters: Vec<ClusterSpec> = Vec::new();
        for part in text.split(',').map(str::trim) {
            let expected = || format!("expected NAME=SIZE or NAME=SIZE:ENGINE, such as eu=4, not '{part}'");
            let (name, rest) = part.split_once('=').ok_or_else(expected)?;
            let (size, engine) = rest.split_once(':').map_or((rest, None), |(size, engine)| (size, Some(engine)));
            let (name, size) = (cluster_name(name)?, size.parse().map_err(|_| expected())?);
            parse::cluster_size(&name, size)?;
            if clusters.iter().any(|cluster| cluster.name.eq_ignore_ascii_case(&name)) {
                return Err(format!("cluster {name} is named twice"));
            }
            clusters.push(ClusterSpec { name, size, engine: engine.map(parse::engine).transpose()? });
        }
        if clusters.len() > MAX_CLUSTERS {
            return Err(format!("expected at most {MAX_CLUSTERS} clusters"));
        }
        Ok(Self(clusters))
    }
}

impl fmt::Display for Clusters {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, ClusterSpec { name, size, engine }) in self.0.iter().enumerate() {
            write!(f, "{}{name}={size}", if index == 0 { "" } else { "," })?;
            engine.map_or(Ok(()), |engine| write!(f, ":{}", parse::engine_name(engine)))?;
        }
        Ok(())
    }
}

/// A name that leaves room for the names of the cluster's processes.
pub(crate) fn cluster_name(text: &str) -> Result<String, String> {
    const MAX: usize = MAX_NAME_BYTES - "-gateway".len();
    let name = parse::name(text).map_err(|expected| format!("{expected}, not '{text}'"))?;
    // It starts the names of files and the arguments of child processes.
    if !name.starts_with(|first: char| first.is_ascii_alphanumeric()) {
        return Err(format!("expected a name that starts with a letter or digit, not '{text}'"));
    }
    if name.len() > MAX { Err(format!("expected a cluster name of at most {MAX} characters")) } else { Ok(name) }
}

/// The flags that are handed to each replica. They may differ from one run of a network to the next.
#[derive(Clone, Copy, Debug, clap::Args)]
pub(super) struct Tuning {
    /// Delays between the regions us, eu and asia; a cluster such as eu-b lies in eu
    #[arg(long, value_enum, default_value_t = Wan::None)]
    wan: Wan,
    /// The most operations in a batch [default: no limit]
    #[arg(long, value_name = "N", value_parser = parse::count)]
    batch_operations: Option<NonZeroUsize>,
    /// Whether leaders try to have all members decide a batch in one phase [default: true]
    #[arg(long, value_name = "BOOL")]
    fast_path: Option<bool>,
    /// How long a leader may take over a round before it is replaced [default: 1s]
    #[arg(long, value_name = "DURATION", value_parser = parse::positive_duration)]
    leader_timeout: Option<Duration>,
    /// How long to wait for another cluster's batch before complaining [default: 2s]
    #[arg(long, value_name = "DURATION", value_parser = parse::positive_duration)]
    remote_timeout: Option<Duration>,
}

impl Tuning {
    /// The flags of `hamava replica` for a member of `cluster`.
    pub(super) fn flags(self, cluster: &str) -> Vec<String> {
        let delay = |(to, delay): (&str, Duration)| format!("--delay={to}={}", delay.as_secs_f64());
        let optional = [
            self.batch_operations.map(|most| format!("--batch-operations={most}")),
            self.fast_path.map(|is_on| format!("--fast-path={is_on}")),
            self.leader_timeout.map(|timeout| format!("--leader-timeout={}", timeout.as_secs_f64())),
            self.remote_timeout.map(|timeout| format!("--remote-timeout={}", timeout.as_secs_f64())),
        ];
        self.wan.delays(cluster).into_iter().map(delay).chain(optional.into_iter().flatten()).collect()
    }
}

/// The value of `--wan`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Wan {
    /// No delays
    None,
    /// The paper's round trips: us-eu 148 ms, eu-asia 134 ms, us-asia 214 ms
    Paper,
}

impl Wan {
    /// The one-way delay from `cluster` to each other one that has any.
    pub(super) fn delays(self, cluster: &str) -> Vec<(&'static str, Duration)> {
        let region = cluster.split_once('-').map_or(cluster, |(region, _)| region);
        match self {
            Self::None => Vec::new(),
            Self::Paper => wan::round_trips(region).map(|(to, round_trip)| (to, round_trip / 2)).collect(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cluster_may_name_its_engine() {
        let clusters = Clusters::parse("us=4, eu=7:bftsmart").unwrap();
        assert_eq!(clusters.0[1], ClusterSpec { name: "eu".into(), size: 7, engine: Some(Engine::BftSmart) });
        assert_eq!(clusters.to_string(), "us=4,eu=7:bftsmart");
    }

    #[test]
    fn a_clusters_name_is_never_a_path_or_a_flag() {
        for bad in ["..=4", "a/b=4", "-a=4"] {
            assert!(Clusters::parse(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn the_papers_delays_add_up_to_its_round_trips() {
        let ms = Duration::from_millis;
        assert_eq!(Wan::Paper.delays("eu"), [("us", ms(74)), ("asia", ms(67))]);
        assert_eq!(Wan::Paper.delays("asia-b"), [("eu", ms(67)), ("us", ms(107))]);
        assert_eq!(Wan::None.delays("eu"), []);
    }
}
