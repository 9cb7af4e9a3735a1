//! Whether the network has users, and whether they must log in.
//!
//! Replicas decide what each request may do. The gateway needs this only to pick a request's form and its errors, and
//! to refuse logins while authentication is disabled.

use std::convert::Infallible;
use std::sync::Mutex;
use std::time::Duration;

use hamava_client::kv::KvError;
use hamava_client::kv::auth::{AuthAnswer, AuthQuery};
use hamava_client::{Client, Consistency, Error, Round};

use crate::error::Failure;
use crate::lock;

const POLL: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// The network runs version 1.
    Unsupported,
    Disabled,
    Enabled,
}

/// The newest mode that the gateway has read.
#[derive(Default)]
pub struct KnownMode(Mutex<Option<(Round, Mode)>>);

impl KnownMode {
    pub async fn follow(&self, client: &Client) -> Infallible {
        loop {
            let _ = self.refresh(client, Consistency::Monotonic).await;
            tokio::time::sleep(POLL).await;
        }
    }

    pub fn last(&self) -> Option<Mode> {
        lock(&self.0).map(|(_, mode)| mode)
    }

    pub fn is_enabled(&self) -> bool {
        self.last() == Some(Mode::Enabled)
    }

    /// The last mode. It asks the cluster only if there is none yet.
    pub async fn get(&self, client: &Client) -> Result<Mode, Failure> {
        match self.last() {
            Some(mode) => Ok(mode),
            None => Box::pin(self.refresh(client, Consistency::Monotonic)).await,
        }
    }

    pub async fn refresh(&self, client: &Client, consistency: Consistency) -> Result<Mode, Failure> {
        let read = match client.query_users(&AuthQuery::Status, consistency).await {
            Ok((round, _, AuthAnswer::Status(status))) if status.is_enabled => (round, Mode::Enabled),
            Ok((round, _, AuthAnswer::Status(_))) => (round, Mode::Disabled),
            Ok(_) => return Err(Failure::unexpected()),
            Err(Error::Store(KvError::Malformed)) => (Round::default(), Mode::Unsupported),
            Err(error) => return Err(error.into()),
        };
        let mut known = lock(&self.0);
        let newest = known.filter(|(round, _)| *round > read.0).unwrap_or(read);
        Ok(known.insert(newest).1)
    }
}
