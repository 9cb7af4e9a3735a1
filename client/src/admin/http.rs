//! A replica's HTTP port. It is not authenticated, so it is trusted only to say which key a new replica has.

use std::error::Error as _;
use std::time::Duration;

use bytes::Bytes;
use hamava_net::status::ReplicaStatus;
use hamava_protocol::Enrollment;
use hamava_protocol::codec::encode;
use http_body_util::{BodyExt, Full, Limited};
use hyper::{Method, Request, StatusCode, Uri};
use hyper_util::client::legacy::Client;
use hyper_util::rt::TokioExecutor;
use tokio::time::timeout;

use crate::Error;

const STATUS_TIMEOUT: Duration = Duration::from_secs(3);
/// An enrollment is checked and synced, and the replica opens its store.
const ENROLL_TIMEOUT: Duration = Duration::from_secs(15);
const MAX_RESPONSE_BYTES: usize = 4 << 20;

/// What the replica at `url` says about itself.
pub async fn replica_status(url: &str) -> Result<ReplicaStatus, Error> {
    let body = call(Method::GET, url, "/v1/status", Bytes::new(), STATUS_TIMEOUT).await?;
    serde_json::from_slice(&body).map_err(|cause| Error::Config(format!("{url} is not a replica's HTTP port: {cause}")))
}

/// Gives the replica at `url` its place. The same enrollment again changes nothing.
pub async fn enroll(url: &str, enrollment: &Enrollment) -> Result<(), Error> {
    call(Method::POST, url, "/v1/enrollment", encode(enrollment).into(), ENROLL_TIMEOUT).await.map(drop)
}

async fn call(method: Method, url: &str, path: &str, body: Bytes, limit: Duration) -> Result<Bytes, Error> {
    let mut request = Request::new(Full::new(body));
    (*request.method_mut(), *request.uri_mut()) = (method, locate(url, path)?);
    let unavailable = |cause: String| Error::Unavailable(format!("{url}: {cause}"));
    let exchange = async {
        let response = Client::builder(TokioExecutor::new()).build_http().request(request).await.map_err(|error| {
            let causes = std::iter::successors(error.source(), |&cause| cause.source());
            unavailable(causes.last().map_or_else(|| error.to_string(), ToString::to_string))
        })?;
        let status = response.status();
        let body = Limited::new(response.into_body(), MAX_RESPONSE_BYTES).collect().await;
        Ok((status, body.map_err(|cause| unavailable(cause.to_string()))?.to_bytes()))
    };
    let exchanged: Result<(StatusCode, Bytes), Error> =
        timeout(limit, exchange).await.map_err(|_| unavailable(format!("no answer within {limit:?}")))?;
    match exchanged? {
        (status, body) if status.is_success() => Ok(body),
        (status, body) if status.is_client_error() => {
            Err(Error::Rejected(format!("{url}: {}", explain(status, &body))))
        }
        (status, body) => Err(unavailable(explain(status, &body))),
    }
}

fn locate(url: &str, path: &str) -> Result<Uri, Error> {
    let host = url.strip_prefix("http://").unwrap_or(url).trim_end_matches('/');
    let uri = Uri::builder().scheme("http").authority(host).path_and_query(path).build();
    uri.map_err(|_| Error::Config(format!("expected a replica's HTTP address, like http://host:7001, found `{url}`")))
}

fn explain(status: StatusCode, body: &[u8]) -> String {
    let json = serde_json::from_slice::<serde_json::Value>(body).unwrap_or_default();
    let stated = ["message", "error"].into_iter().find_map(|field| json.get(field)?.as_str());
    let text = String::from_utf8_lossy(body);
    let cause: String = stated.unwrap_or(text.trim()).chars().take(500).collect();
    format!("{cause} ({status})").trim_start().into()
}
