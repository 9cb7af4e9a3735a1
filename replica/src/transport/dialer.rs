//! Dialling other replicas, with a back-off for each member whose links keep failing.

use std::collections::HashMap;
use std::time::Duration;

use hamava_net::{Connection, Identity, Kind};
use hamava_protocol::PublicKey;

use super::PeerDirectory;
use crate::runtime::inbox::CloseReason;

const FIRST_BACKOFF: Duration = Duration::from_millis(20);
const LONGEST_BACKOFF: Duration = Duration::from_millis(500);
/// After this many failures in a row a peer is worth a warning.
const WARN_AFTER: u32 = 12;

/// How many links to each member have failed in a row.
#[derive(Default)]
pub(super) struct Backoff {
    failures: HashMap<PublicKey, u32>,
}

impl Backoff {
    /// How long to wait before dialling `key`.
    pub fn delay(&self, key: PublicKey) -> Duration {
        let doublings = self.failures.get(&key).and_then(|failures| failures.checked_sub(1));
        doublings.map_or(Duration::ZERO, |doublings| (FIRST_BACKOFF * (1 << doublings.min(8))).min(LONGEST_BACKOFF))
    }

    /// Counts a link that ended as a failure, unless the link had been stable.
    pub fn on_closed(&mut self, key: PublicKey, was_stable: bool, why: &str) {
        let failures = self.failures.entry(key).or_default();
        *failures = if was_stable { 0 } else { failures.saturating_add(1) };
        if *failures == WARN_AFTER {
            tracing::warn!(?key, why, "cannot reach a replica, and will keep trying");
        }
    }

    pub fn forget_former_members(&mut self, node: &impl PeerDirectory) {
        self.failures.retain(|key, _| node.address_of(*key).is_some());
    }
}

/// Connects after `delay`. The host name is resolved each time, because a restarted pod has a new IP address.
pub(super) async fn dial(
    identity: &Identity,
    address: &str,
    key: PublicKey,
    delay: Duration,
) -> Result<Connection, CloseReason> {
    tokio::time::sleep(delay).await;
    let dialled = hamava_net::connect(identity, address, Some(key), Kind::Replica).await;
    dialled.map_err(|error| CloseReason::Lost(format!("{address}: {error}")))
}
