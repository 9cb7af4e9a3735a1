//! Opens sessions with other clusters while they are needed, and moves the route as their health changes.

use std::collections::BTreeMap;
use std::sync::Arc;

use hamava_protocol::ClusterId;
use tokio::sync::{Notify, watch};
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::choice::{choose, named_by};
use super::health::{Health, monitor};
use super::{Route, Router};
use crate::session::Session;

/// A cluster that is being tested. Dropping it closes its links, unless it is the home cluster.
struct Monitored {
    session: Arc<Session>,
    health: watch::Receiver<Health>,
    _tasks: JoinSet<()>,
}

struct Supervisor {
    router: Arc<Router>,
    clusters: BTreeMap<ClusterId, Monitored>,
    /// Signalled with each finding.
    news: Arc<Notify>,
}

pub(super) async fn run(router: Arc<Router>) {
    let mut knowledge = router.knowledge.subscribe();
    if knowledge.wait_for(|it| it.has_eras == Some(true)).await.is_err() {
        return;
    }
    let mut supervisor = Supervisor { router, clusters: BTreeMap::new(), news: Arc::default() };
    supervisor.monitor(supervisor.router.home.clone(), JoinSet::new());
    loop {
        let own = supervisor.own();
        supervisor.open_and_close(own);
        supervisor.route(own);
        tokio::select! {
            () = supervisor.news.notified() => {}
            _ = knowledge.changed() => {}
        }
    }
}

impl Supervisor {
    fn monitor(&mut self, session: Arc<Session>, mut tasks: JoinSet<()>) {
        let ((findings, health), news, tested) = (watch::channel(Health::Untested), self.news.clone(), session.clone());
        session.await_failover();
        tasks.spawn(async move {
            let report = |health| {
                findings.send_replace(health);
                news.notify_one();
            };
            match monitor(&tested, report).await {}
        });
        self.clusters.insert(session.cluster(), Monitored { session, health, _tasks: tasks });
    }

    /// The cluster that the client uses whenever it can.
    fn own(&self) -> ClusterId {
        let (home, knowledge) = (self.router.home.members(), self.router.knowledge.borrow());
        let clusters = knowledge.others.values().map(|other| other.newest()).chain([&*home]);
        named_by(&self.router.home.config.seeds, clusters).unwrap_or(home.cluster)
    }

    fn open_and_close(&mut self, own: ClusterId) {
        let router = self.router.clone();
        let (home, current) = (&router.home, router.current().cluster());
        let needs_all = current != own || self.clusters.get(&own).is_none_or(|it| it.health.borrow().is_failed());
        let knowledge = router.knowledge.borrow();
        let is_wanted = |cluster: &ClusterId| knowledge.others.contains_key(cluster) && (needs_all || *cluster == own);
        self.clusters.retain(|cluster, _| is_wanted(cluster) || [home.cluster(), current].contains(cluster));
        for (cluster, verified) in knowledge.others.iter().filter(|(cluster, _)| is_wanted(cluster)) {
            match self.clusters.get(cluster) {
                Some(open) => open.session.catch_up(verified),
                None => {
                    let session = Arc::new(Session::new(home.config.clone(), home.identity.clone(), verified.clone()));
                    let mut tasks = JoinSet::new();
                    session.start(&mut tasks);
                    self.monitor(session, tasks);
                }
            }
        }
    }

    fn route(&mut self, own: ClusterId) {
        let before = self.router.route.borrow().clone();
        let (mut health, mut confirmed) = (BTreeMap::new(), before.confirmed);
        for (cluster, monitored) in &mut self.clusters {
            let finding = monitored.health.borrow_and_update();
            if finding.has_changed() && *finding == Health::Active {
                confirmed = Some(Instant::now());
            }
            health.insert(*cluster, *finding);
        }
        let chosen = choose(own, before.session.cluster(), &health);
        let session = self.clusters.get(&chosen).map_or(&before.session, |it| &it.session).clone();
        let is_current = matches!(health.get(&chosen), Some(Health::Active | Health::Waiting));
        let trouble = health.values().all(|health| health.is_failed()).then(|| self.describe(&health));
        if chosen != before.session.cluster() {
            tracing::info!(from = before.session.members().name, to = session.members().name, "changed clusters");
        }
        match (&before.trouble, &trouble) {
            (None, Some(cause)) => tracing::warn!("{cause}"),
            (Some(_), None) if is_current => {
                tracing::info!(cluster = session.members().name, "a cluster answers again")
            }
            _ => {}
        }
        self.router.route.send_replace(Route { session, is_current, trouble, confirmed });
    }

    fn describe(&self, health: &BTreeMap<ClusterId, Health>) -> String {
        let describe = |(cluster, monitored): (&ClusterId, &Monitored)| {
            let name = &monitored.session.members().name;
            match health.get(cluster) {
                Some(Health::Refuses(refusal)) => format!("{name}: {refusal}"),
                _ => format!("{name}: no quorum of its replicas answers"),
            }
        };
        let mut causes: Vec<String> = self.clusters.iter().map(describe).collect();
        causes.sort();
        format!("no active cluster can be reached ({})", causes.join("; "))
    }
}
