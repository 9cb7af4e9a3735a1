//! The choice of loopback ports.

use std::collections::BTreeSet;
use std::io;
use std::net::{Ipv4Addr, TcpListener};
use std::ops::Range;

use anyhow::{Context, Result, bail};

/// Where `--base-port 0` looks. It lies below the ports that Linux and macOS hand to outgoing connections, which
/// could otherwise take the port of a replica that is down.
const FREE_RANGE: Range<u16> = 10_000..32_000;

/// Hands out ports that the plan does not hold yet.
pub(super) struct Ports {
    pub(super) base: u16,
    pub(super) taken: BTreeSet<u16>,
}

impl Ports {
    /// The first unplanned port from `offset` above the base, or any free one if the base is 0.
    pub(super) fn take(&mut self, offset: usize) -> Result<u16> {
        let unplanned = |port: &u16| !self.taken.contains(port);
        let port = if self.base == 0 {
            let random = || FREE_RANGE.start + u16::from_le_bytes(hamava_net::keys::random()) % FREE_RANGE.len() as u16;
            let mut candidates = std::iter::repeat_with(random).take(1000).filter(unplanned);
            candidates.find(|port| probe(*port).is_ok()).context("found no free port on 127.0.0.1")?
        } else {
            let from = u16::try_from(usize::from(self.base) + offset).ok();
            let port = from.and_then(|from| (from..=u16::MAX).find(unplanned));
            port.with_context(|| format!("--base-port {} leaves too few ports below 65536", self.base))?
        };
        self.taken.insert(port);
        Ok(port)
    }
}

fn probe(port: u16) -> io::Result<()> {
    TcpListener::bind((Ipv4Addr::LOCALHOST, port)).map(drop)
}

/// Checks that each process could listen on its port.
pub(super) fn check_free(ports: impl IntoIterator<Item = (String, u16)>) -> Result<()> {
    for (process, port) in ports {
        match probe(port) {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse => bail!("port {port}, for {process}, is in use"),
            probed => probed.with_context(|| format!("{process} cannot listen on port {port}"))?,
        }
    }
    Ok(())
}
