//! A small client for plain HTTP.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper::{Request, Response};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;

const MAX_BODY_BYTES: usize = 16 << 20;

/// A pool of connections.
#[derive(Clone)]
pub(crate) struct Http {
    client: Client<HttpConnector, Full<Bytes>>,
    timeout: Duration,
}

impl Http {
    pub(crate) fn new(timeout: Duration) -> Self {
        Self::build(timeout, false)
    }

    /// Sends all requests to a host over one connection, so their number is not bound by file descriptors.
    pub(crate) fn multiplexed(timeout: Duration) -> Self {
        Self::build(timeout, true)
    }

    fn build(timeout: Duration, http2: bool) -> Self {
        let mut connector = HttpConnector::new();
        connector.set_nodelay(true);
        Self { client: Client::builder(TokioExecutor::new()).http2_only(http2).build(connector), timeout }
    }

    pub(crate) async fn send(&self, request: Request<Bytes>) -> Result<Response<Bytes>> {
        let exchange = async {
            let (head, body) = self.client.request(request.map(Full::new)).await?.into_parts();
            let body = Limited::new(body, MAX_BODY_BYTES).collect().await.map_err(anyhow::Error::from_boxed)?;
            Ok(Response::from_parts(head, body.to_bytes()))
        };
        tokio::time::timeout(self.timeout, exchange).await.context("no answer in time")?
    }

    /// The body of a successful `GET`.
    pub(crate) async fn get(&self, url: &str) -> Result<Bytes> {
        let response = self.send(Request::get(url).body(Bytes::new())?).await?;
        ensure!(response.status().is_success(), "{url} answered {}", response.status());
        Ok(response.into_body())
    }
}
