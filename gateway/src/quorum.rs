//! Whether the gateway hears from a working cluster, and so whether a quiet watch means that nothing has changed.
//!
//! Open links prove nothing: the replicas behind them may be frozen, or cut off from each other. The evidence is a
//! linearizable read, which needs a quorum that is up to date, or a new round.

use std::convert::Infallible;
use std::sync::Mutex;
use std::time::Duration;

use hamava_client::kv::{Answer, Query, Usage};
use hamava_client::{Client, Consistency, Round};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until};

use crate::lock;

const READ_INTERVAL: Duration = Duration::from_secs(1);
const ROUND_INTERVAL: Duration = Duration::from_millis(500);
/// The quorum counts as lost after this long without evidence. A change of leader takes less.
const MAX_SILENCE: Duration = Duration::from_secs(4);
/// The same in a network that can go on without a cluster, which takes about four seconds to do so. There, the client
/// says sooner than this when it reaches no active cluster.
const MAX_SILENCE_WITH_FAILOVER: Duration = Duration::from_secs(10);
const OUTAGE_INTERVAL: Duration = Duration::from_millis(100);

pub struct Quorum {
    /// When the last evidence arrived. A gateway that has just started is given the time to find some.
    confirmed: watch::Sender<Instant>,
    /// How long the gateway may go without evidence.
    patience: watch::Sender<Duration>,
    usage: Mutex<Option<(Round, Usage)>>,
}

impl Quorum {
    pub fn new() -> Self {
        Self {
            confirmed: watch::Sender::new(Instant::now()),
            patience: watch::Sender::new(MAX_SILENCE),
            usage: Mutex::default(),
        }
    }

    pub async fn run(&self, client: &Client) -> Infallible {
        tokio::select! {
            never = self.follow_reads(client) => never,
            never = self.follow_rounds(client) => never,
            never = self.follow_outages(client) => never,
        }
    }

    async fn follow_outages(&self, client: &Client) -> Infallible {
        loop {
            let patience = match client.outage() {
                Some(_) => Duration::ZERO,
                None if client.fails_over() => MAX_SILENCE_WITH_FAILOVER,
                None => MAX_SILENCE,
            };
            self.patience.send_if_modified(|old| std::mem::replace(old, patience) != patience);
            sleep(OUTAGE_INTERVAL).await;
        }
    }

    async fn follow_reads(&self, client: &Client) -> Infallible {
        loop {
            let next = Instant::now() + READ_INTERVAL;
            match client.query(Query::Usage, Consistency::Linearizable).await {
                Ok(proven) => {
                    if let Answer::Usage(usage) = proven.answer {
                        *lock(&self.usage) = Some((proven.round, usage));
                    }
                    self.confirm();
                }
                Err(error) if error.is_transient() => {}
                // The cluster answers, and callers should hear its refusal.
                Err(_) => self.confirm(),
            }
            sleep_until(next).await;
        }
    }

    /// On a busy gateway the read may wait behind callers' reads, while rounds show that all is well.
    async fn follow_rounds(&self, client: &Client) -> Infallible {
        let mut round = Round::default();
        loop {
            if let Ok(newest) = client.wait_for_round(round).await
                && newest > round
            {
                round = newest;
                self.confirm();
            }
            sleep(ROUND_INTERVAL).await;
        }
    }

    fn confirm(&self) {
        self.confirmed.send_replace(Instant::now());
    }

    pub fn is_lost(&self) -> bool {
        self.confirmed.borrow().elapsed() >= *self.patience.borrow()
    }

    pub async fn lost(&self) {
        let mut patience = self.patience.subscribe();
        while !self.is_lost() {
            let deadline = *self.confirmed.borrow() + *patience.borrow();
            tokio::select! {
                () = sleep_until(deadline) => {}
                _ = patience.changed() => {}
            }
        }
    }

    /// Waits for evidence that arrives at `since` or later.
    pub async fn confirmed_since(&self, since: Instant) {
        sleep_until(since).await;
        let _ = self.confirmed.subscribe().wait_for(|confirmed| *confirmed >= since).await;
    }

    /// The store's counters at the last linearizable read, and its round.
    pub fn last_usage(&self) -> Option<(Round, Usage)> {
        *lock(&self.usage)
    }
}
