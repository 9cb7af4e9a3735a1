//! Accepting sockets from parties that have proven nothing yet.

use std::collections::{HashMap, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use hamava_net::{Identity, descriptors};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{AbortHandle, JoinSet};

use crate::runtime::inbox::Inbox;

/// The most TLS handshakes under way at once.
pub(super) const HANDSHAKES: usize = 128;
/// The descriptors kept for the store, the log and the listeners.
const FILE_DESCRIPTORS: usize = 256;
/// The descriptors for sockets at which all limits apply in full. Half are for members, whose links nobody evicts.
const SOCKET_DESCRIPTORS: usize = 1536;

/// Raises the limit on open files, and warns if it is still too low for all the connections that a replica allows.
pub(crate) fn claim_descriptors() {
    let (files, wanted) = (descriptors::limit(), FILE_DESCRIPTORS + SOCKET_DESCRIPTORS);
    if files < wanted {
        tracing::warn!(files, wanted, "the hard limit on open files lowers the limits on connections");
    }
}

/// Lowers a limit on connections, so that together they cannot take the descriptors that the disk needs.
pub(crate) fn within_file_limit(connections: usize) -> usize {
    let sockets = descriptors::limit().saturating_sub(FILE_DESCRIPTORS).min(SOCKET_DESCRIPTORS);
    (connections * sockets / SOCKET_DESCRIPTORS).max(connections / 16)
}

/// Completes handshakes and passes the links to the node's thread. A replica that has left has no identity.
pub(crate) async fn accept(listener: TcpListener, identity: Option<Identity>, inbox: Inbox) {
    serve_each(listener, HANDSHAKES, |socket, from| {
        let (identity, inbox) = (identity.clone(), inbox.clone());
        async move {
            let Some(identity) = identity else { return };
            match hamava_net::accept(&identity, socket).await {
                Ok(connection) => inbox.open(connection).await,
                Err(error) => hamava_net::logging::failed_handshake(from, &error),
            }
        }
    })
    .await;
}

/// Runs `serve` on each socket, on `limit` of them at once. Past that, the address with the most sockets loses its
/// oldest, so holding sockets open locks nobody out.
pub(crate) async fn serve_each<F>(listener: TcpListener, limit: usize, serve: impl Fn(TcpStream, SocketAddr) -> F)
where
    F: Future<Output = ()> + Send + 'static,
{
    let (limit, mut tasks) = (within_file_limit(limit), JoinSet::new());
    let mut open: VecDeque<(IpAddr, AbortHandle)> = VecDeque::new();
    loop {
        let (socket, from) = match listener.accept().await {
            Ok(accepted) => accepted,
            Err(error) => {
                // Most likely the process is out of file descriptors, and some will be closed soon.
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(Duration::from_millis(250)).await;
                continue;
            }
        };
        while tasks.try_join_next().is_some() {}
        open.retain(|(_, task)| !task.is_finished());
        open.push_back((from.ip(), tasks.spawn(serve(socket, from))));
        if open.len() > limit
            && let Some(index) = oldest_of_largest_owner(open.iter().map(|(address, _)| *address))
            && let Some((_, task)) = open.remove(index)
        {
            task.abort();
            // Its socket closes only when it runs, and a burst of accepts would not let it.
            tasks.join_next().await;
        }
    }
}

/// Given the owners of some things, oldest first: the index of the oldest thing of whoever owns the most.
pub(crate) fn oldest_of_largest_owner<T: std::hash::Hash + Eq>(owners: impl Iterator<Item = T>) -> Option<usize> {
    let mut tally: HashMap<T, (usize, usize)> = HashMap::new();
    for (index, owner) in owners.enumerate() {
        tally.entry(owner).or_insert((0, index)).0 += 1;
    }
    tally.into_values().max_by_key(|(count, first)| (*count, std::cmp::Reverse(*first))).map(|(_, first)| first)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_largest_owner_loses_its_oldest() {
        assert_eq!(oldest_of_largest_owner("abcbb".chars()), Some(1));
        assert_eq!(oldest_of_largest_owner("abc".chars()), Some(0));
    }
}
