//! Imitates a partition, for `hamava dev cut`.
//!
//! Every link has one end that dialled it, and that end holds back both directions. As with packets that are dropped,
//! neither end gets an error, and a link that outlasts the cut delivers everything late.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};

use tokio::sync::watch;

static ADDRESSES: LazyLock<watch::Sender<BTreeSet<String>>> = LazyLock::new(watch::Sender::default);
/// Spares the links of a process without cuts from taking a lock.
static ANY: AtomicBool = AtomicBool::new(false);

/// Cuts this process off from the replicas at `addresses`, and from no others.
pub fn set(addresses: BTreeSet<String>) {
    ADDRESSES.send_modify(|current| {
        ANY.store(!addresses.is_empty(), Ordering::Relaxed);
        *current = addresses;
    });
}

/// The address that a link was dialled at. An accepted link has none.
#[derive(Clone, Debug, Default)]
pub(crate) struct Route(Option<Arc<str>>);

impl Route {
    pub fn to(address: &str) -> Self {
        Self(Some(address.into()))
    }

    /// Waits for as long as the route is cut.
    pub async fn passable(&self) {
        if let Some(address) = self.0.as_deref().filter(|_| ANY.load(Ordering::Relaxed)) {
            let _ = ADDRESSES.subscribe().wait_for(|cut| !cut.contains(address)).await;
        }
    }
}
