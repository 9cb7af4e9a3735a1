//! A link of its own to one replica, for one question at a time.

use std::time::Duration;

use hamava_net::{Connection, Identity, Kind};
use hamava_protocol::codec::{decode, encode};
use hamava_protocol::limits::MAX_FRAME_BYTES;
use hamava_protocol::wire::{Reply, Request, SyncRequest, SyncResponse};
use hamava_protocol::{PublicKey, Version};
use tokio::time::timeout;

use crate::Error;

/// Enough for a page of a few megabytes over a slow link.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);

/// Asks one replica. What it answers is its own claim, until the caller has checked it.
/// After an error, or a future that was dropped half-way, drop the probe too.
#[derive(Debug)]
pub struct Probe {
    address: String,
    connection: Connection,
}

impl Probe {
    /// Dials the replica at `host:port`. With `expected`, any other key is an error.
    pub async fn open(identity: &Identity, address: &str, expected: Option<PublicKey>) -> Result<Self, Error> {
        let connection = hamava_net::connect(identity, address, expected, Kind::Client).await;
        Ok(Self { address: address.into(), connection: connection.map_err(|cause| failed(address, cause))? })
    }

    /// The replica's key.
    pub fn peer(&self) -> PublicKey {
        self.connection.peer
    }

    /// The highest version that both ends support.
    pub(crate) fn version(&self) -> Version {
        self.connection.version
    }

    /// The replica's answer to `question`.
    pub async fn ask(&mut self, question: SyncRequest) -> Result<SyncResponse, Error> {
        match self.call(&[Request::Ask(question)]).await? {
            Reply::Answer(answer) => Ok(answer),
            _ => Err(self.fault("it answered another question")),
        }
    }

    /// Sends `requests` in one piece, and returns the next reply.
    pub(crate) async fn call(&mut self, requests: &[Request]) -> Result<Reply, Error> {
        let Connection { reader, writer, .. } = &mut self.connection;
        let exchange = async {
            for request in requests {
                writer.write(&encode(request)).await?;
            }
            writer.flush().await?;
            reader.next(MAX_FRAME_BYTES).await
        };
        match timeout(ANSWER_TIMEOUT, exchange).await {
            Ok(Ok(Some(frame))) => decode(&frame).map_err(|cause| self.fault(cause)),
            Ok(Ok(None)) => Err(self.fault("it hung up")),
            Ok(Err(cause)) => Err(self.fault(cause)),
            Err(_) => Err(self.fault("it does not answer")),
        }
    }

    /// The error for something that this replica did wrong.
    pub fn fault(&self, cause: impl std::fmt::Display) -> Error {
        failed(&self.address, cause)
    }
}

fn failed(address: &str, cause: impl std::fmt::Display) -> Error {
    Error::Unavailable(format!("{address}: {cause}"))
}
