//! A token for a user's password.

use axum::response::{IntoResponse, Response};
use hyper::body::Incoming;
use hyper::header::CACHE_CONTROL;
use hyper::http::request::Parts;
use serde::Deserialize;

use super::json;
use super::request::Parameters;
use crate::auth::{check_origin, log_in};
use crate::error::Failure;
use crate::server::Connection;

const MAX_BODY_BYTES: usize = 4 << 10;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Login {
    user: String,
    password: String,
}

pub async fn run(connection: &Connection, head: &Parts, body: Incoming) -> Result<Response, Failure> {
    let (auth, mut held) = (&connection.gateway.auth, connection.caller.admit()?);
    check_origin(auth, &head.headers)?;
    // The parser's own message could repeat the password.
    let invalid = || Failure::Invalid(r#"expected {"user": "...", "password": "..."}, of at most 4 KiB"#.into());
    let body = held.read(body, MAX_BODY_BYTES, invalid()).await?;
    let [] = Parameters::decode(head.uri.query().unwrap_or_default())?.only([])?;
    let Login { user, password } = serde_json::from_slice(&body).map_err(|_| invalid())?;
    let answer = serde_json::json!({"token": log_in(connection, user, &password).await?, "expiresIn": auth.tokens.life.as_secs()});
    Ok(([(CACHE_CONTROL, "no-store")], json::respond(json::encode(&answer))).into_response())
}
