//! Watches as server-sent events.

use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt, stream};
use hamava_client::kv::{Cursor, KeyRange, KvError};
use hyper::HeaderMap;
use hyper::header::{CACHE_CONTROL, CONTENT_TYPE};
use tokio::time::sleep;

use super::json;
use super::request::Parameters;
use crate::backlog::Chunks;
use crate::error::Failure;
use crate::metrics::Operation;
use crate::requester::Requester;
use crate::server::Api;
use crate::watch_hub::Watcher;

/// A quiet stream gets a comment this often, which keeps proxies from closing it and finds dead consumers.
const HEARTBEAT: Duration = Duration::from_secs(15);

pub async fn start(
    requester: &Arc<Requester>,
    parameters: Parameters,
    headers: &HeaderMap,
) -> Result<Response, Failure> {
    let [prefix, from] = parameters.only(["prefix", "from"])?;
    let resumed = headers.get("last-event-id").map(|id| decode_id(id.as_bytes())).transpose()?;
    let from = resumed.or(from.number(1, i64::MAX)?.map(Cursor::at));
    let (gateway, keys) = (&requester.gateway, KeyRange::prefix(prefix.value.unwrap_or_default()));
    let (usage, stamp) = tokio::try_join!(gateway.usage(), requester.check_readable(Some(keys.clone())))?;
    let from = from.unwrap_or(Cursor::at(usage.revision + 1));
    if from.revision < usage.compacted {
        return Err(KvError::Compacted { oldest: usage.compacted }.into());
    }
    let watcher = gateway.hub()?.watch(requester, keys, from, false, (usage.revision, stamp))?;

    let state = (requester.clone(), watcher, requester.clone().login_ended().boxed());
    let events = stream::unfold(Some(state), |state| async {
        let (requester, mut watcher, mut login_ended) = state?;
        let (text, goes_on) = next(&requester, &mut watcher, &mut login_ended).await?;
        Some((text, goes_on.then_some((requester, watcher, login_ended))))
    });
    let body = stream::iter([Ok(place(from))]).chain(events.flat_map(stream::iter));
    Ok(([(CONTENT_TYPE, "text/event-stream"), (CACHE_CONTROL, "no-store")], Body::from_stream(body)).into_response())
}

/// The next part of the stream, and whether more will follow.
async fn next(
    requester: &Requester,
    watcher: &mut Watcher,
    login_ended: &mut BoxFuture<'_, Failure>,
) -> Option<(Chunks, bool)> {
    let (gateway, sender) = (&requester.gateway, &requester.sender);
    let batch = tokio::select! {
        biased;
        () = gateway.draining.cancelled() => return None,
        failure = login_ended => Err(failure),
        batch = watcher.next() => batch,
        () = sleep(HEARTBEAT) => {
            // A consumer of quiet keys then resumes from here, and not from history that may be gone.
            let progress = watcher.subscription().progress().filter(|_| gateway.has_quorum());
            let text = progress.map_or_else(|| ":\n\n".into(), |revision| place(Cursor::at(revision + 1)));
            return Some((sender.send(text), true));
        }
    };
    Some(match batch {
        Ok(batch) => {
            gateway.metrics.watch_events.inc_by(batch.changes.len() as u64);
            (sender.send_next(0, || gateway.events.encode(&batch.changes)).await, true)
        }
        Err(failure) => {
            gateway.metrics.failed(Api::Http, Operation::Watch, &failure);
            let text = [b"event: error\ndata: ", &*json::encode(&failure.to_json()), b"\n"].concat();
            (sender.send(text.into()), false)
        }
    })
}

/// Sets the id to resume with, and is no event. An id is the place of the first change that has not been sent.
fn place(next: Cursor) -> Bytes {
    format!("id: {}.{}\n\n", next.revision, next.index).into()
}

fn decode_id(id: &[u8]) -> Result<Cursor, Failure> {
    let decode = || {
        let (revision, index) = str::from_utf8(id).ok()?.split_once('.')?;
        Some(Cursor { revision: revision.parse().ok().filter(|revision| *revision > 0)?, index: index.parse().ok()? })
    };
    decode().ok_or_else(|| Failure::Invalid("Last-Event-ID: expected the id of an event, such as 12.1".into()))
}
