//! A client's settings.

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use hamava_protocol::{Digest, PublicKey, SecretKey};

/// Whom a client talks to, whom it trusts, and who it is. Begin with [`Config::new`], since fields may be added.
#[derive(Clone, Debug)]
pub struct Config {
    /// The `host:port` of some replicas. The cluster that most of them belong to becomes the client's home. They are
    /// not trusted: they only pass on what the authority and the cluster have signed.
    pub seeds: Vec<String>,
    /// The network's first root key. It stays the same when the root is rotated.
    pub authority: PublicKey,
    /// The network's id. Set it if the authority has founded more than one network, as it has after a restore.
    pub network: Option<Digest>,
    /// The client's own key, which has been admitted.
    pub key: SecretKey,
    /// How long a call may take, retries included.
    pub timeout: Duration,
    /// Where to keep the newest memberships between runs, so that the seeds may all be gone by the next one.
    pub state_file: Option<PathBuf>,
    /// The most writes that share one bundle. A leader never splits a bundle, so its batches can be no smaller.
    pub bundle_operations: Option<NonZeroUsize>,
}

impl Config {
    /// Covers several leader changes in a row.
    pub const DEFAULT_TIMEOUT: Duration = Duration::from_secs(15);

    /// Settings with the default timeout, for any network of `authority`, and no state file.
    pub fn new(seeds: impl IntoIterator<Item: Into<String>>, authority: PublicKey, key: SecretKey) -> Self {
        let seeds = seeds.into_iter().map(Into::into).collect();
        Self {
            seeds,
            authority,
            network: None,
            key,
            timeout: Self::DEFAULT_TIMEOUT,
            state_file: None,
            bundle_operations: None,
        }
    }
}
