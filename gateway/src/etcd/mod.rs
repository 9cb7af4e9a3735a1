//! etcd's v3 API.

use axum::response::Response;
use hyper::Request;
use hyper::body::Incoming;

use crate::server::Connection;

pub(crate) async fn respond(_: &Connection, _: Request<Incoming>) -> Response {
    tonic::Status::unimplemented("use the HTTP API").into_http()
}
