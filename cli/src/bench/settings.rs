//! What load to make.

use std::time::Duration;

use clap::{Args, Command, FromArgMatches, ValueEnum};
use serde::{Serialize, Serializer};

use crate::parse;

/// How often each key is chosen.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Popularity {
    /// A few keys get most requests, as in YCSB
    Zipfian,
    /// All keys are equally likely
    Uniform,
}

/// The load. The default is the paper's.
#[derive(Clone, Debug, Args, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Settings {
    /// The percentage of requests that are reads
    #[arg(long, value_name = "PERCENT", default_value_t = 85.0)]
    pub reads: f64,
    /// The percentage of writes that delete their key
    #[arg(long, value_name = "PERCENT", default_value_t = 0.0)]
    pub deletes: f64,
    /// The size of each value
    #[arg(long, value_name = "SIZE", default_value = "1KiB", value_parser = parse::size::<usize>)]
    pub value_bytes: usize,
    /// How many keys there are
    #[arg(long, value_name = "N", default_value_t = 10_000)]
    pub keys: u64,
    /// How often each key is chosen
    #[arg(long, value_enum, default_value_t = Popularity::Zipfian)]
    pub distribution: Popularity,
    /// What all keys start with; they are overwritten, and stay afterwards
    #[arg(long, default_value = "bench/")]
    pub prefix: String,
    /// How long to measure
    #[arg(long, default_value = "10s", value_parser = parse::duration)]
    #[serde(serialize_with = "seconds")]
    pub duration: Duration,
    /// How long to run before measuring
    #[arg(long, value_name = "DURATION", default_value = "1s", value_parser = parse::duration)]
    #[serde(serialize_with = "seconds")]
    pub warmup: Duration,
    /// The most requests in flight, in each region
    #[arg(long, value_name = "N", default_value_t = 512)]
    pub concurrency: usize,
    /// Requests a second over all regions [default: as fast as they are answered]
    #[arg(long, value_name = "N")]
    pub rate: Option<f64>,
    /// Make local reads, which may be stale, in place of linearizable ones
    #[arg(long)]
    pub local_reads: bool,
    /// Do not write each key once before a load with reads
    #[arg(long)]
    pub no_load: bool,
    /// The step of the timeline in the JSON report
    #[arg(long, value_name = "DURATION", default_value = "1s", value_parser = parse::positive_duration)]
    #[serde(serialize_with = "seconds")]
    pub interval: Duration,
    /// The seed for keys, values and the mix
    #[arg(long, value_name = "N", default_value_t = 1)]
    pub seed: u64,
}

impl Default for Settings {
    fn default() -> Self {
        let no_flags = Self::augment_args(Command::new("bench")).get_matches_from(["bench"]);
        Self::from_arg_matches(&no_flags).expect("every flag has a default")
    }
}

fn seconds<S: Serializer>(duration: &Duration, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_f64(duration.as_secs_f64())
}
