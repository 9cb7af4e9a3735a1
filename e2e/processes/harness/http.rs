//! The HTTP APIs of gateways and replicas.

use std::sync::LazyLock;
use std::time::Duration;

use bytes::Bytes;
use hamava_net::status::ReplicaStatus;
use http_body_util::{BodyExt, Full};
use hyper::{HeaderMap, Request};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::TokioExecutor;

use super::{TIMEOUT, block_on};

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Reply {
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }

    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_slice(&self.body).unwrap_or_else(|_| panic!("not JSON: {self:?}"))
    }
}

/// Sends one request. It fails if there is no whole answer.
pub fn request(method: &str, url: &str, headers: &[(&str, &str)], body: &[u8]) -> Result<Reply, String> {
    request_within(TIMEOUT, method, url, headers, body)
}

fn request_within(
    timeout: Duration,
    method: &str,
    url: &str,
    headers: &[(&str, &str)],
    body: &[u8],
) -> Result<Reply, String> {
    static CLIENT: LazyLock<Client<HttpConnector, Full<Bytes>>> = LazyLock::new(|| {
        let mut connector = HttpConnector::new();
        connector.set_nodelay(true);
        // Servers close idle connections, and a request must not race with that.
        Client::builder(TokioExecutor::new()).pool_idle_timeout(Duration::from_secs(1)).build(connector)
    });
    let head = headers.iter().fold(Request::builder(), |head, (name, value)| head.header(*name, *value));
    let request = head.method(method).uri(url).body(Full::new(Bytes::copy_from_slice(body))).unwrap();
    let exchange = async {
        let (head, body) = CLIENT.request(request).await?.into_parts();
        anyhow::Ok(Reply {
            status: head.status.as_u16(),
            headers: head.headers,
            body: body.collect().await?.to_bytes(),
        })
    };
    block_on(async { tokio::time::timeout(timeout, exchange).await? }).map_err(|error| format!("{url}: {error:#}"))
}

/// The status of the replica at `url`.
pub fn status_at(url: &str) -> Result<ReplicaStatus, String> {
    let reply = request_within(Duration::from_secs(10), "GET", &format!("{url}/v1/status"), &[], b"")?;
    serde_json::from_slice(&reply.body).map_err(|error| format!("{error} in {reply:?}"))
}

/// A gateway's HTTP API.
#[derive(Clone, Debug)]
pub struct Gateway {
    pub url: String,
}

impl Gateway {
    /// Sends a request about `key`.
    pub fn call(&self, method: &str, key: &str, body: &[u8]) -> Result<Reply, String> {
        let encode = |byte: u8| match byte {
            b'/' | b'-' | b'_' | b'0'..=b'9' | b'a'..=b'z' | b'A'..=b'Z' => char::from(byte).to_string(),
            _ => format!("%{byte:02X}"),
        };
        request(method, &format!("{}/v1/kv/{}", self.url, key.bytes().map(encode).collect::<String>()), &[], body)
    }

    /// Writes a key, and returns the revision.
    pub fn try_put(&self, key: &str, value: &[u8]) -> Result<i64, String> {
        match self.call("PUT", key, value)? {
            reply if reply.status == 200 => Ok(reply.json()["revision"].as_i64().unwrap()),
            reply => Err(format!("PUT {key} at {}: {} {}", self.url, reply.status, reply.text())),
        }
    }

    pub fn try_get(&self, key: &str) -> Result<Option<Bytes>, String> {
        match self.call("GET", key, b"")? {
            Reply { status: 200, body, .. } => Ok(Some(body)),
            Reply { status: 404, .. } => Ok(None),
            reply => Err(format!("GET {key} at {}: {} {}", self.url, reply.status, reply.text())),
        }
    }

    #[track_caller]
    pub fn put(&self, key: &str, value: &[u8]) -> i64 {
        self.try_put(key, value).unwrap()
    }

    #[track_caller]
    pub fn get(&self, key: &str) -> Option<Bytes> {
        self.try_get(key).unwrap()
    }
}
