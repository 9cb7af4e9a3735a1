//! The thread that owns the node: it handles all waiting messages and a slice of clients' requests, and flushes once.

mod enrolled;
mod observer;
mod queues;
mod report;

use std::sync::Arc;
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use hamava_net::status::{ReplicaStatus, Role};
use hamava_protocol::Enrollment;
use hamava_protocol::storage::StorageError;
use hamava_protocol::wire::Request;
use tokio::runtime::Handle;
use tokio::sync::oneshot;

use self::enrolled::Enrolled;
pub(crate) use self::observer::awaited;
use self::queues::{Queues, SLICE};
pub(crate) use self::report::{Detail, Report};
use crate::data_dir::DataDir;
use crate::inbox::{Command, Inbox, Input};
use crate::metrics::Metrics;
use crate::{Error, Options};

/// Why a valid enrollment is not taken.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Declined {
    #[error("this replica belongs to another network")]
    OtherNetwork,
    #[error("this replica is already a member of another cluster")]
    OtherCluster,
    #[error("this replica has left, and its key is destroyed; start it on an empty data directory")]
    Left,
}

/// What a replica has whether or not it is enrolled.
struct Context {
    options: Options,
    runtime: Handle,
    inbox: Inbox,
    metrics: Arc<Metrics>,
}

/// A replica, before its enrollment, during it, or after it has left.
pub(crate) struct Host {
    enrolled: Option<Enrolled>,
    context: Context,
    address: String,
    /// Dropped last, as it holds the lock.
    data: DataDir,
}

impl Host {
    pub fn new(options: Options, address: String, data: DataDir, inbox: Inbox, metrics: Arc<Metrics>) -> Self {
        Self { enrolled: None, context: Context { options, runtime: Handle::current(), inbox, metrics }, address, data }
    }

    /// Starts the thread. Its result arrives once all files are closed.
    pub fn spawn(self, inputs: Receiver<Input>) -> Result<oneshot::Receiver<Result<(), Error>>, Error> {
        let (sender, result) = oneshot::channel();
        let work = move || drop(sender.send(self.run(&inputs).map_err(Error::from)));
        std::thread::Builder::new().name("node".into()).spawn(work).map_err(|error| Error::Start(error.to_string()))?;
        Ok(result)
    }

    fn run(mut self, inputs: &Receiver<Input>) -> Result<(), StorageError> {
        if self.data.farewell().is_some() {
            self.data.destroy_key()?;
        } else if let Some(enrollment) = self.data.enrollment()? {
            self.start_node(enrollment)?;
        }
        let (mut turn, mut requests) = (Vec::<Input>::new(), Queues::new());
        loop {
            self.flush()?;
            let patience = self.enrolled.as_ref().map_or(Duration::MAX, Enrolled::patience);
            let patience = patience.min(requests.patience(Instant::now()));
            // Permits are held until their inputs are handled, so a turn has at most one budget of each key.
            turn.extend(inputs.recv_timeout(patience).into_iter().chain(inputs.try_iter()));
            for input in turn.drain(..) {
                match (input, &mut self.enrolled) {
                    (Input::Stop, _) => return Ok(()),
                    (Input::Command(command, _permit), _) => self.obey(command)?,
                    (input @ Input::Request(caller, ..), _) => requests.push(caller.key, input),
                    (input, Some(enrolled)) => enrolled.handle(input)?,
                    (_, None) => {}
                }
            }
            self.serve(&mut requests)?;
        }
    }

    fn serve(&mut self, requests: &mut Queues<Input>) -> Result<(), StorageError> {
        let began = Instant::now();
        let mut now = began;
        while now - began < SLICE
            && let Some((key, input)) = requests.pop(now)
        {
            let is_read = matches!(input, Input::Request(_, Request::Read(_), _));
            if let Some(enrolled) = &mut self.enrolled {
                enrolled.handle(input)?;
            }
            let took = now.elapsed();
            now += took;
            requests.charge(key, took, is_read, now);
        }
        Ok(())
    }

    fn start_node(&mut self, enrollment: Enrollment) -> Result<(), StorageError> {
        if let Some(key) = self.data.secret_key() {
            let storage = self.data.open_storage(self.context.metrics.sync_seconds.clone())?;
            self.enrolled = Some(Enrolled::open(&self.context, key.clone(), enrollment, storage)?);
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<(), StorageError> {
        let Some(enrolled) = &mut self.enrolled else { return Ok(()) };
        enrolled.flush(&self.context.options)?;
        let Some(since) = enrolled.released_for() else { return Ok(()) };
        if self.data.farewell().is_none() {
            let last =
                ReplicaStatus { role: Role::Left, peers: Vec::new(), waiting_for: Vec::new(), ..self.report().status };
            self.data.retire(last)?;
            tracing::info!("this replica has left, and has destroyed its key");
        }
        // Its last replies are still on their way out.
        if since > Duration::from_secs(2) {
            self.enrolled = None;
        }
        Ok(())
    }

    fn obey(&mut self, command: Command) -> Result<(), StorageError> {
        // A caller that gave up needs no answer.
        match command {
            Command::Report(answer) => drop(answer.send(self.report())),
            Command::Enroll(enrollment, answer) => {
                let verdict = self.is_news(&enrollment);
                if let Ok(true) = verdict {
                    self.enrolled = None;
                    self.data.enroll(&enrollment)?;
                    let cluster = &enrollment.lineage.charter.membership.name;
                    tracing::info!(network = enrollment.lineage.genesis.name, cluster, "enrolled");
                    self.start_node(*enrollment)?;
                }
                let _ = answer.send(verdict.map(drop));
            }
        }
        Ok(())
    }

    /// Whether `offered` is to replace the present enrollment.
    fn is_news(&self, offered: &Enrollment) -> Result<bool, Declined> {
        if self.data.farewell().is_some() {
            return Err(Declined::Left);
        }
        let Some(enrolled) = &self.enrolled else { return Ok(true) };
        let held = enrolled.enrollment();
        if offered.lineage.genesis != held.lineage.genesis {
            return Err(Declined::OtherNetwork);
        }
        let same_cluster = offered.lineage.charter.membership.cluster == held.lineage.charter.membership.cluster;
        if enrolled.detail().status.role != hamava_protocol::Role::Learner {
            return if same_cluster { Ok(false) } else { Err(Declined::OtherCluster) };
        }
        // Anyone may deliver an enrollment, so an old one must not undo a newer one.
        let age = |enrollment: &Enrollment| {
            let sponsor = enrollment.sponsor.as_ref().map(|sponsor| sponsor.charter.membership.cluster);
            (sponsor, enrollment.admission.as_ref().map(|admission| admission.epoch), enrollment.lineage.changes.len())
        };
        let (new, old) = (age(offered), age(held));
        Ok(offered != held && (!same_cluster || new.0 != old.0 || new >= old))
    }

    fn report(&self) -> Report {
        let bare = ReplicaStatus {
            name: self.context.options.name.clone(),
            key: self.data.public_key(),
            address: self.address.clone(),
            authority: self.context.options.authority,
            supported_version: hamava_protocol::Version::LATEST.0,
            ..ReplicaStatus::default()
        };
        match self.data.farewell() {
            Some(last) => Report { status: last.clone(), detail: None },
            None => Report::new(bare, self.enrolled.as_ref().map(Enrolled::detail)),
        }
    }
}
