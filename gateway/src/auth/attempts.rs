//! Slows the guessing of passwords, and bounds the work of hashing them.
//!
//! One address tries one password of a user at a time, and after a few failures it is refused for a growing time. It
//! also runs one hash at a time. Addresses with a recent failure share one thread, and all others have their own two.

use std::collections::HashMap;
use std::hash::Hash;
use std::net::IpAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::{Mutex as Turn, OwnedMutexGuard, Semaphore};
use tokio::time::Instant;

use crate::error::Failure;
use crate::lock;

/// The first refusal follows this many failures.
const FREE_FAILURES: u32 = 5;
const FIRST_REFUSAL: Duration = Duration::from_secs(1);
const LONGEST_REFUSAL: Duration = Duration::from_secs(60);
/// Failures are forgotten this long after the last.
const MEMORY: Duration = Duration::from_secs(600);
const MAX_ADDRESSES: usize = 1024;
const MAX_USERS_PER_ADDRESS: usize = 256;

#[derive(Clone, Copy, Default)]
struct Failures(Option<(u32, Instant)>);

impl Failures {
    fn count(self, now: Instant) -> u32 {
        self.0.filter(|(_, last)| now < *last + MEMORY).map_or(0, |(count, _)| count)
    }

    fn add(&mut self, now: Instant) {
        self.0 = Some((self.count(now).saturating_add(1), now));
    }

    /// For how much longer attempts are refused.
    fn refusal(self, now: Instant) -> Option<Duration> {
        let doublings = self.count(now).checked_sub(FREE_FAILURES)?;
        let end = self.0?.1 + (FIRST_REFUSAL * 2u32.saturating_pow(doublings)).min(LONGEST_REFUSAL);
        (now < end).then(|| end - now)
    }
}

/// An address, or one user at an address.
#[derive(Default)]
struct Record<T> {
    failures: Mutex<Failures>,
    turn: Arc<Turn<()>>,
    inner: T,
}

type Records<K, T> = Mutex<HashMap<K, Arc<Record<T>>>>;
type Address = Record<Records<blake3::Hash, ()>>;

/// A full table drops the idle record with the fewest failures, so new names do not clear a guesser's record.
fn record<K: Copy + Hash + Eq, T: Default>(
    records: &Records<K, T>,
    key: K,
    limit: usize,
) -> Result<Arc<Record<T>>, Failure> {
    let mut records = lock(records);
    if records.len() >= limit && !records.contains_key(&key) {
        let (idle, now) = (records.iter().filter(|(_, record)| Arc::strong_count(record) == 1), Instant::now());
        let least = idle.min_by_key(|(_, record)| lock(&record.failures).count(now)).map(|(key, _)| *key);
        records.remove(&least.ok_or_else(|| Failure::overloaded("too many passwords wait to be checked".into()))?);
    }
    Ok(records.entry(key).or_default().clone())
}

pub struct Attempts {
    addresses: Records<IpAddr, Records<blake3::Hash, ()>>,
    /// For addresses without a recent failure, and for those with one.
    threads: [Arc<Semaphore>; 2],
}

impl Attempts {
    pub fn new() -> Self {
        Self { addresses: Mutex::default(), threads: [2, 1].map(|threads| Arc::new(Semaphore::new(threads))) }
    }

