//! Learns the other clusters while the cluster in use still answers, and keeps them in the state file.
//!
//! The directory, which `f + 1` members vouch for, says which clusters there are and where to ask. What the client
//! then trusts of each is its membership proof.

use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use hamava_protocol::codec::decode;
use hamava_protocol::eras::Survival;
use hamava_protocol::wire::Query;
use hamava_protocol::{Directory, Membership, Round};
use tokio::time::{sleep, timeout};

use super::Router;
use crate::discovery::{Wanted, trace};
use crate::session::{Freshness, Session};
use crate::state_file;

/// The first pause between two surveys. Whoever founds a network orders its eras a moment later.
const MIN_PAUSE: Duration = Duration::from_millis(250);
/// The longest such pause, and how long the cluster in use may take to answer.
const MAX_PAUSE: Duration = Duration::from_secs(2);

impl Router {
    pub(super) async fn survey(self: Arc<Self>) {
        let (mut pause, mut others) = (MIN_PAUSE, Vec::new());
        loop {
            let session = self.current();
            let directory = timeout(MAX_PAUSE, self.directory_with_eras(&session)).await.ok().flatten();
            let has_eras = Some(self.has_eras() || directory.is_some());
            self.knowledge.send_if_modified(|it| std::mem::replace(&mut it.has_eras, has_eras) != has_eras);
            if let Some(directory) = directory {
                let staying = directory.seats.into_iter().filter(|entry| entry.last.is_none());
                others = staying.map(|it| it.membership).filter(|it| it.cluster != self.home.cluster()).collect();
                self.forget_all_but(&others, &session);
            }
            join_all(others.iter().map(|cluster| self.learn(cluster))).await;
            sleep(pause).await;
            pause = MAX_PAUSE.min(2 * pause);
        }
    }

    /// The directory, if the network has eras and the cluster answers.
    async fn directory_with_eras(&self, session: &Session) -> Option<Directory> {
        let read = async |query| session.prove(&query, Freshness::AtLeast(Round(0))).await.ok();
        let directory = decode(&read(Query::Directory).await?.result).ok()?;
        if !self.has_eras() {
            session.knows_of_eras().then_some(())?;
            decode::<Survival>(&read(Query::Survival).await?.result).ok()?.roster?;
        }
        Some(directory)
    }

    /// A suspended cluster may not have heard of the newest clusters, so its directory removes none.
    fn forget_all_but(&self, listed: &[Membership], source: &Arc<Session>) {
        let route = self.route.borrow().clone();
        if route.is_current && Arc::ptr_eq(&route.session, source) {
            self.knowledge.send_if_modified(|knowledge| {
                let is_listed = |cluster| listed.iter().any(|it| it.cluster == cluster);
                knowledge.others.extract_if(.., |cluster, _| !is_listed(*cluster)).count() > 0
            });
        }
    }

    /// Fetches the proof of `cluster`, unless one of that epoch is known.
    async fn learn(&self, cluster: &Membership) {
        let known = self.knowledge.borrow().others.get(&cluster.cluster).map(|it| it.newest().epoch);
        if known >= Some(cluster.epoch) {
            return;
        }
        let network = self.home.network;
        let wanted = Wanted { authority: network.authority, network: Some(network.id), cluster: Some(cluster.cluster) };
        let seeds: Vec<String> = cluster.members.iter().map(|member| member.address.clone()).collect();
        match trace(&self.home.identity, &seeds, wanted).await {
            Ok(verified) if Some(verified.newest().epoch) > known => {
                self.knowledge.send_modify(|knowledge| drop(knowledge.others.insert(cluster.cluster, verified)));
            }
            Ok(_) => {}
            Err(error) => tracing::debug!(cluster = cluster.name, %error, "cannot learn another cluster's members"),
        }
    }

    pub(super) async fn maintain_state_file(self: Arc<Self>) {
        let Some(path) = &self.home.config.state_file else {
            return;
        };
        let mut knowledge = self.knowledge.subscribe();
        loop {
            let home = self.home.verified();
            let others: Vec<_> = knowledge.borrow_and_update().others.values().map(|it| it.proof().clone()).collect();
            if let Err(error) = state_file::save(path, home.proof(), &others).await {
                tracing::warn!(%error, "cannot save the clusters' newest members");
            }
            tokio::select! {
                () = self.home.epoch_after(home.newest().epoch) => {}
                _ = knowledge.changed() => {}
            }
        }
    }
}
