//! Clients that race on a few keys, and record what they asked and saw.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use hamava_client::{Client, Consistency, Error};
use hamava_kv::{Compare, KeyRange, Operation, Put, Relation, Target, Txn};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use serde::Serialize;
use tokio::task::JoinSet;

use crate::harness::{block_on, wait_until};

const CALLERS_PER_CLIENT: usize = 64;
/// The checker's work is exponential in the calls that overlap on one key. This makes them about four.
const KEYS_IN_USE: u64 = 96;
/// A new key takes the place of the oldest after this many calls, so that unknown outcomes do not pile up on one.
const CALLS_PER_NEW_KEY: u64 = 200;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Get,
    Put,
    Delete,
    Swap,
}

/// One line of a history, as `e2e/porcupine/model.go` describes it.
#[derive(Debug, Serialize)]
pub struct Record {
    client: usize,
    pub kind: Kind,
    pub key: String,
    pub value: u64,
    expected: u64,
    done: bool,
    pub call: u64,
    pub r#return: Option<u64>,
}

pub struct Clients {
    shared: Arc<Shared>,
    callers: JoinSet<Vec<Record>>,
}

struct Shared {
    start: Instant,
    stop: AtomicBool,
    calls: AtomicU64,
    /// For each client, the calls with a known outcome.
    completed: Vec<AtomicU64>,
}

impl Clients {
    pub fn start(clients: impl Iterator<Item = Client>) -> Self {
        let clients: Vec<Client> = clients.collect();
        let completed = clients.iter().map(|_| AtomicU64::new(0)).collect();
        let shared = Arc::new(Shared { start: Instant::now(), stop: false.into(), calls: 0.into(), completed });
        let callers = (0..clients.len() * CALLERS_PER_CLIENT)
            .map(|caller| shared.clone().call(clients[caller / CALLERS_PER_CLIENT].clone(), caller));
        Self { callers: block_on(async { callers.collect() }), shared }
    }

    pub fn completed(&self) -> u64 {
        self.shared.completed.iter().map(|count| count.load(Relaxed)).sum()
    }

    /// Waits until every client has completed calls that began after now.
    #[track_caller]
    pub fn advance(&self) {
        self.advance_if(|_| true);
    }

    /// As [`Clients::advance`], for the clients whose index is `wanted`.
    #[track_caller]
    pub fn advance_if(&self, wanted: impl Fn(usize) -> bool) {
        let counts = || self.shared.completed.iter().map(|count| count.load(Relaxed));
        let before: Vec<u64> = counts().collect();
        wait_until("every client makes progress", || {
            let mut progress = counts().zip(&before).map(|(now, before)| now - before).enumerate();
            progress.all(|(client, calls)| !wanted(client) || calls > 4 * CALLERS_PER_CLIENT as u64)
        });
    }

    pub fn stop(self) -> Vec<Record> {
        self.shared.stop.store(true, Relaxed);
        block_on(self.callers.join_all()).into_iter().flatten().collect()
    }
}

impl Shared {
    fn now(&self) -> u64 {
        self.start.elapsed().as_nanos() as u64
    }

    async fn call(self: Arc<Self>, client: Client, caller: usize) -> Vec<Record> {
        let (mut rng, mut history) = (SmallRng::seed_from_u64(caller as u64), Vec::<Record>::new());
        while !self.stop.load(Relaxed) {
            let value = self.calls.fetch_add(1, Relaxed) + 1;
            // Some reads are followed by a swap of what they saw. Others check at once that a write shows.
            let (kind, key, expected) = match (history.last(), rng.random_range(0..10)) {
                (Some(last), 0..2) if last.kind == Kind::Get => (Kind::Swap, last.key.clone(), last.value),
                (Some(last), 0..2) => (Kind::Get, last.key.clone(), 0),
                (_, draw) => {
                    let key = value / CALLS_PER_NEW_KEY + rng.random_range(0..KEYS_IN_USE);
                    let kind = match draw {
                        0..6 => Kind::Get,
                        6..9 => Kind::Put,
                        _ => Kind::Delete,
                    };
                    (kind, format!("k{key}"), 0)
                }
            };
            let call = self.now();
            let mut record = Record { client: caller, kind, key, value, expected, done: false, call, r#return: None };
            match perform(&client, &mut record).await {
                Ok(()) => {
                    record.r#return = Some(self.now());
                    self.completed[caller / CALLERS_PER_CLIENT].fetch_add(1, Relaxed);
                    history.push(record);
                }
                Err(Error::Unknown(_)) if kind != Kind::Get => history.push(record),
                // It claims to have had no effect. If it had, a read will show a value that nobody wrote.
                Err(error) if error.is_transient() => tokio::time::sleep(Duration::from_millis(50)).await,
                Err(error) => panic!("{record:?} failed: {error}"),
            }
        }
        history
    }
}

async fn perform(client: &Client, record: &mut Record) -> Result<(), Error> {
    let (key, value) = (record.key.clone(), record.value.to_string());
    match record.kind {
        Kind::Get => {
            let entry = client.get(key, Consistency::Linearizable).await?;
            record.value = entry.map_or(0, |entry| str::from_utf8(&entry.value).unwrap().parse().unwrap());
        }
        Kind::Put => _ = client.put(key, value).await?,
        Kind::Delete => record.done = client.delete(key).await?,
        Kind::Swap => {
            let target = match record.expected {
                0 => Target::Version(0),
                expected => Target::Value(expected.to_string().into()),
            };
            let compare = vec![Compare { keys: KeyRange::key(key.clone()), relation: Relation::Equal, target }];
            let success = vec![Operation::Put(Put::new(key, value))];
            record.done = client.txn(Txn { compare, success, failure: Vec::new() }).await?.succeeded;
        }
    }
    Ok(())
}
