//! How the batcher's groups of calls become bundles and reads.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hamava_protocol::codec::decode;
use hamava_protocol::limits::MAX_BUNDLE_OPERATIONS;
use hamava_protocol::wire::Query;
use hamava_protocol::{Payload, Round};
use tokio::time::Instant;

use super::Router;
use crate::batcher::Sender;
use crate::{Consistency, Error};

/// Sends each group of commands as one bundle.
#[derive(Clone)]
pub(crate) struct Writes(pub Arc<Router>);

impl Sender for Writes {
    const MIN_INTERVAL: Duration = Duration::from_millis(10);
    /// The bundle's expiry.
    type Prepared = Round;

    fn max_calls(&self) -> usize {
        self.0.home.config.bundle_operations.map_or(MAX_BUNDLE_OPERATIONS, |most| most.get().min(MAX_BUNDLE_OPERATIONS))
    }

    async fn prepare(&self) -> Result<Round, Error> {
        self.0.prepare_write(true).await
    }

    async fn send(self, expiry: Round, items: Vec<Bytes>, deadline: Instant) -> Result<(Round, Vec<Bytes>), Error> {
        let count = items.len();
        let (round, results) = self.0.write(Payload::Operations(items), expiry, deadline).await?;
        (results.len() == count).then_some((round, results)).ok_or_else(Error::unreadable_outcome)
    }

    fn expired(&self, sent: bool) -> Error {
        if sent { Error::Unknown(self.0.diagnosis()) } else { Error::Unavailable(self.0.diagnosis()) }
    }
}

/// Sends each group of queries, all of one consistency, as one read.
#[derive(Clone)]
pub(crate) struct Reads(pub Arc<Router>, pub Consistency);

impl Sender for Reads {
    const MIN_INTERVAL: Duration = Duration::from_millis(4);
    type Prepared = ();

    async fn prepare(&self) -> Result<(), Error> {
        Ok(())
    }

    async fn send(self, (): (), items: Vec<Bytes>, deadline: Instant) -> Result<(Round, Vec<Bytes>), Error> {
        let (Self(router, consistency), count) = (self, items.len());
        let proven = router.read(&Query::Application(items), consistency, deadline).await?;
        let results = decode::<Vec<Bytes>>(&proven.result).ok().filter(|results| results.len() == count);
        Ok((proven.round, results.ok_or_else(Error::unreadable_answer)?))
    }

    fn expired(&self, _sent: bool) -> Error {
        Error::Unavailable(self.0.diagnosis())
    }
}
