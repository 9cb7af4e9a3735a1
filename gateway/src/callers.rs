//! What callers may hold at once. One address gets half of each limit, so it cannot shut out the others.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use http_body_util::BodyExt;
use hyper::body::{Body, Incoming};

use crate::failure::Failure;
use crate::lock;

/// What a request counts for besides its body, so that small ones are bounded too.
const REQUEST_BYTES: usize = 4 << 10;
/// How long a request's body may take to arrive.
const BODY_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a stream waits before it looks for room again.
const STREAM_PAUSE: Duration = Duration::from_millis(20);

/// Something that is limited.
#[derive(Clone, Copy, Debug)]
pub enum Resource {
    Connections,
    Watchers,
    /// Of requests that are not yet answered, and of answers that are not yet sent.
    Bytes,
}

impl Resource {
    /// The limit for one address.
    pub const fn share(self) -> usize {
        match self {
            Self::Connections => 4096,
            Self::Watchers => 10_000,
            Self::Bytes => 128 << 20,
        }
    }

    fn exceeded(self, who: &str, limit: usize) -> Failure {
        Failure::overloaded(match self {
            Self::Connections => format!("{who} is at its limit of {limit} connections"),
            Self::Watchers => format!("{who} is at its limit of {limit} watchers"),
            Self::Bytes => format!("{who} is at its limit of {} MiB of requests and answers under way", limit >> 20),
        })
    }
}

type Counts = [AtomicUsize; 3];

#[derive(Default)]
pub struct Callers {
    all: Arc<Counts>,
    by_address: Mutex<HashMap<IpAddr, Caller>>,
}

impl Callers {
    pub fn at(&self, address: IpAddr) -> Caller {
        let mut callers = lock(&self.by_address);
        if callers.len() == callers.capacity() {
            callers.retain(|_, caller| Arc::strong_count(&caller.0) > 1);
        }
        let new = || Caller(Arc::new(Account { own: Counts::default(), all: self.all.clone() }));
        callers.entry(address).or_insert_with(new).clone()
    }

    pub fn holding(&self, resource: Resource) -> usize {
        self.all[resource as usize].load(Relaxed)
    }
}

struct Account {
    own: Counts,
    all: Arc<Counts>,
}

/// One address's account.
#[derive(Clone)]
pub struct Caller(Arc<Account>);

impl Caller {
    pub fn take(&self, resource: Resource, amount: usize) -> Result<Held, Failure> {
        let mut held = Held { caller: self.clone(), resource, amount: 0 };
        held.grow(amount).map(|()| held)
    }

    /// Counts a request until the result is dropped.
    pub fn admit(&self) -> Result<Held, Failure> {
        self.take(Resource::Bytes, REQUEST_BYTES)
    }

    /// Encodes the next part of a stream, and counts it until it is sent. Streams wait while half of a limit is in
    /// use, so a large value with many watchers is not copied for all of them at once, and requests keep their room.
    pub async fn send(&self, encode: impl FnOnce() -> Bytes) -> Bytes {
        let (resource, share) = (Resource::Bytes, Resource::Bytes.share());
        let holding = |counts: &Counts| counts[resource as usize].load(Relaxed);
        while holding(&self.0.own) > share / 2 || holding(&self.0.all) > share {
            tokio::time::sleep(STREAM_PAUSE).await;
        }
        Held { caller: self.clone(), resource, amount: 0 }.until_sent(encode())
    }
}

/// A part of a limit, which is given back when this is dropped.
pub struct Held {
    caller: Caller,
    resource: Resource,
    amount: usize,
}

impl Held {
    pub fn grow(&mut self, amount: usize) -> Result<(), Failure> {
        let share = self.resource.share();
        match self.add(amount) {
            (own, _) if own > share => Err(self.resource.exceeded("this address", share)),
            (_, all) if all > 2 * share => Err(self.resource.exceeded("the gateway", 2 * share)),
            _ => Ok(()),
        }
    }

