//! An identified caller on one connection: its shares of the gateway, and the client that acts on its behalf.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use hamava_client::kv::auth::{Actor, AuthAnswer, AuthQuery, Stamp};
use hamava_client::kv::{Answer, KeyRange, Query, Range, RangeResult, Txn, TxnResult};
use hamava_client::{Client, Consistency, Error};

use crate::auth::{Identity, Mode};
use crate::backlog::Sender;
use crate::error::Failure;
use crate::gateway::Gateway;
use crate::limits::Caller;
use crate::server::Connection;

/// How often an open stream's login is checked for what only the gateway can see.
const LOGIN_POLL: Duration = Duration::from_secs(1);

pub struct Requester {
    pub gateway: Arc<Gateway>,
    pub caller: Caller,
    pub sender: Sender,
    identity: Identity,
    /// Whether authentication was enabled, so that the shares are a user's if there is one.
    is_by_user: bool,
    /// Whether the connection would be refused without the login.
    needs_login: bool,
    client: OnceLock<Client>,
}

impl Requester {
    pub fn new(connection: &Connection, identity: Identity) -> Self {
        let gateway = connection.gateway.clone();
        let is_by_user = gateway.auth.mode.is_enabled();
        let caller = match &identity.actor {
            Actor::User { name, .. } if is_by_user => gateway.callers.of_user(name),
            _ => connection.caller.clone(),
        };
        let (sender, needs_login) = (connection.sender.on_behalf_of(caller.clone()), connection.actor.is_none());
        Self { gateway, caller, sender, identity, is_by_user, needs_login, client: OnceLock::new() }
    }

    /// Whether [`new`](Self::new) would make the same for `identity`.
    pub fn is_for(&self, identity: &Identity) -> bool {
        self.identity == *identity && self.is_by_user == self.gateway.auth.mode.is_enabled()
    }

    pub fn actor(&self) -> &Actor {
        &self.identity.actor
    }

    /// The client for everything that the caller asks for. Ask again for each call, as the network may be upgraded.
    pub fn client(&self) -> Result<&Client, Error> {
        let own = self.gateway.client()?;
        match (self.actor(), self.gateway.auth.mode.last()) {
            (Actor::Key, _) | (_, Some(Mode::Unsupported)) => Ok(own),
            (actor, Some(_)) => Ok(self.client.get_or_init(|| own.acting_as(actor.clone()))),
            (_, None) => Err(Error::Unavailable("the gateway has not reached its cluster yet".into())),
        }
    }

    /// Fails unless the caller may read `keys`, or with none, may call at all. Version 1 has no stamps.
    pub async fn check_readable(&self, keys: Option<KeyRange>) -> Result<Option<Stamp>, Failure> {
        if self.gateway.auth.mode.get(self.gateway.client()?).await? == Mode::Unsupported {
            return Ok(None);
        }
        match self.client()?.query_users(&AuthQuery::Readable(keys), Consistency::Monotonic).await?.2 {
            AuthAnswer::Readable(stamp) => Ok(Some(stamp)),
            _ => Err(Failure::unexpected()),
        }
    }

    /// Resolves when a login has to end its streams for a cause that the replicas do not check.
    pub async fn login_ended(self: Arc<Self>) -> Failure {
        let (auth, Some(issuer), Ok(client)) = (&self.gateway.auth, self.identity.issuer, self.gateway.client()) else {
            return std::future::pending().await;
        };
        loop {
            tokio::time::sleep(LOGIN_POLL).await;
            if self.needs_login && !auth.mode.is_enabled() {
                return Failure::LOGINS_ENDED;
            }
            if let Err(failure @ Failure::InvalidToken(_)) = auth.tokens.check_issuer(client, issuer).await {
                return failure;
            }
        }
    }

    /// The first page of a range.
    pub async fn page(&self, range: Range, consistency: Consistency) -> Result<RangeResult, Failure> {
        match self.client()?.query(Query::Range(range), consistency).await?.answer {
            Answer::Range(page) => Ok(page),
            _ => Err(Failure::unexpected()),
        }
    }

    /// Runs a transaction. A read-only transaction needs no round, and gets the given consistency.
    pub async fn txn(&self, txn: Txn, consistency: Consistency) -> Result<TxnResult, Failure> {
        if !txn.is_read_only() {
            return Ok(self.client()?.txn(txn).await?);
        }
        match self.client()?.query(Query::Txn(txn), consistency).await?.answer {
            Answer::Txn(result) => Ok(result),
            _ => Err(Failure::unexpected()),
        }
    }
}
