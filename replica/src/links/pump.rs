//! Moving frames over one link, in both directions.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hamava_net::{Connection, FrameReader, FrameWriter, Kind};
use hamava_protocol::{Caller, Invalid, codec};
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::allowance::{Allowance, Permit, Standing};
use crate::inbox::{Ending, Inbox, Input};
use crate::metrics::Traffic;

/// A replica with nothing to say sends an empty frame this often...
const HEARTBEAT: Duration = Duration::from_secs(2);
/// ...so a replica link that is silent for this long is dead.
const SILENCE: Duration = Duration::from_secs(7);
/// Beyond that, a frame gets the time that it takes at this many bytes a second.
const SLOWEST: u32 = 256 << 10;
/// How long a stranger's large frame waits for the news that the key was admitted.
const GRACE: Duration = Duration::from_secs(2);
/// The pause after each frame of a stranger.
const STRANGER_PAUSE: Duration = Duration::from_millis(10);

/// A frame that waits to be sent.
pub(super) struct Outgoing {
    pub frame: Bytes,
    /// When it may leave, if distance is being imitated.
    pub due: Option<Instant>,
    pub _permit: Permit,
}

/// How a link is treated. This changes as the node learns who is who.
#[derive(Clone)]
pub(super) struct Terms {
    pub allowance: Arc<Allowance>,
    pub traffic: Arc<Traffic>,
}

/// One link's side in the runtime.
pub(super) struct Pump {
    pub caller: Caller,
    pub terms: watch::Receiver<Terms>,
    pub queue: mpsc::UnboundedReceiver<Outgoing>,
    pub inbox: Inbox,
}

impl From<hamava_net::Error> for Ending {
    fn from(error: hamava_net::Error) -> Self {
        Self::Lost(error.to_string())
    }
}

impl Pump {
    /// Runs until the link ends.
    pub async fn run(&mut self, connection: Connection) -> Ending {
        let Connection { kind, reader, writer, .. } = connection;
        let Err(ending) = tokio::select! {
            ended = receive(reader, kind, self.caller, self.terms.clone(), &self.inbox) => ended,
            ended = send(writer, kind, &self.terms, &mut self.queue) => ended,
        };
        ending
    }
}

async fn receive(
    mut reader: FrameReader,
    kind: Kind,
    caller: Caller,
    mut terms: watch::Receiver<Terms>,
    inbox: &Inbox,
) -> Result<Infallible, Ending> {
    let closed = || Ending::Lost("the other end hung up".into());
    let mut has_skipped = false;
    loop {
        let size = match kind {
            Kind::Replica => patiently(0, reader.next_size()).await?,
            Kind::Client => reader.next_size().await?,
        };
        let size = size.ok_or_else(closed)?;
        let limit = |terms: &Terms| terms.allowance.standing.frame_bytes(kind);
        let is_plausible = size <= Standing::Admitted.frame_bytes(kind);
        if size > limit(&terms.borrow()) && is_plausible && !has_skipped {
            let _ = timeout(GRACE, terms.wait_for(|terms| size <= limit(terms))).await;
        }
        let current = terms.borrow().clone();
        if size > limit(&current) && is_plausible && kind == Kind::Replica {
            // A replica that is behind, or has no state, does not know every correct member. The frame is lost like
            // any other, and takes as long as small frames of that many bytes would.
            patiently(size, reader.skip()).await?;
            sleep(STRANGER_PAUSE * (size / limit(&current)) as u32).await;
            has_skipped = true;
            continue;
        }
        if size > limit(&current) {
            return Err(Ending::Rejected(Invalid::TooLarge { what: "a frame", limit: limit(&current) }));
        }
        // While this waits the socket is not read, and TCP holds the sender back.
        let permit = current.allowance.incoming.take(size).await.ok_or_else(closed)?;
        let frame = patiently(size, reader.next(size)).await?.ok_or_else(closed)?;
        if !frame.is_empty() {
            current.traffic.received(size);
            let input = match kind {
                Kind::Replica => codec::decode(&frame).map(|message| Input::Message(caller, message, permit)),
                Kind::Client => codec::decode(&frame).map(|request| Input::Request(caller, request, permit)),
            };
            inbox.send(input.map_err(Ending::Rejected)?);
        }
        if current.allowance.standing == Standing::Stranger {
            sleep(STRANGER_PAUSE).await;
        }
    }
}

async fn send(
    mut writer: FrameWriter,
    kind: Kind,
    terms: &watch::Receiver<Terms>,
    queue: &mut mpsc::UnboundedReceiver<Outgoing>,
) -> Result<Infallible, Ending> {
    loop {
        let mut next = match kind {
            Kind::Replica => timeout(HEARTBEAT, queue.recv()).await.unwrap_or_default(),
            Kind::Client => queue.recv().await,
        };
        if next.is_none() {
            if queue.is_closed() {
                return Err(Ending::Lost("the link was closed".into()));
            }
            writer.write(&[]).await?;
        }
        while let Some(Outgoing { frame, due, _permit }) = next {
            if let Some(due) = due.filter(|due| *due > Instant::now()) {
                patiently(0, writer.flush()).await?;
                sleep_until(due).await;
            }
            patiently(frame.len(), writer.write(&frame)).await?;
            terms.borrow().traffic.sent(frame.len());
            next = queue.try_recv().ok();
        }
        patiently(0, writer.flush()).await?;
    }
}

/// Gives a step the time that moving `bytes` can take on a live link.
async fn patiently<T>(bytes: usize, step: impl Future<Output = Result<T, hamava_net::Error>>) -> Result<T, Ending> {
    let patience = SILENCE + Duration::from_secs(bytes as u64) / SLOWEST;
    Ok(timeout(patience, step).await.map_err(|_| Ending::Lost("the link fell silent".into()))??)
}