    /// Waits for the earlier attempts at `user` from `address`. Fails while they are refused.
    pub async fn begin(&self, address: IpAddr, user: &str) -> Result<Attempt<'_>, Failure> {
        let address = record(&self.addresses, address, MAX_ADDRESSES)?;
        let user = record(&address.inner, blake3::hash(user.as_bytes()), MAX_USERS_PER_ADDRESS)?;
        let turn = user.turn.clone().lock_owned().await;
        if let Some(left) = lock(&user.failures).refusal(Instant::now()) {
            let seconds = left.as_secs() + 1;
            return Err(Failure::overloaded(format!(
                "too many logins as this user from this address have failed; try again in {seconds} s"
            )));
        }
        Ok(Attempt { attempts: self, address, user, _turn: turn })
    }

    /// Runs a hash that is no guess.
    pub async fn hash<T: Send + 'static>(
        &self,
        address: IpAddr,
        hash: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Failure> {
        self.run(record(&self.addresses, address, MAX_ADDRESSES)?, |_| hash()).await
    }

    async fn run<T: Send + 'static>(
        &self,
        address: Arc<Address>,
        hash: impl FnOnce(&Address) -> T + Send + 'static,
    ) -> Result<T, Failure> {
        let turn = address.turn.clone().lock_owned().await;
        let has_failed = lock(&address.failures).count(Instant::now()) > 0;
        let thread = self.threads[usize::from(has_failed)].clone().acquire_owned().await;
        // The hash goes on if its caller leaves, so it takes these with it.
        let hash = move || {
            let _held = (turn, thread);
            hash(&address)
        };
        tokio::task::spawn_blocking(hash).await.map_err(|_| Failure::Draining)
    }
}

/// The turn to try one password.
pub struct Attempt<'a> {
    attempts: &'a Attempts,
    address: Arc<Address>,
    user: Arc<Record<()>>,
    _turn: OwnedMutexGuard<()>,
}

impl Attempt<'_> {
    /// Runs `verify`. The attempt counts as failed from the start, so a caller gains nothing by leaving early.
    pub async fn check(&self, verify: impl FnOnce() -> bool + Send + 'static) -> Result<bool, Failure> {
        lock(&self.user.failures).add(Instant::now());
        let verify = |address: &Address| {
            let is_right = verify();
            if !is_right {
                lock(&address.failures).add(Instant::now());
            }
            is_right
        };
        let is_right = self.attempts.run(self.address.clone(), verify).await?;
        if is_right {
            self.forget_failures();
        } else if let Some((_, last)) = &mut lock(&self.user.failures).0 {
            *last = Instant::now();
        }
        Ok(is_right)
    }

    pub fn forget_failures(&self) {
        *lock(&self.user.failures) = Failures::default();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn host(number: u8) -> IpAddr {
        [10, 0, 0, number].into()
    }

    #[test]
    fn the_refusal_doubles_up_to_a_minute_and_failures_are_forgotten() {
        let (mut failures, now) = (Failures::default(), Instant::now());
        let mut fail = || {
            failures.add(now);
            failures.refusal(now).map_or(0, |left| left.as_secs())
        };
        assert_eq!([(); 12].map(|()| fail()), [0, 0, 0, 0, 1, 2, 4, 8, 16, 32, 60, 60]);
        assert!((0..100).all(|_| fail() == 60));
        assert_eq!((failures.refusal(now + LONGEST_REFUSAL), failures.count(now + MEMORY)), (None, 0));
    }

    #[tokio::test]
    async fn a_guesser_is_refused_alone_and_cannot_clear_its_record_with_other_names() {
        let attempts = Attempts::new();
        let attempt = attempts.begin(host(1), "root").await.unwrap();
        for _ in 0..20 {
            assert_eq!(attempt.check(|| false).await, Ok(false));
        }
        drop(attempt);
        for name in 0..2 * MAX_USERS_PER_ADDRESS {
            attempts.begin(host(1), &name.to_string()).await.unwrap().check(|| false).await.unwrap();
        }
        assert!(attempts.begin(host(1), "root").await.err().unwrap().to_string().contains("try again in"));
        assert!(attempts.begin(host(2), "root").await.is_ok());
        assert_eq!(lock(&lock(&attempts.addresses)[&host(1)].inner).len(), MAX_USERS_PER_ADDRESS);
    }

    #[tokio::test]
    async fn an_address_without_failures_does_not_wait_for_those_with_some() {
        let attempts = Attempts::new();
        attempts.begin(host(1), "root").await.unwrap().check(|| false).await.unwrap();
        let _busy = attempts.threads[1].acquire().await;
        tokio::select! {
            biased;
            _ = attempts.hash(host(1), || ()) => panic!("it took a thread of the others"),
            other = attempts.hash(host(2), || 2) => assert_eq!(other, Ok(2)),
        }
        assert_eq!(attempts.threads[0].available_permits(), 2);
    }
}
