//! Accepting sockets from parties that have proven nothing yet.

use std::collections::{HashMap, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::task::{AbortHandle, JoinSet};

/// Runs `serve` on each socket, on `limit` of them at once. Past that, the address with the most sockets loses its
/// oldest, so holding sockets open locks nobody out.
pub(crate) async fn serve_each<F>(listener: TcpListener, limit: usize, serve: impl Fn(TcpStream) -> F)
where
    F: Future<Output = ()> + Send + 'static,
{
    let mut tasks = JoinSet::new();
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
        open.push_back((from.ip(), tasks.spawn(serve(socket))));
        if open.len() > limit
            && let Some(index) = oldest_of_greediest(open.iter().map(|(address, _)| *address))
            && let Some((_, task)) = open.remove(index)
        {
            task.abort();
        }
    }
}

/// Given the owners of some things, oldest first: the index of the oldest thing of whoever owns the most.
pub(crate) fn oldest_of_greediest<T: std::hash::Hash + Eq>(owners: impl Iterator<Item = T>) -> Option<usize> {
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
    fn the_greediest_owner_loses_its_oldest() {
        assert_eq!(oldest_of_greediest("abcbb".chars()), Some(1));
        assert_eq!(oldest_of_greediest("abc".chars()), Some(0));
    }
}
