//! How a lane's flights become bundles and reads.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hamava_protocol::codec::decode;
use hamava_protocol::limits::MAX_BUNDLE_OPERATIONS;
use hamava_protocol::wire::Query;
use hamava_protocol::{Payload, Round};
use tokio::time::Instant;

use super::{Freshness, Session};
use crate::lane::Carrier;
use crate::{Consistency, Error};

/// Carries commands, a bundle a flight.
#[derive(Clone)]
pub(crate) struct Writes(pub Arc<Session>);

impl Carrier for Writes {
    const PACE: Duration = Duration::from_millis(10);
    /// The bundle's expiry.
    type Clearance = Round;

    fn seats(&self) -> usize {
        self.0.config.bundle_operations.map_or(MAX_BUNDLE_OPERATIONS, |most| most.get().min(MAX_BUNDLE_OPERATIONS))
    }

    async fn clear(&self) -> Result<Round, Error> {
        self.0.clear_write().await
    }

    async fn carry(self, expiry: Round, items: Vec<Bytes>, deadline: Instant) -> Result<(Round, Vec<Bytes>), Error> {
        let count = items.len();
        let (round, results) = self.0.write(Payload::Operations(items), expiry, deadline).await?;
        (results.len() == count).then_some((round, results)).ok_or_else(Error::unreadable_outcome)
    }

    fn expired(&self, sent: bool) -> Error {
        if sent { Error::Unknown(self.0.diagnosis()) } else { Error::Unavailable(self.0.diagnosis()) }
    }
}

/// Carries queries of one consistency, a read a flight.
#[derive(Clone)]
pub(crate) struct Reads(pub Arc<Session>, pub Consistency);

impl Carrier for Reads {
    const PACE: Duration = Duration::from_millis(5);
    type Clearance = ();

    async fn clear(&self) -> Result<(), Error> {
        Ok(())
    }

    async fn carry(self, (): (), items: Vec<Bytes>, deadline: Instant) -> Result<(Round, Vec<Bytes>), Error> {
        let (Self(session, consistency), (queries, places)) = (self, distinct(items));
        let count = queries.len();
        let believed = session.read(&Query::Application(queries), session.freshness(consistency), deadline).await?;
        let results = decode::<Vec<Bytes>>(&believed.result).ok().filter(|results| results.len() == count);
        let spread = results.and_then(|results| places.iter().map(|place| results.get(*place).cloned()).collect());
        Ok((believed.round, spread.ok_or_else(Error::unreadable_answer)?))
    }

    fn expired(&self, _sent: bool) -> Error {
        Error::Unavailable(self.0.diagnosis())
    }
}

/// A flight is answered from one state, so equal queries are asked once. Returns those, and each item's place in them.
fn distinct(items: Vec<Bytes>) -> (Vec<Bytes>, Vec<usize>) {
    let (mut queries, mut seen) = (Vec::new(), HashMap::with_capacity(items.len()));
    let place = |item| {
        *seen.entry(item).or_insert_with_key(|item: &Bytes| {
            queries.push(item.clone());
            queries.len() - 1
        })
    };
    let places = items.into_iter().map(place).collect();
    (queries, places)
}

impl Session {
    /// What `consistency` asks of a read that is sent now.
    pub fn freshness(&self, consistency: Consistency) -> Freshness {
        match consistency {
            Consistency::Linearizable => Freshness::Linearizable,
            Consistency::Monotonic => Freshness::AtLeast(*self.proven.borrow()),
            Consistency::Local => Freshness::AtLeast(Round(0)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn equal_queries_are_asked_once_in_the_order_that_they_came() {
        let (queries, places) = distinct(["b", "a", "b", "c", "a"].map(Bytes::from).into());
        assert_eq!(queries, ["b", "a", "c"]);
        assert_eq!(places, [0, 1, 0, 2, 1]);
    }
}