    fn add(&mut self, amount: usize) -> (usize, usize) {
        self.amount += amount;
        let add = |counts: &Counts| counts[self.resource as usize].fetch_add(amount, Relaxed) + amount;
        (add(&self.caller.0.own), add(&self.caller.0.all))
    }

    /// Reads a request's body, and counts it. A body over `limit` fails with `too_large`.
    pub async fn read(&mut self, mut body: Incoming, limit: usize, too_large: Failure) -> Result<Bytes, Failure> {
        let read = async {
            let (mut first, mut joined, mut size) = (Bytes::new(), BytesMut::new(), 0);
            // Many clients hear no answer until they have sent everything, so a modest excess is read and dropped.
            while !body.is_end_stream()
                && size as u64 + body.size_hint().lower().min(u32::MAX.into()) <= 8 * limit as u64
            {
                let Some(frame) = body.frame().await else { break };
                let frame = frame.map_err(|error| Failure::Invalid(format!("cannot read the body: {error}")))?;
                let data = frame.into_data().unwrap_or_default();
                size += data.len();
                if size <= limit && !data.is_empty() {
                    self.grow(data.len())?;
                    if size == data.len() {
                        first = data;
                    } else {
                        joined.extend_from_slice(&std::mem::take(&mut first));
                        joined.extend_from_slice(&data);
                    }
                }
            }
            if size > limit || body.size_hint().lower() > 0 {
                return Err(too_large);
            }
            Ok(if joined.is_empty() { first } else { joined.freeze() })
        };
        let late = |_| Err(Failure::Invalid(format!("the body did not arrive within {BODY_TIMEOUT:?}")));
        tokio::time::timeout(BODY_TIMEOUT, read).await.unwrap_or_else(late)
    }

    /// Counts `answer` in place of the request until it has been sent. This is never refused, since the request has
    /// taken effect, but a caller that does not read its answers gets no more of them.
    pub fn until_sent(mut self, answer: Bytes) -> Bytes {
        struct Unsent(Bytes, #[expect(dead_code, reason = "held for its drop")] Held);
        impl AsRef<[u8]> for Unsent {
            fn as_ref(&self) -> &[u8] {
                &self.0
            }
        }
        if answer.len() <= REQUEST_BYTES {
            return answer;
        }
        self.add(answer.len().saturating_sub(self.amount));
        Bytes::from_owner(Unsent(answer, self))
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        for counts in [&self.caller.0.own, &*self.caller.0.all] {
            counts[self.resource as usize].fetch_sub(self.amount, Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_greedy_address_leaves_room_for_another() {
        let (callers, share) = (Callers::default(), Resource::Watchers.share());
        let take = |host, amount| callers.at([10, 0, 0, host].into()).take(Resource::Watchers, amount);
        let refusal = |host| take(host, 1).err().unwrap().to_string();
        let first = take(1, share).unwrap();
        assert!(refusal(1).contains("this address is at its limit of 10000 watchers"));
        let _second = take(2, share).unwrap();
        assert!(refusal(3).contains("the gateway is at its limit of 20000 watchers"));
        drop(first);
        assert!(take(3, share).is_ok());
    }

    #[test]
    fn an_answer_counts_until_it_is_sent() {
        let callers = Callers::default();
        let answer = callers.at([10, 0, 0, 1].into()).admit().unwrap().until_sent(vec![0; 1 << 20].into());
        assert_eq!(callers.holding(Resource::Bytes), 1 << 20);
        drop(answer);
        assert_eq!(callers.holding(Resource::Bytes), 0);
    }

    #[test]
    fn addresses_that_hold_nothing_are_forgotten() {
        let callers = Callers::default();
        (0..10_000u32).for_each(|address| drop(callers.at(address.to_be_bytes().into())));
        assert!(lock(&callers.by_address).len() < 100);
    }
}
