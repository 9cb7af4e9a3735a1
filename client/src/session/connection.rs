//! The link to one member: reconnecting, and sending and receiving frames.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hamava_net::{Connection, FrameReader, FrameWriter, Kind};
use hamava_protocol::codec::{decode, encode};
use hamava_protocol::limits::MAX_FRAME_BYTES;
use hamava_protocol::wire::{Reply, Request, SyncRequest, SyncResponse};
use hamava_protocol::{Epoch, Invalid, Member, PublicKey, Version};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::{Instant, MissedTickBehavior, interval, sleep};

use super::pending::Subject;
use super::{Session, lock};

/// The most that waits to be written to one member.
const BACKLOG_BYTES: usize = 16 << 20;
/// What a waiting frame counts for besides its bytes.
const FRAME_OVERHEAD: usize = 128;
/// How often a link that is quiet is tested.
const HEARTBEAT: Duration = Duration::from_secs(2);
/// After this many heartbeats without a frame, the link is dialled anew.
const MISSED_HEARTBEATS: u32 = 5;
/// The first pause before dialling again.
const MIN_REDIAL: Duration = Duration::from_millis(20);
/// The longest such pause, and the age at which a link counts as having worked.
const MAX_REDIAL: Duration = Duration::from_millis(500);
/// How often a member is asked for the changes that it claims to know.
const CHANGES_PAUSE: Duration = Duration::from_millis(200);

/// Why a link ended.
#[derive(Debug, thiserror::Error)]
enum LinkError {
    #[error(transparent)]
    Net(#[from] hamava_net::Error),
    #[error("it sent something invalid: {0}")]
    Invalid(#[from] Invalid),
    #[error("it hung up")]
    HungUp,
    #[error("it stopped answering")]
    Silent,
}

/// The sending end of one connection.
#[derive(Clone)]
pub(super) struct Link {
    /// Differs for each connection, so that a request can tell where it has not been sent yet.
    pub number: u64,
    /// The highest version that both ends support.
    pub version: Version,
    frames: mpsc::UnboundedSender<(Bytes, OwnedSemaphorePermit)>,
    backlog: Arc<Semaphore>,
}

pub(super) fn frame(request: &Request) -> Bytes {
    encode(request).into()
}

impl Link {
    /// Drops the frame if the backlog is full or the link has ended: every request is repeated until it is answered.
    pub fn send(&self, frame: Bytes) {
        let size = u32::try_from(frame.len() + FRAME_OVERHEAD).unwrap_or(u32::MAX);
        if let Ok(room) = self.backlog.clone().try_acquire_many_owned(size) {
            drop(self.frames.send((frame, room)));
        }
    }

    pub fn ask(&self, question: SyncRequest) {
        self.send(frame(&Request::Ask(question)));
    }
}

/// Keeps a link to `member` registered whenever the member can be reached.
pub(super) async fn maintain(session: Arc<Session>, member: Member) {
    let (mut pause, mut by_alias) = (MIN_REDIAL, true);
    loop {
        let alias = lock(&session.aliases).get(&member.key).filter(|_| by_alias).cloned();
        let address = alias.as_ref().unwrap_or(&member.address);
        let cause = match hamava_net::connect(&session.identity, address, Some(member.key), Kind::Client).await {
            Ok(connection) => {
                let opened = Instant::now();
                let Err(cause) = serve(&session, connection).await;
                if opened.elapsed() > MAX_REDIAL {
                    pause = MIN_REDIAL;
                }
                cause
            }
            Err(cause) => {
                by_alias = !by_alias;
                cause.into()
            }
        };
        tracing::debug!(replica = member.name, address, %cause, "no link");
        *lock(&session.last_failure) = Some(format!("{} at {address}: {cause}", member.name));
        sleep(pause).await;
        pause = MAX_REDIAL.min(2 * pause);
    }
}

/// Keeps a link in the session's `Connections`, and removes it however the link's task ends.
struct Registration<'a> {
    session: &'a Session,
    peer: PublicKey,
}

impl<'a> Registration<'a> {
    fn new(session: &'a Session, peer: PublicKey, link: Link) -> Self {
        session.connections.send_if_modified(|connections| {
            connections.members.contains(peer) && Arc::make_mut(connections).links.insert(peer, link).is_none()
        });
        Self { session, peer }
    }
}

impl Drop for Registration<'_> {
    fn drop(&mut self) {
        self.session
            .connections
            .send_if_modified(|connections| Arc::make_mut(connections).links.remove(&self.peer).is_some());
        self.session.hints.send_modify(|hints| hints.forget(self.peer));
    }
}

