//! A session's background tasks: they keep a link to each member, and ask the seeds when too few members answer.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use hamava_protocol::PublicKey;
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::sleep;

use super::{Session, connection, lock};
use crate::Error;
use crate::discovery::{Wanted, discover};

/// How often the seeds are asked while too few members answer.
const RESEED_PAUSE: Duration = Duration::from_millis(500);

impl Session {
    /// Starts the background tasks, which run until `tasks` is dropped.
    pub fn start(self: &Arc<Self>, tasks: &mut JoinSet<()>) {
        tasks.spawn(self.clone().maintain_links());
        tasks.spawn(self.clone().fall_back_to_seeds());
    }

    async fn maintain_links(self: Arc<Self>) {
        let (mut tasks, mut dialled) = (JoinSet::new(), BTreeMap::<PublicKey, AbortHandle>::new());
        let mut connections = self.connections.subscribe();
        loop {
            let members = self.members();
            dialled.extract_if(.., |key, _| !members.contains(*key)).for_each(|(_, task)| task.abort());
            while tasks.try_join_next().is_some() {}
            for member in &members.members {
                dialled
                    .entry(member.key)
                    .or_insert_with(|| tasks.spawn(connection::maintain(self.clone(), member.clone())));
            }
            if connections.wait_for(|connections| connections.members.epoch > members.epoch).await.is_err() {
                return;
            }
        }
    }

    /// All the members that the client knows may have left while it was cut off. Their addresses are asked too,
    /// since a replacement often has the address of the replica that it replaced.
    async fn fall_back_to_seeds(self: Arc<Self>) {
        let (authority, network) = (self.network.authority, Some(self.network.id));
        let wanted = Wanted { authority, network, cluster: Some(self.members().cluster) };
        loop {
            sleep(RESEED_PAUSE).await;
            // A link that is up proves nothing: a replica that has left may still accept one.
            if self.hints.borrow().heard(&self.members()) >= self.members().quorum() {
                continue;
            }
            let mut seeds = self.config.seeds.clone();
            seeds.extend(self.members().members.iter().map(|member| member.address.clone()));
            seeds.sort();
            seeds.dedup();
            match discover(&self.identity, &seeds, wanted).await {
                Ok(replies) => self.absorb(replies),
                Err(Error::Config(cause)) => *lock(&self.last_failure) = Some(cause),
                Err(_) => {}
            }
        }
    }
}
