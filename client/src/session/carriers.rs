//! How a lane's flights become bundles and reads.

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
    const PACE: Duration = Duration::from_millis(4);
    type Clearance = ();

    async fn clear(&self) -> Result<(), Error> {
        Ok(())
    }

    async fn carry(self, (): (), items: Vec<Bytes>, deadline: Instant) -> Result<(Round, Vec<Bytes>), Error> {
        let (Self(session, consistency), count) = (self, items.len());
        let believed = session.read(&Query::Application(items), session.freshness(consistency), deadline).await?;
        let results = decode::<Vec<Bytes>>(&believed.result).ok().filter(|results| results.len() == count);
        Ok((believed.round, results.ok_or_else(Error::unreadable_answer)?))
    }

    fn expired(&self, _sent: bool) -> Error {
        Error::Unavailable(self.0.diagnosis())
    }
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
