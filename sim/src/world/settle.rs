//! The end of every run: heal all faults, demand progress, and check the whole history.

use std::fmt::Write;
use std::time::Duration;

use hamava_kv::{Answer, KvApplication, Query, QueryResult};
use hamava_protocol::codec::{decode, encode};
use hamava_protocol::{Application, Outcome, Role};

use super::World;
use crate::application::{Journal, Numbered, Positioned};
use crate::check::{Violation, ensure};
use crate::{ClientId, Finished, HostId, Speed, Task};

/// How long any one thing may take. Timeouts grow while leaders fail, so it is many times the leader's timeout.
const STEP_TIMEOUT: Duration = Duration::from_secs(300);
const POLL: Duration = Duration::from_millis(20);

impl World {
    /// Runs until `done` holds, which is asked after every step. It is a violation if that takes minutes.
    pub fn run_until(&mut self, what: &str, done: impl FnMut(&Self) -> bool) -> Result<(), Violation> {
        ensure!(self.run_at_most(STEP_TIMEOUT, done)?, Progress, "gave up waiting until {what}\n{}", self.describe());
        Ok(())
    }

    /// Like `run_until`, for a condition that is costly to ask.
    pub(super) fn poll_until(&mut self, what: &str, done: impl Fn(&Self) -> bool) -> Result<(), Violation> {
        let mut due = self.now();
        self.run_until(what, |world| {
            let ask = world.now() >= due;
            due = if ask { world.now() + POLL } else { due };
            ask && done(world)
        })
    }

    /// Has `client` do `task`, and returns what it came to.
    pub fn perform(&mut self, client: ClientId, task: Task) -> Result<Finished, Violation> {
        self.assign(client, [task]);
        self.run_until("a client is done", |world| world.is_idle(client))?;
        Ok(self.finished(client).last().cloned().expect("the task is not a pause"))
    }

    /// Runs until the authority has made all the changes that it began.
    pub fn complete_changes(&mut self) -> Result<(), Violation> {
        self.run_until("the authority is done", Self::changes_are_made)
    }

    /// Mends the network and the machines, and starts every replica that is down. Byzantine ones stay Byzantine.
    pub fn heal(&mut self) -> Result<(), Violation> {
        self.note(|| "all faults heal".into());
        self.net.heal();
        self.hosts().into_iter().try_for_each(|host| {
            self.host(host).disk.repair();
            self.set_sync_time(host, Duration::from_millis(2));
            self.set_speed(host, Speed::default());
            self.restart(host)
        })
    }

    /// Heals, and waits until all that was begun is done, every cluster has served a new write and a new read, every
    /// correct member has caught up and every correct leaver is released. Then checks what each member stores, and
    /// returns how many commands were executed.
    pub fn settle(&mut self) -> Result<u64, Violation> {
        self.require(None);
        self.heal()?;
        let done = |world: &Self| world.changes_are_made() && world.clients.iter().all(|client| client.is_idle());
        self.poll_until("clients and the authority are done", done)?;
        for cluster in self.registry.open.clone() {
            let name = self.registry.newest(cluster).name.clone();
            let client = self.client(&name);
            let deadline = self.now() + STEP_TIMEOUT;
            while !matches!(self.perform(client, Task::Write)?, Finished::Executed(_, Outcome::Applied(_))) {
                ensure!(self.now() < deadline, Progress, "no write to {name} takes effect\n{}", self.describe());
            }
            self.assign(client, [Task::Read]);
        }
        let (members, round, floor) = (self.correct_members(), self.registry.executed, self.history.floor());
        self.poll_until("all correct members have caught up", |world| {
            let serves = |host: &HostId| world.status(*host).role == Role::Member;
            let level = |host: &HostId| world.host(*host).executed >= Some(round);
            done(world) && members.iter().all(level) && members.iter().all(serves)
        })?;
        self.poll_until("all correct leavers are released", |world| {
            !world.hosts().into_iter().any(|host| world.lingers(host))
        })?;
        for host in members {
            let status = self.status(host);
            self.events.resumed(&self.host(host).name, status.executed.unwrap_or_default(), status.digest)?;
            self.check_store(host, floor)?;
        }
        Ok(self.history.executed())
    }

    pub(super) fn correct_members(&self) -> Vec<HostId> {
        let keys = self.registry.open.iter().flat_map(|cluster| self.registry.newest(*cluster).keys());
        keys.map(|key| self.registry.hosts(key)[0]).filter(|host| self.host(*host).is_correct()).collect()
    }

    /// Whether a correct replica has left a cluster that goes on, and still holds its key.
    fn lingers(&self, host: HostId) -> bool {
        let host = self.host(host);
        let has_left = self.registry.newest(host.cluster).departure(host.key()).is_some();
        has_left && host.is_correct() && self.registry.open.contains(&host.cluster)
    }

    /// A member's keys and history are the model's, at a position that covers all that was acknowledged by `floor`.
    fn check_store(&self, host: HostId, floor: u64) -> Result<(), Violation> {
        let host = self.host(host);
        let state = host.node.as_ref().and_then(|node| node.application_state()).expect("it has caught up");
        for query in self.history.queries_for_all() {
            let answers = Numbered::new(Journal::default()).query(&*state, &[encode(&query).into()]);
            let answer: Positioned = decode(&answers.expect("memory does not fail")[0]).expect("the wrapper made it");
            ensure!(answer.position >= floor, Durability, "{} lacks position {floor}", host.name);
            self.history.check_answer(&query, &answer).map(drop)?;
        }
        Ok(())
    }

    /// Whether the state of a running replica has `key`.
    pub fn has_key(&self, host: HostId, key: &'static str) -> bool {
        let Some(state) = self.host(host).node.as_ref().and_then(|node| node.application_state()) else { return false };
        let answers = KvApplication::default().query(&*state, &[encode(&Query::Get(key.into())).into()]);
        matches!(decode::<QueryResult>(&answers.expect("memory does not fail")[0]), Ok(Ok(Answer::Get(Some(_)))))
    }

    /// Where every replica, client and change stands.
    pub fn describe(&self) -> String {
        let mut text = String::new();
        for host in self.hosts().into_iter().map(|host| self.host(host)) {
            let liar = if host.is_correct() { "" } else { " (Byzantine)" };
            let summary = host.status(self.now()).map_or("down".into(), |status| {
                let (role, epoch, view) = (status.role, status.membership.epoch, status.view);
                let names = status.waiting_for.iter().map(|cluster| &self.registry.newest(*cluster).name);
                let (leader, missing) = (self.registry.name(status.leader), names.collect::<Vec<&String>>());
                let (executed, transfer, queued) = (status.executed, status.transfer, status.queued_bytes);
                let era = status.era.as_ref().map_or(String::new(), |era| format!(", {era:?}"));
                format!(
                    "{role:?}, epoch {epoch}, view {view} led by {leader}, executed {executed:?}, \
                     waits for {missing:?}, transfer {transfer:?}, queues {queued} bytes{era}"
                )
            });
            let _ = writeln!(text, "  {}{liar}: {summary}", host.name);
        }
        for client in self.clients.iter().filter(|client| !client.is_idle()) {
            let _ = writeln!(text, "  {}", client.describe(&self.registry));
        }
        for job in &self.jobs {
            let _ = writeln!(text, "  the authority waits for {job:?}");
        }
        text
    }
}
