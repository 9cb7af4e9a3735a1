//! Moving frames over one link, in both directions.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hamava_net::{Connection, FrameReader, FrameWriter, Kind};
use hamava_protocol::{Caller, Invalid, NetworkId, codec};
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::limits::{PeerClass, PeerLimits, Permit};
use crate::metrics::Traffic;
use crate::runtime::inbox::{CloseReason, Inbox, Input};

/// A replica with nothing to say sends an empty frame this often...
const HEARTBEAT: Duration = Duration::from_secs(2);
/// ...so a replica link that is silent for this long is dead.
const IDLE_TIMEOUT: Duration = Duration::from_secs(7);
/// Beyond that, a frame gets the time that it takes at this many bytes a second.
const MIN_BYTES_PER_SECOND: u32 = 256 << 10;
/// How long a large frame from an unknown key waits for the node to learn that the key was admitted.
const GRACE: Duration = Duration::from_secs(2);
/// The pause after each frame from an unknown key.
const UNKNOWN_PEER_PAUSE: Duration = Duration::from_millis(10);

/// A frame that waits to be sent.
pub(super) struct Outgoing {
    pub frame: Bytes,
    /// When the frame may be sent, if distance is being imitated.
    pub due: Option<Instant>,
    pub _permit: Permit,
}

/// How a link is treated. This changes as the node learns who is who.
#[derive(Clone)]
pub(super) struct ConnectionPolicy {
    pub limits: Arc<PeerLimits>,
    pub traffic: Arc<Traffic>,
}

/// The Tokio task that reads and writes one link.
pub(super) struct ConnectionTask {
    pub caller: Caller,
    pub policy: watch::Receiver<ConnectionPolicy>,
    pub queue: mpsc::UnboundedReceiver<Outgoing>,
    pub inbox: Inbox,
    pub network: NetworkId,
}

impl From<hamava_net::Error> for CloseReason {
    fn from(error: hamava_net::Error) -> Self {
        Self::Lost(error.to_string())
    }
}

impl ConnectionTask {
    /// Runs until the link ends.
    pub async fn run(&mut self, connection: Connection) -> CloseReason {
        let Connection { kind, reader, writer, .. } = connection;
        let Err(reason) = tokio::select! {
            ended = receive(reader, kind, self.caller, self.policy.clone(), (&self.inbox, &self.network)) => ended,
            ended = send(writer, kind, &self.policy, &mut self.queue) => ended,
        };
        reason
    }
}

async fn receive(
    mut reader: FrameReader,
    kind: Kind,
    caller: Caller,
    mut policy: watch::Receiver<ConnectionPolicy>,
    (inbox, network): (&Inbox, &NetworkId),
) -> Result<Infallible, CloseReason> {
    let closed = || CloseReason::Lost("the other end hung up".into());
    let mut has_skipped = false;
    loop {
        let size = match kind {
            Kind::Replica => with_timeout(0, reader.next_size()).await?,
            Kind::Client => reader.next_size().await?,
        };
        let size = size.ok_or_else(closed)?;
        let limit = |policy: &ConnectionPolicy| policy.limits.class.frame_bytes(kind);
        let is_plausible = size <= PeerClass::Admitted.frame_bytes(kind);
        if size > limit(&policy.borrow()) && is_plausible && !has_skipped {
            let _ = timeout(GRACE, policy.wait_for(|policy| size <= limit(policy))).await;
        }
        let current = policy.borrow().clone();
        if size > limit(&current) && is_plausible && kind == Kind::Replica {
            // A replica that is behind, or has no state, does not know every correct member. The frame is lost like
            // any other, and takes as long as small frames of that many bytes would.
            with_timeout(size, reader.skip()).await?;
            sleep(UNKNOWN_PEER_PAUSE * (size / limit(&current)) as u32).await;
            has_skipped = true;
            continue;
        }
        if size > limit(&current) {
            return Err(CloseReason::Rejected(Invalid::TooLarge { what: "a frame", limit: limit(&current) }));
        }
        // While this waits the socket is not read, and TCP holds the sender back.
        let permit = current.limits.incoming.take(size).await.ok_or_else(closed)?;
        let frame = with_timeout(size, reader.next(size)).await?.ok_or_else(closed)?;
        if !frame.is_empty() {
            current.traffic.received(size);
            let input = match kind {
                Kind::Replica => codec::decode(&frame).map(|message| Input::Message(caller, message, permit)),
                Kind::Client => codec::decode(&frame).map(|request| Input::Request(caller, request, permit)),
            };
            let input = input.map_err(CloseReason::Rejected)?;
            match (&input, current.limits.class) {
                (Input::Message(_, message, _), PeerClass::Member) => message.check_ahead(network),
                (Input::Request(_, request, _), PeerClass::Admitted) => request.check_ahead(network),
                _ => {}
            }
            inbox.send(input);
        }
        if current.limits.class == PeerClass::Unknown {
            sleep(UNKNOWN_PEER_PAUSE).await;
        }
    }
}

async fn send(
    mut writer: FrameWriter,
    kind: Kind,
    policy: &watch::Receiver<ConnectionPolicy>,
    queue: &mut mpsc::UnboundedReceiver<Outgoing>,
) -> Result<Infallible, CloseReason> {
    loop {
        let mut next = match kind {
            Kind::Replica => timeout(HEARTBEAT, queue.recv()).await.unwrap_or_default(),
            Kind::Client => queue.recv().await,
        };
        if next.is_none() {
            if queue.is_closed() {
                return Err(CloseReason::Lost("the link was closed".into()));
            }
            writer.write(&[]).await?;
        }
        while let Some(Outgoing { frame, due, _permit }) = next {
            if let Some(due) = due.filter(|due| *due > Instant::now()) {
                with_timeout(0, writer.flush()).await?;
                sleep_until(due).await;
            }
            with_timeout(frame.len(), writer.write(&frame)).await?;
            policy.borrow().traffic.sent(frame.len());
            next = queue.try_recv().ok();
        }
        with_timeout(0, writer.flush()).await?;
    }
}

/// Gives a step the time that moving `bytes` can take on a live link.
async fn with_timeout<T>(
    bytes: usize,
    step: impl Future<Output = Result<T, hamava_net::Error>>,
) -> Result<T, CloseReason> {
    let limit = IDLE_TIMEOUT + Duration::from_secs(bytes as u64) / MIN_BYTES_PER_SECOND;
    Ok(timeout(limit, step).await.map_err(|_| CloseReason::Lost("the link fell silent".into()))??)
}
