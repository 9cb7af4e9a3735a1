//! Writers that keep a network busy, and remember what it acknowledged.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use bytes::Bytes;
use hamava_client::{Client, Consistency};
use hamava_kv::{Answer, KeyRange, Query, Range, RangeResult};

use super::{Gateway, block_on, eventually};

/// Threads that write new keys through gateways, and read some of them back.
pub struct Load {
    shared: Arc<Shared>,
    threads: Vec<JoinHandle<()>>,
}

struct Shared {
    stop: AtomicBool,
    /// For each gateway, the writes that it acknowledged.
    counts: Vec<AtomicU64>,
    written: Mutex<Written>,
}

/// What came of a load.
#[derive(Debug, Default)]
pub struct Written {
    /// What all its keys start with.
    pub prefix: String,
    /// The key and revision of each acknowledged write.
    pub acknowledged: Vec<(String, i64)>,
    /// Each request that failed.
    pub failures: Vec<String>,
    /// The longest time that a write took.
    pub slowest: Duration,
}

fn value_of(key: &str) -> Vec<u8> {
    key.bytes().cycle().take(200).collect()
}

impl Load {
    /// Starts `writers` threads for each gateway.
    pub fn start(gateways: &[Gateway], writers: usize) -> Self {
        static LOADS: AtomicU64 = AtomicU64::new(0);
        let prefix = format!("load/{}/", LOADS.fetch_add(1, Ordering::Relaxed));
        let shared = Arc::new(Shared {
            stop: AtomicBool::new(false),
            counts: gateways.iter().map(|_| AtomicU64::new(0)).collect(),
            written: Mutex::new(Written { prefix: prefix.clone(), ..Written::default() }),
        });
        let spawn = |writer: usize| {
            let (shared, index, prefix) = (shared.clone(), writer % gateways.len(), format!("{prefix}{writer}/"));
            let gateway = gateways[index].clone();
            std::thread::spawn(move || shared.write(&gateway, index, &prefix))
        };
        let threads = (0..writers * gateways.len()).map(spawn).collect();
        Self { shared, threads }
    }

    /// Waits until each gateway has acknowledged `writes` more.
    #[track_caller]
    pub fn advance(&self, writes: u64) {
        let counts = || self.shared.counts.iter().map(|count| count.load(Ordering::Relaxed)).collect::<Vec<_>>();
        let before = counts();
        eventually("each gateway has acknowledged more writes", || {
            let advanced = counts().iter().zip(&before).all(|(now, before)| now - before >= writes);
            advanced.then_some(()).ok_or_else(|| self.shared.written.lock().unwrap().failures.last().cloned())
        });
    }

    /// Lets the requests under way end.
    pub fn stop(mut self) -> Written {
        self.shared.stop.store(true, Ordering::Relaxed);
        self.threads.drain(..).for_each(|thread| thread.join().unwrap());
        std::mem::take(&mut self.shared.written.lock().unwrap())
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.shared.stop.store(true, Ordering::Relaxed);
    }
}

impl Shared {
    fn write(&self, gateway: &Gateway, index: usize, prefix: &str) {
        for number in (0_u64..).take_while(|_| !self.stop.load(Ordering::Relaxed)) {
            let (key, start) = (format!("{prefix}{number}"), Instant::now());
            let result = gateway.try_put(&key, &value_of(&key)).and_then(|revision| {
                let mut written = self.written.lock().unwrap();
                written.slowest = written.slowest.max(start.elapsed());
                written.acknowledged.push((key.clone(), revision));
                drop(written);
                self.counts[index].fetch_add(1, Ordering::Relaxed);
                if number % 4 == 0 {
                    assert_eq!(gateway.try_get(&key)?, Some(value_of(&key).into()), "{key} does not read back");
                }
                Ok(())
            });
            if let Err(failure) = result {
                self.written.lock().unwrap().failures.push(failure);
                std::thread::sleep(Duration::from_millis(50));
            }
        }
    }
}

impl Written {
    #[track_caller]
    pub fn assert_no_failure(&self) {
        assert!(self.failures.is_empty(), "{} requests failed, first: {}", self.failures.len(), self.failures[0]);
    }

    /// Checks that each acknowledged write is in the store, once, and at the revision that it was told.
    #[track_caller]
    pub fn assert_kept(&self, client: &Client) {
        assert!(!self.acknowledged.is_empty(), "no write was acknowledged");
        let (mut next, mut all) = (Some(Range::new(KeyRange::prefix(self.prefix.clone()))), RangeResult::default());
        while let Some(range) = next {
            let read = || block_on(client.query(Query::Range(range.clone()), Consistency::Linearizable));
            let Answer::Range(page) = eventually("the keys are read", read).answer else { panic!("not a range") };
            next = range.absorb(page, &mut all);
        }
        let stored: HashMap<Bytes, _> = all.entries.into_iter().map(|entry| (entry.key.clone(), entry)).collect();
        for (key, revision) in &self.acknowledged {
            let entry = stored.get(key.as_bytes()).unwrap_or_else(|| panic!("{key} was acknowledged, and is lost"));
            assert_eq!((&*entry.value, entry.mod_revision, entry.version), (&*value_of(key), *revision, 1), "{key}");
        }
    }
}
