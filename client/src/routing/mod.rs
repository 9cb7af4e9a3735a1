//! Which cluster a client's calls go through.
//!
//! In a network without eras that is always the home cluster, since no other could do more. With eras, the client
//! learns the other clusters beforehand (`survey.rs`), keeps testing those that it has links to (`health.rs`), and moves
//! its calls when its own cannot serve them (`choice.rs`, `supervisor.rs`). A call under way moves too. A read starts
//! afresh, and a write sends the same bundle, which the network executes once.

mod choice;
mod health;
mod seen;
mod senders;
mod supervisor;
mod survey;

use std::collections::BTreeMap;
use std::future::pending;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use hamava_protocol::client::ProvenRead;
use hamava_protocol::wire::Query;
use hamava_protocol::{Bundle, ClusterId, Payload, Round};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until, timeout_at};

use seen::Seen;
pub(crate) use senders::{Reads, Writes};

use crate::discovery::VerifiedMembership;
use crate::session::{Freshness, Session, lock};
use crate::{Consistency, Error};

/// For how long calls wait although no cluster serves them. Clusters may refuse for a moment while an era ends.
const GRACE: Duration = Duration::from_secs(4);

/// Where calls go now.
#[derive(Clone)]
struct Route {
    session: Arc<Session>,
    /// Whether a bundle may take its expiry from this cluster's round. That of a suspended cluster may be long past.
    is_current: bool,
    /// What is wrong with each cluster, while none can serve.
    trouble: Option<String>,
    /// When a cluster last proved to be active, if one has.
    confirmed: Option<Instant>,
}

/// What the client has learned of the network.
#[derive(Default)]
struct Knowledge {
    /// `None` until the first attempt to find out.
    has_eras: Option<bool>,
    /// The clusters besides the home cluster. There are none without eras.
    others: BTreeMap<ClusterId, VerifiedMembership>,
}

pub(crate) struct Router {
    pub home: Arc<Session>,
    route: watch::Sender<Route>,
    knowledge: watch::Sender<Knowledge>,
    seen: Mutex<Seen>,
    /// The highest round that a caller's result was proven for.
    pub proven: watch::Sender<Round>,
    started: Instant,
}

impl Router {
    /// Starts the background tasks, which run until `tasks` is dropped. `others` come from the state file.
    pub fn start(home: Arc<Session>, others: Vec<VerifiedMembership>, tasks: &mut JoinSet<()>) -> Arc<Self> {
        let knowledge = Knowledge {
            has_eras: (!others.is_empty()).then_some(true),
            others: others.into_iter().map(|other| (other.newest().cluster, other)).collect(),
        };
        let route = Route { session: home.clone(), is_current: false, trouble: None, confirmed: None };
        let router = Arc::new(Self {
            seen: Mutex::new(Seen::new(home.cluster())),
            home,
            route: watch::Sender::new(route),
            knowledge: watch::Sender::new(knowledge),
            proven: watch::Sender::default(),
            started: Instant::now(),
        });
        router.home.start(tasks);
        tasks.spawn(router.clone().survey());
        tasks.spawn(router.clone().maintain_state_file());
        tasks.spawn(supervisor::run(router.clone()));
        router
    }

    /// The session of the cluster in use.
    pub fn current(&self) -> Arc<Session> {
        self.route.borrow().session.clone()
    }

    /// Whether the network is known to have eras.
    pub fn has_eras(&self) -> bool {
        self.knowledge.borrow().has_eras == Some(true)
    }

    /// Waits for the first attempt to find out whether the network has eras.
    pub async fn surveyed(&self) {
        let _open = self.knowledge.subscribe().wait_for(|it| it.has_eras.is_some()).await.is_ok();
    }

    /// Why writes and linearizable reads are refused at once, if they are.
    pub fn outage(&self) -> Option<String> {
        let route = self.route.borrow();
        route.trouble.clone().filter(|_| route.confirmed.unwrap_or(self.started).elapsed() >= GRACE)
    }

    /// Whether some cluster has ever proved to be active.
    pub fn was_confirmed(&self) -> bool {
        self.route.borrow().confirmed.is_some()
    }

    /// Why a call may have had no result.
    pub fn diagnosis(&self) -> String {
        let Route { session, trouble, .. } = self.route.borrow().clone();
        trouble.unwrap_or_else(|| session.diagnosis())
    }

