//! Get, put, delete and list.

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use hamava_client::kv::limits::MAX_VALUE_BYTES;
use hamava_client::kv::{
    self, Compare, Delete, KeyRange, KvError, Operation, Put, Range, RangeResult, Revision, Txn, TxnResult,
};
use hamava_client::{Client, Consistency};
use hyper::HeaderMap;
use hyper::body::Incoming;
use hyper::header::{ETAG, X_CONTENT_TYPE_OPTIONS};
use serde::Serialize;

use super::json::{self, EntryJson};
use super::request::{Parameters, decode_conditions};
use crate::error::Failure;
use crate::limits::Reservation;
use crate::requester::Requester;

const DEFAULT_LIMIT: i64 = 1000;
const MAX_LIMIT: i64 = 10_000;
const NO_KEY: Failure = Failure::NotFound("the key does not exist");

fn etag(revision: Revision) -> String {
    format!("\"{revision}\"")
}

fn written(revision: Revision) -> Response {
    json::respond(format!("{{\"revision\":{revision}}}\n"))
}

pub async fn get(requester: &Requester, key: Bytes, parameters: Parameters) -> Result<Response, Failure> {
    let [consistency] = parameters.only(["consistency"])?;
    let entry = requester.client()?.get(key, consistency.consistency()?).await?.ok_or(NO_KEY)?;
    let headers = ([(ETAG, etag(entry.mod_revision))], [(X_CONTENT_TYPE_OPTIONS, "nosniff")]);
    Ok((headers.0, headers.1, Body::from(requester.sender.try_send(entry.value)?)).into_response())
}

pub async fn put(
    requester: &Requester,
    mut held: Reservation,
    key: Result<Bytes, Failure>,
    parameters: Parameters,
    headers: &HeaderMap,
    body: Incoming,
) -> Result<Response, Failure> {
    // The body comes first, so that a refusal leaves the connection fit for the next request.
    let value = held.read(body, MAX_VALUE_BYTES, KvError::ValueTooLarge.into()).await?;
    let (key, []) = (key?, parameters.only([])?);
    let (client, compare) = (requester.client()?, decode_conditions(&key, headers)?);
    let revision = if compare.is_empty() {
        client.put(key, value).await?
    } else {
        write_if(client, compare, Operation::Put(Put::new(key, value))).await?.revision
    };
    Ok(([(ETAG, etag(revision))], written(revision)).into_response())
}

pub async fn delete(
    requester: &Requester,
    key: Bytes,
    parameters: Parameters,
    headers: &HeaderMap,
) -> Result<Response, Failure> {
    let ([], compare) = (parameters.only([])?, decode_conditions(&key, headers)?);
    let result = write_if(requester.client()?, compare, Operation::Delete(Delete::new(KeyRange::key(key)))).await?;
    match result.responses.first() {
        Some(kv::Response::Deleted(deleted)) if deleted.count > 0 => Ok(written(result.revision)),
        _ => Err(NO_KEY),
    }
}

async fn write_if(client: &Client, compare: Vec<Compare>, write: Operation) -> Result<TxnResult, Failure> {
    let result = client.txn(Txn { compare, success: vec![write], failure: Vec::new() }).await?;
    if result.succeeded { Ok(result) } else { Err(Failure::PreconditionFailed) }
}

#[derive(Serialize)]
struct Listing<'a> {
    revision: Revision,
    entries: Vec<EntryJson<'a>>,
    more: bool,
}

pub async fn list(requester: &Requester, parameters: Parameters) -> Result<Response, Failure> {
    let [prefix, limit, after, revision, keys_only, consistency] =
        parameters.only(["prefix", "limit", "after", "revision", "keysOnly", "consistency"])?;
    let keys = KeyRange::prefix(prefix.value.unwrap_or_default());
    let mut range = Range {
        revision: revision.number(1, i64::MAX)?,
        limit: Some(limit.number(1, MAX_LIMIT)?.unwrap_or(DEFAULT_LIMIT).unsigned_abs()),
        keys_only: keys_only.flag()?,
        ..Range::new(after.value.map_or(keys.clone(), |after| keys.after(&after)))
    };
    let (at, with_value) = (range.revision, !range.keys_only);
    let (mut consistency, mut whole) = (consistency.consistency()?, RangeResult::default());
    // One of the store's pages is enough, unless it passed only deleted keys and so gives no key to go on after.
    let more = loop {
        let page = requester.page(range.clone(), consistency).await?;
        match range.absorb(page, &mut whole) {
            Some(rest) if whole.entries.is_empty() => (range, consistency) = (rest, Consistency::Monotonic),
            rest => break whole.more || rest.is_some(),
        }
    };
    let entries = json::show(&whole.entries, with_value);
    let listing = Listing { revision: at.unwrap_or(whole.revision), entries, more };
    Ok(json::respond(requester.sender.try_send(json::encode(&listing))?))
}
