//! The one queue into the thread that owns the node. Each input holds a permit, which is what bounds the queue.

use std::sync::{Arc, mpsc};

use hamava_net::Connection;
use hamava_protocol::storage::StorageError;
use hamava_protocol::wire::{Message, Request};
use hamava_protocol::{Caller, ConnectionId, Enrollment, Invalid, PublicKey, TaskResult};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

use crate::runtime::{EnrollmentRefused, Report};
use crate::transport::Permit;

/// How many new links, and how many HTTP requests, may wait.
const WAITING: usize = 128;

pub(crate) enum Input {
    /// A message, with its sender and the link that it came by.
    Message(Caller, Message, Permit),
    Request(Caller, Request, Permit),
    Opened(Box<Connection>, OwnedSemaphorePermit),
    /// Each link ends once.
    Closed(ConnectionId, PublicKey, CloseReason),
    Command(Command, OwnedSemaphorePermit),
    /// The node bounds how many tasks are open.
    TaskDone(Result<TaskResult, StorageError>),
    Stop,
}

/// How a link ended.
pub(crate) enum CloseReason {
    /// The link could not be made, broke or fell silent.
    Lost(String),
    /// The other end sent something that no correct peer would.
    Rejected(Invalid),
}

/// What the HTTP API asks for.
pub(crate) enum Command {
    Report(oneshot::Sender<Report>),
    /// The enrollment is verified.
    Enroll(Box<Enrollment>, oneshot::Sender<Result<(), EnrollmentRefused>>),
}

/// The sending end of the queue.
#[derive(Clone)]
pub(crate) struct Inbox {
    sender: mpsc::Sender<Input>,
    openings: Arc<Semaphore>,
    commands: Arc<Semaphore>,
}

impl Inbox {
    pub fn new() -> (Self, mpsc::Receiver<Input>) {
        let (sender, receiver) = mpsc::channel();
        let room = || Arc::new(Semaphore::new(WAITING));
        (Self { sender, openings: room(), commands: room() }, receiver)
    }

    pub fn send(&self, input: Input) {
        // Without a receiver the replica is stopping.
        let _ = self.sender.send(input);
    }

    pub async fn open(&self, connection: Connection) {
        if let Ok(permit) = self.openings.clone().acquire_owned().await {
            self.send(Input::Opened(Box::new(connection), permit));
        }
    }

    /// Sends a command and waits for its answer.
    pub async fn ask<T>(&self, command: impl FnOnce(oneshot::Sender<T>) -> Command) -> Option<T> {
        let (sender, answer) = oneshot::channel();
        self.send(Input::Command(command(sender), self.commands.clone().acquire_owned().await.ok()?));
        answer.await.ok()
    }

    pub fn stop(&self) {
        self.send(Input::Stop);
    }
}

/// Stops the node's thread when dropped, so that a cancelled `run` leaves nothing behind.
pub(crate) struct StopGuard(pub Inbox);

impl Drop for StopGuard {
    fn drop(&mut self) {
        self.0.stop();
    }
}
