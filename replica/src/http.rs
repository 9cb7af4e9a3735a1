//! Health, status, metrics and enrollment over HTTP. Nothing here needs a token: all that it tells is public within
//! the network's perimeter, and an enrollment proves itself.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, to_bytes};
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use hamava_net::status::{ReplicaStatus, Role};
use hamava_protocol::limits::MAX_FRAME_BYTES;
use hamava_protocol::{Enrollment, Invalid, PublicKey, codec};
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use serde_json::json;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use crate::Options;
use crate::metrics::Metrics;
use crate::runtime::Report;
use crate::runtime::inbox::{Command, Inbox};
use crate::transport::listener::serve_each;

const CONNECTIONS: usize = 64;
/// How many enrollments are read and checked at once.
const ENROLLMENTS: usize = 2;
/// How long the node's thread, or a request's body, may take.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);

struct Api {
    inbox: Inbox,
    metrics: Arc<Metrics>,
    name: String,
    data_dir: PathBuf,
    authority: PublicKey,
    key: PublicKey,
    enrollments: Arc<Semaphore>,
}

/// An error response: its status, code and cause.
struct Failure(StatusCode, &'static str, String);

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        (self.0, Json(json!({ "code": self.1, "error": self.2 }))).into_response()
    }
}

fn unavailable(why: impl ToString) -> Failure {
    Failure(StatusCode::SERVICE_UNAVAILABLE, "unavailable", why.to_string())
}

fn invalid(why: impl std::fmt::Display) -> Failure {
    Failure(StatusCode::BAD_REQUEST, "invalid", format!("the enrollment is invalid: {why}"))
}

/// Serves the API until the future is dropped.
pub(crate) fn serve(
    listener: TcpListener,
    inbox: Inbox,
    metrics: Arc<Metrics>,
    options: &Options,
    key: PublicKey,
) -> impl Future<Output = ()> + use<> {
    let api = Api {
        inbox,
        metrics,
        name: options.name.clone(),
        data_dir: options.data_dir.clone(),
        authority: options.authority,
        key,
        enrollments: Arc::new(Semaphore::new(ENROLLMENTS)),
    };
    let router = Router::new()
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(ready))
        .route("/metrics", get(scrape))
        .route("/v1/status", get(status))
        .route("/v1/enrollment", post(enroll))
        .fallback(async || Failure(StatusCode::NOT_FOUND, "not_found", "keys are served by a gateway, not here".into()))
        .with_state(Arc::new(api));
    serve_each(listener, CONNECTIONS, move |socket, _| {
        let service = TowerToHyperService::new(router.clone());
        // With a timer, hyper closes a connection that sends no request for 30 s.
        let connection = http1::Builder::new().timer(TokioTimer::new()).serve_connection(TokioIo::new(socket), service);
        async { drop(connection.await) }
    })
}

impl Api {
    async fn report(&self) -> Result<Report, Failure> {
        let report = timeout(REQUEST_TIMEOUT, self.inbox.ask(Command::Report)).await.ok().flatten();
        report.ok_or_else(|| unavailable("the replica is recovering, or waits for its disk"))
    }

    fn verify(&self, body: &[u8]) -> Result<Enrollment, Invalid> {
        let enrollment: Enrollment = codec::decode(body)?;
        enrollment.verify(self.authority, self.key)?;
        let admitted = enrollment.admission.as_ref().map(|admission| &admission.member);
        let member = admitted.or(enrollment.lineage.charter.membership.member(self.key));
        let named = member.is_some_and(|member| member.name == self.name);
        named.then_some(enrollment).ok_or(Invalid::Rule("it gives this replica another name"))
    }
}

/// Ready means that this replica counts towards its cluster's quorum. A stalled network is ready: restarting or
/// holding back pods here does nothing for another region.
async fn ready(State(api): State<Arc<Api>>) -> Result<&'static str, Failure> {
    match api.report().await?.status {
        ReplicaStatus { role: Role::Member, caught_up: true, .. } => Ok("ready\n"),
        ReplicaStatus { role: Role::Member, lag, .. } => Err(unavailable(format!("catching up, {lag} rounds behind"))),
        ReplicaStatus { role, .. } => Err(unavailable(format!("not a member: {role}"))),
    }
}

async fn status(State(api): State<Arc<Api>>) -> Result<Json<ReplicaStatus>, Failure> {
    Ok(Json(api.report().await?.status))
}

async fn scrape(State(api): State<Arc<Api>>) -> Result<Response, Failure> {
    let report = api.report().await?;
    let text = spawn_blocking(move || api.metrics.render(&report, &api.data_dir)).await.map_err(unavailable)?;
    Ok(([(header::CONTENT_TYPE, prometheus::TEXT_FORMAT)], text.map_err(unavailable)?).into_response())
}

async fn enroll(State(api): State<Arc<Api>>, body: Body) -> Result<Json<ReplicaStatus>, Failure> {
    let permit = api.enrollments.clone().acquire_owned().await.map_err(unavailable)?;
    let body = timeout(REQUEST_TIMEOUT, to_bytes(body, MAX_FRAME_BYTES)).await.map_err(invalid)?.map_err(invalid)?;
    let checker = api.clone();
    let (verified, _permit) = spawn_blocking(move || (checker.verify(&body), permit)).await.map_err(unavailable)?;
    let enrollment = Box::new(verified.map_err(invalid)?);
    let verdict = api.inbox.ask(|answer| Command::Enroll(enrollment, answer)).await;
    let verdict = verdict.ok_or_else(|| unavailable("the replica is stopping"))?;
    verdict.map_err(|declined| Failure(StatusCode::CONFLICT, "conflict", declined.to_string()))?;
    status(State(api)).await
}
