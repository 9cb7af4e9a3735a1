//! What a replica is started with.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use hamava_protocol::limits::MAX_ADDRESS_BYTES;
use hamava_protocol::{Config, PublicKey, check_name};
use serde::{Deserialize, Serialize};

use crate::Error;

/// The settings of one replica process.
#[derive(Clone, Debug)]
pub struct Options {
    /// Its name, such as `eu-0`. A data directory keeps the name that it was made with.
    pub name: String,
    /// Where it keeps its key, log and state. It is made if it is missing.
    pub data_dir: PathBuf,
    /// Where replicas and clients connect. Port 0 chooses a free one.
    pub listen: SocketAddr,
    /// The `host:port` that others dial. Without it, or with port 0, the bound address or port stands in.
    pub advertise: Option<String>,
    /// Where status, health and metrics are served. Port 0 chooses a free one.
    pub http: SocketAddr,
    /// The root of trust.
    pub authority: PublicKey,
    /// Timers and bounds.
    pub config: Config,
    /// A one-way delay for all that is sent to the cluster of each name, to imitate distance.
    pub delays: Vec<(String, Duration)>,
}

impl Options {
    pub(crate) fn check(&self) -> Result<(), Error> {
        let expect = |holds: bool, option, expected| holds.then_some(()).ok_or(Error::Option { option, expected });
        expect(check_name(&self.name).is_ok(), "name", "1 to 63 letters, digits, '-', '_' and '.'")?;
        let dialable = match &self.advertise {
            Some(address) => hamava_net::address::split(address).is_some() && address.len() <= MAX_ADDRESS_BYTES,
            None => !self.listen.ip().is_unspecified(),
        };
        expect(dialable, "advertise", "the host:port that others dial; listening on all interfaces does not name one")
    }

    /// The delay to `cluster`, or else to the region that its name begins with, as `eu-b` does with `eu`.
    pub(crate) fn delay_to(&self, cluster: &str) -> Option<Duration> {
        let given = |name: &str| self.delays.iter().find(|(to, _)| to == name).map(|(_, delay)| *delay);
        given(cluster).or_else(|| given(cluster.split_once('-')?.0))
    }

    pub(crate) fn advertised(&self, bound: SocketAddr) -> String {
        match &self.advertise {
            Some(given) => given.strip_suffix(":0").map_or(given.clone(), |host| format!("{host}:{}", bound.port())),
            None => bound.to_string(),
        }
    }
}

/// Where a running replica listens. It keeps this in `addresses.json` in its data directory, and removes the file
/// when it stops. A killed replica leaves it behind, so compare `pid`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Addresses {
    /// The process that wrote the file.
    pub pid: u32,
    /// Where replicas and clients connect.
    pub listen: SocketAddr,
    /// What it tells others to dial.
    pub advertise: String,
    /// Its HTTP API.
    pub http: SocketAddr,
}

impl Addresses {
    pub(crate) const FILE: &str = "addresses.json";

    /// The addresses in `data_dir`, if a replica has written them.
    pub fn read(data_dir: &Path) -> Option<Self> {
        serde_json::from_slice(&std::fs::read(data_dir.join(Self::FILE)).ok()?).ok()
    }
}
