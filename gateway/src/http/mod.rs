//! The HTTP API. The decoders are public so that they can be fuzzed.

mod events;
mod json;
mod keys;
mod login;
mod request;
mod txn;
mod watch;

use std::sync::Arc;
use std::time::Instant;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use hamava_client::Error;
use hamava_client::kv::KvError;
use hyper::body::Incoming;
use hyper::header::{ALLOW, CONTENT_TYPE, HeaderValue, RETRY_AFTER, WWW_AUTHENTICATE};
use hyper::{Method, Request};
use serde_json::json;

pub(crate) use self::events::Events;
pub use self::request::{Parameters, decode_conditions, decode_key};
pub use self::txn::decode_txn;
pub use crate::error::Failure;

use crate::metrics::Operation;
use crate::server::{Api, Connection};

const KEY_PATH: &str = "/v1/kv/";
const LOGIN_PATH: &str = "/v1/login";

pub(crate) async fn respond(connection: &Arc<Connection>, request: Request<Incoming>) -> Response {
    let (gateway, began) = (&connection.gateway, Instant::now());
    let operation = match request.uri().path() {
        "/healthz" => return "ok\n".into_response(),
        "/readyz" => {
            // A gateway of a full store stays ready, since deletes have to get through.
            let text = gateway.full_store().map_or_else(|| "ok\n".into(), |error| format!("ok, but {error}\n"));
            return gateway.readiness().map(|()| text).into_response();
        }
        "/metrics" => {
            let text = gateway.metrics.render(gateway);
            let body = Body::from(connection.sender.send(text.into()));
            return ([(CONTENT_TYPE, prometheus::TEXT_FORMAT)], body).into_response();
        }
        path => route(request.method(), path),
    };
    let label = *operation.as_ref().unwrap_or(&Operation::Other);
    let result = serve(connection, operation, request).await;
    gateway.metrics.record(Api::Http, label, began, result.as_ref().err());
    result.into_response()
}

fn route(method: &Method, path: &str) -> Result<Operation, Failure> {
    match (path, method.as_str()) {
        ("/v1/kv", "GET" | "HEAD") => Ok(Operation::List),
        ("/v1/kv", _) => Err(Failure::WrongMethod("GET, HEAD")),
        ("/v1/txn", "POST") => Ok(Operation::Txn),
        (LOGIN_PATH, "POST") => Ok(Operation::Other),
        ("/v1/txn" | LOGIN_PATH, _) => Err(Failure::WrongMethod("POST")),
        ("/v1/watch", "GET") => Ok(Operation::Watch),
        ("/v1/watch", _) => Err(Failure::WrongMethod("GET")),
        _ if !path.starts_with(KEY_PATH) => {
            Err(Failure::NotFound("no such path; the API has /v1/kv/{key}, /v1/kv, /v1/txn, /v1/watch and /v1/login"))
        }
        (_, "GET" | "HEAD") => Ok(Operation::Get),
        (_, "PUT") => Ok(Operation::Put),
        (_, "DELETE") => Ok(Operation::Delete),
        _ => Err(Failure::WrongMethod("GET, HEAD, PUT, DELETE")),
    }
}

async fn serve(
    connection: &Arc<Connection>,
    operation: Result<Operation, Failure>,
    request: Request<Incoming>,
) -> Result<Response, Failure> {
    let (head, body) = request.into_parts();
    connection.check()?;
    if head.uri.path() == LOGIN_PATH {
        operation?;
        return Box::pin(login::run(connection, &head, body)).await;
    }
    let requester = &connection.authenticate(&head.headers).await?;
    let (operation, held) = (operation?, requester.caller.admit()?);
    let parameters = Parameters::decode(head.uri.query().unwrap_or_default())?;
    let key = || decode_key(head.uri.path().strip_prefix(KEY_PATH).unwrap_or_default());
    match operation {
        Operation::Get => keys::get(requester, key()?, parameters).await,
        Operation::Put => keys::put(requester, held, key(), parameters, &head.headers, body).await,
        Operation::Delete => keys::delete(requester, key()?, parameters, &head.headers).await,
        Operation::List => keys::list(requester, parameters).await,
        Operation::Txn => txn::run(requester, held, parameters, body).await,
        _ => Box::pin(watch::start(requester, parameters, &head.headers)).await,
    }
}

impl Failure {
    fn to_json(&self) -> serde_json::Value {
        let mut body = json!({"code": self.classify().1, "message": self.to_string()});
        if let Self::Client(Error::Store(KvError::Compacted { oldest })) = self {
            body["oldestRevision"] = (*oldest).into();
        }
        body
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let (status, code) = self.classify();
        let mut response = (status, json::respond(json::encode(&self.to_json()))).into_response();
        let (name, value) = match (self, code) {
            (_, "unauthenticated") => (WWW_AUTHENTICATE, "Bearer"),
            (Self::WrongMethod(allowed), _) => (ALLOW, allowed),
            (_, "overloaded" | "unavailable") => (RETRY_AFTER, "1"),
            _ => return response,
        };
        response.headers_mut().insert(name, HeaderValue::from_static(value));
        response
    }
}