    /// Runs `attempt` on the cluster in use, and starts it again whenever that changes.
    pub async fn follow<F: Future>(&self, attempt: impl Fn(Arc<Session>) -> F) -> F::Output {
        let mut routes = self.route.subscribe();
        loop {
            let session = self.current();
            let moved = async { routes.wait_for(|route| !Arc::ptr_eq(&route.session, &session)).await.is_ok() };
            tokio::select! {
                biased;
                result = attempt(session.clone()) => return result,
                _ = moved => {}
            }
        }
    }

    /// Runs `call` unless no cluster serves and the grace is over, for this call or for the client as a whole.
    async fn while_served<T>(&self, call: impl Future<Output = T>) -> Result<T, String> {
        let (began, mut routes) = (Instant::now(), self.route.subscribe());
        let refused = async {
            loop {
                let Route { trouble, confirmed, .. } = routes.borrow_and_update().clone();
                let give_up = began.min(confirmed.unwrap_or(self.started)) + GRACE;
                match trouble {
                    Some(cause) if Instant::now() >= give_up => return cause,
                    trouble => tokio::select! {
                        _ = routes.changed() => {}
                        () = sleep_until(give_up), if trouble.is_some() => {}
                    },
                }
            }
        };
        tokio::select! {
            biased;
            cause = refused => Err(cause),
            result = call => Ok(result),
        }
    }

    pub async fn read(&self, query: &Query, consistency: Consistency, deadline: Instant) -> Result<ProvenRead, Error> {
        let freshness = |cluster| match consistency {
            Consistency::Linearizable => Freshness::Linearizable,
            Consistency::Strict => Freshness::Strict,
            Consistency::Monotonic => Freshness::AtLeast(*self.proven.borrow()),
            Consistency::Local => Freshness::AtLeast(lock(&self.seen).floor(cluster)),
        };
        let read = self.read_as(query, freshness, deadline);
        match consistency {
            Consistency::Linearizable | Consistency::Strict => {
                self.while_served(read).await.map_err(Error::Unavailable)?
            }
            Consistency::Monotonic | Consistency::Local => read.await,
        }
    }

    /// Reads by `deadline`, with the freshness that is wanted of the cluster that answers.
    pub async fn read_as(
        &self,
        query: &Query,
        freshness: impl Fn(ClusterId) -> Freshness,
        deadline: Instant,
    ) -> Result<ProvenRead, Error> {
        let read = self.follow(|session| {
            let freshness = freshness(session.cluster());
            async move { session.read(query, freshness).await.inspect(|it| self.note_proven(&session, it.round)) }
        });
        timeout_at(deadline, read).await.unwrap_or_else(|_| Err(Error::Unavailable(self.diagnosis())))
    }

    /// Waits until a bundle may be sent, and returns its expiry. An error means that nothing was sent.
    pub async fn prepare_write(&self, needs_access: bool) -> Result<Round, Error> {
        self.surveyed().await;
        let prepare = self.follow(|session| async move {
            if self.has_eras() {
                let _open = self.route.subscribe().wait_for(|route| route.is_current).await.is_ok();
            }
            if !Arc::ptr_eq(&session, &self.current()) {
                return pending().await;
            }
            session.prepare_write(needs_access).await
        });
        self.while_served(prepare).await.map_err(Error::Unavailable)?
    }

    /// Signs and sends `payload`, and returns its results. From here on, only a proven outcome is not `Unknown`.
    pub async fn write(
        &self,
        payload: Payload,
        expiry: Round,
        deadline: Instant,
    ) -> Result<(Round, Vec<Bytes>), Error> {
        let nonce = u128::from_le_bytes(hamava_net::keys::random());
        let bundle = &Bundle::sign(&self.home.network, &self.home.config.key, nonce, expiry, &payload);
        drop(payload);
        let write = self.follow(|session| async move {
            let (round, outcome) = session.write(bundle, deadline).await?;
            self.note_proven(&session, round);
            Ok((round, session.results_of(outcome)?))
        });
        self.while_served(write).await.map_err(Error::Unknown)?
    }

    fn note_proven(&self, session: &Session, round: Round) {
        lock(&self.seen).note(session.cluster(), round);
        self.proven.send_if_modified(|highest| round > std::mem::replace(highest, round.max(*highest)));
    }
}