async fn serve(session: &Session, connection: Connection) -> Result<Infallible, LinkError> {
    let Connection { peer, reader, writer, version, .. } = connection;
    let (frames, outgoing) = mpsc::unbounded_channel();
    let link =
        Link { number: session.next_number(), version, frames, backlog: Arc::new(Semaphore::new(BACKLOG_BYTES)) };
    let _registration = Registration::new(session, peer, link.clone());
    tokio::select! {
        error = write(writer, outgoing) => error,
        error = Listener { session, peer, link, asked: None }.listen(reader) => error,
    }
}

async fn write(
    mut writer: FrameWriter,
    mut outgoing: mpsc::UnboundedReceiver<(Bytes, OwnedSemaphorePermit)>,
) -> Result<Infallible, LinkError> {
    loop {
        let (frame, _room) = outgoing.recv().await.ok_or(LinkError::HungUp)?;
        writer.write(&frame).await?;
        if outgoing.is_empty() {
            writer.flush().await?;
        }
    }
}

/// The receiving end of one connection.
struct Listener<'a> {
    session: &'a Session,
    peer: PublicKey,
    link: Link,
    /// The epoch whose changes this member was last asked for, and when.
    asked: Option<(Epoch, Instant)>,
}

impl Listener<'_> {
    async fn listen(mut self, mut reader: FrameReader) -> Result<Infallible, LinkError> {
        let mut ticks = interval(HEARTBEAT);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut missed = 0;
        loop {
            tokio::select! {
                frame = reader.next(MAX_FRAME_BYTES) => {
                    self.receive(decode(&frame?.ok_or(LinkError::HungUp)?)?)?;
                    missed = 0;
                    // Frames that are already buffered cost no budget, so a flood could starve the other links.
                    tokio::task::consume_budget().await;
                }
                _ = ticks.tick() => {
                    missed += 1;
                    if missed > MISSED_HEARTBEATS {
                        return Err(LinkError::Silent);
                    }
                    self.link.ask(SyncRequest::Beacon);
                }
            }
        }
    }

    fn receive(&mut self, reply: Reply) -> Result<(), Invalid> {
        let (subject, epoch, claim) = match reply {
            Reply::Executed { ticket: bundle_id, round, epoch, leader, .. } => {
                (Some(Subject::Bundle(bundle_id)), epoch, Some((round, Some(leader))))
            }
            Reply::Refused { ticket: bundle_id, epoch, .. } => (Some(Subject::Bundle(bundle_id)), epoch, None),
            Reply::Read(ref read) => {
                let claim = read.answer.as_ref().ok().map(|answer| (answer.round, None));
                (Some(Subject::Read(read.nonce)), read.epoch, claim)
            }
            Reply::Answer(SyncResponse::Beacon(ref heartbeat)) => {
                let members = self.session.members();
                let leader = (heartbeat.epoch == members.epoch).then(|| members.leader(heartbeat.view).key);
                (None, heartbeat.epoch, heartbeat.executed.map(|round| (round, leader)))
            }
            Reply::Answer(SyncResponse::Changes(commit_proofs)) => {
                if self.session.follow(commit_proofs)? {
                    // The page may not be the last. The heartbeat says so, and names the new epoch's leader.
                    self.link.ask(SyncRequest::Beacon);
                }
                return Ok(());
            }
            Reply::Answer(_) | Reply::Collected { .. } => return Ok(()),
        };
        if let Some((round, leader)) = claim {
            self.session.hints.send_modify(|hints| hints.note(self.peer, round, leader));
        }
        self.ask_for_changes(epoch);
        if let Some(subject) = subject {
            self.session.pending.deliver(subject, self.peer, reply);
        }
        Ok(())
    }

    fn ask_for_changes(&mut self, claimed: Epoch) {
        let known = self.session.connections.borrow().members.epoch;
        if claimed > known && self.asked.is_none_or(|(epoch, at)| epoch < known || at.elapsed() > CHANGES_PAUSE) {
            self.asked = Some((known, Instant::now()));
            self.link.ask(SyncRequest::Changes(known));
        }
    }
}
