//! Where the load goes.

use std::time::Duration;

use anyhow::{Result, bail};
use bytes::Bytes;
use hamava_client::{Client, Consistency};
use hamava_gateway::etcd;
use hyper::header::AUTHORIZATION;
use hyper::{Request, StatusCode};
use percent_encoding::{NON_ALPHANUMERIC, percent_encode};

use super::cometbft::CometBft;
use super::workload::Operation;
use crate::http::Http;

/// Longer than a gateway's own timeout, so that its error arrives.
const TIMEOUT: Duration = Duration::from_secs(30);

/// One region's connection to a store.
#[derive(Clone)]
pub struct Target(Api);

#[derive(Clone)]
enum Api {
    Client(Client),
    Gateway { http: Http, url: String, token: Option<String> },
    Etcd(etcd::Client),
    CometBft(CometBft),
}

impl Target {
    /// The replicas themselves, through the client library.
    pub fn client(client: Client) -> Self {
        Self(Api::Client(client))
    }

    /// A gateway's HTTP API at `http://host:port`.
    pub fn gateway(url: &str, token: Option<String>) -> Self {
        Self(Api::Gateway { http: Http::multiplexed(TIMEOUT), url: url.into(), token })
    }

    /// The etcd API of a gateway, or of etcd itself.
    pub async fn etcd(address: &str) -> Result<Self> {
        Ok(Self(Api::Etcd(etcd::Client::connect(address).await?)))
    }

    /// The RPC port of a CometBFT node that runs the key-value example, at `http://host:port`.
    pub(crate) fn cometbft(url: &str) -> Self {
        Self(Api::CometBft(CometBft::new(url, TIMEOUT)))
    }

    pub(super) async fn perform(&self, operation: Operation, local: bool) -> Result<()> {
        match (&self.0, operation) {
            (Api::Client(client), Operation::Read(key)) => {
                client.get(key, if local { Consistency::Local } else { Consistency::Linearizable }).await?;
            }
            (Api::Client(client), Operation::Write(key, value)) => _ = client.put(key, value).await?,
            (Api::Client(client), Operation::Delete(key)) => _ = client.delete(key).await?,
            (Api::Etcd(client), Operation::Read(key)) => _ = client.get(key, local).await?,
            (Api::Etcd(client), Operation::Write(key, value)) => client.put(key, value).await?,
            (Api::CometBft(node), Operation::Read(key)) => node.query(&key).await?,
            (Api::CometBft(node), Operation::Write(key, value)) => node.commit(&key, &value).await?,
            (Api::Etcd(_) | Api::CometBft(_), Operation::Delete(_)) => {
                bail!("deletes go only through the client library or the HTTP API")
            }
            (Api::Gateway { http, url, token }, operation) => {
                let at = |key: &[u8], query| format!("{url}/v1/kv/{}{query}", percent_encode(key, NON_ALPHANUMERIC));
                let (may_be_absent, query) = (!matches!(operation, Operation::Write(..)), "?consistency=local");
                let (head, body) = match operation {
                    Operation::Read(key) => (Request::get(at(&key, if local { query } else { "" })), Bytes::new()),
                    Operation::Write(key, value) => (Request::put(at(&key, "")), value),
                    Operation::Delete(key) => (Request::delete(at(&key, "")), Bytes::new()),
                };
                let head = token.iter().fold(head, |head, token| head.header(AUTHORIZATION, format!("Bearer {token}")));
                let response = http.send(head.body(body)?).await?;
                if !(response.status().is_success() || may_be_absent && response.status() == StatusCode::NOT_FOUND) {
                    bail!("{}: {}", response.status(), crate::output::printable(response.body().trim_ascii()));
                }
            }
        }
        Ok(())
    }
}
