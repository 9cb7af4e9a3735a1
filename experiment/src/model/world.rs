//! The event queue of a run, and the links between its machines.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use hamava_protocol::limits::MAX_BATCH_BYTES;
use hamava_protocol::wire::{Reply, Request};
use hamava_protocol::{Caller, Config, ConnectionId, Enrollment, Event, Output, PublicKey, Round, SecretKey};

use super::authority::Authority;
use super::client::Client;
use super::costs::{self, Cores};
use super::machine::{Input, Machine};
use super::{Completion, Length, Outcome, Scenario};
use crate::variant::Region;

/// How often clients and the authority look for something to repeat.
const TICK: Duration = Duration::from_millis(100);
/// A run that lasts longer has stalled.
const MAX_TIME: Duration = Duration::from_secs(300);

enum Step {
    Tick,
    Pace(usize, Duration),
    Turn(PublicKey),
    Emit(PublicKey, Output),
    Arrive(PublicKey, usize, Input),
    Reply(usize, PublicKey, Reply),
}

pub struct World {
    scenario: Scenario,
    authority: Authority,
    cores: Cores,
    machines: HashMap<PublicKey, Machine>,
    clients: Vec<Client>,
    events: BTreeMap<(Duration, u64), Box<Step>>,
    planned: u64,
    now: Duration,
    executed: Round,
    outcome: Outcome,
}

impl World {
    pub fn new(scenario: Scenario) -> Result<Self> {
        let count = scenario.clusters.len();
        let share = |cluster: usize| (scenario.bundles + count - 1 - cluster) / count;
        let mut world = Self {
            authority: Authority::new(&scenario)?,
            cores: Cores::new(scenario.shared),
            machines: HashMap::new(),
            clients: (0..count)
                .map(|cluster| Client::new(cluster, share(cluster), scenario.bundle_operations))
                .collect(),
            events: BTreeMap::new(),
            planned: 0,
            now: Duration::ZERO,
            executed: Round(0),
            outcome: Outcome { bundle_operations: scenario.bundle_operations, ..Outcome::default() },
            scenario: scenario.clone(),
        };
        for (cluster, regions) in scenario.clusters.iter().enumerate() {
            for (index, region) in regions.iter().enumerate() {
                world.start((cluster, *region), world.authority.founder(cluster, index))?;
            }
        }
        world.plan(Duration::ZERO, Step::Tick);
        for (cluster, interval) in scenario.paced {
            world.plan(Duration::ZERO, Step::Pace(cluster, interval));
        }
        Ok(world)
    }

    pub fn run(mut self) -> Result<Outcome> {
        let mut warm = None;
        while let Some(((at, _), step)) = self.events.pop_first() {
            self.now = at;
            ensure!(at < MAX_TIME, "the simulated network stalled after round {}", self.executed);
            let part = match self.scenario.length {
                Length::Rounds(rounds) => self.executed.0 as f64 / rounds as f64,
                Length::Time(time) => at.div_duration_f64(time),
            };
            warm = warm.or((part >= 1.0 / 3.0).then_some(at));
            if part >= 1.0 {
                break;
            }
            self.take(*step)?;
        }
        Ok(Outcome { span: (warm.unwrap_or_default(), self.now), ..self.outcome })
    }

    fn plan(&mut self, at: Duration, step: Step) {
        self.planned += 1;
        self.events.insert((at, self.planned), Box::new(step));
    }

    fn start(&mut self, place: (usize, Region), (key, enrollment): (SecretKey, Enrollment)) -> Result<()> {
        let config = Config {
            // The node sees no values, so its limit in bytes is given to it in writes.
            batch_operations: self.scenario.variant.settings.batch_operations().unwrap_or(MAX_BATCH_BYTES / 1024),
            fast_path: self.scenario.variant.fast_path,
            reconfigures_beside: self.scenario.reconfigures_beside,
            ..Config::default()
        };
        let public = key.public();
        self.machines.insert(public, Machine::new(place, key, enrollment, config, self.now)?);
        self.plan_turn(public);
        Ok(())
    }

    fn plan_turn(&mut self, key: PublicKey) {
        if let Some(machine) = self.machines.get_mut(&key) {
            let at = machine.next_turn().max(self.now);
            if machine.turn.is_none_or(|planned| at < planned) {
                machine.turn = Some(at);
                self.plan(at, Step::Turn(key));
            }
        }
    }

    fn take(&mut self, step: Step) -> Result<()> {
        let now = self.now;
        match step {
            Step::Tick => {
                (0..self.clients.len()).try_for_each(|cluster| self.poll_clients(cluster))?;
                self.plan(now + TICK, Step::Tick);
            }
            Step::Pace(cluster, interval) => {
                self.clients[cluster].due += 1;
                self.call(cluster);
                self.plan(now + interval, Step::Pace(cluster, interval));
            }
            Step::Turn(key) => {
                if let Some(machine) = self.machines.get_mut(&key).filter(|machine| machine.turn == Some(now)) {
                    machine.turn = None;
                    for (at, output) in machine.take_turn(&mut self.cores, now)? {
                        self.plan(at, Step::Emit(key, output));
                    }
                    self.plan_turn(key);
                }
            }
            Step::Emit(from, output) => self.emit(from, output)?,
            Step::Arrive(to, bytes, input) => {
                if let Some(machine) = self.machines.get_mut(&to) {
                    machine.receive(&mut self.cores, now, bytes, input);
                    self.plan_turn(to);
                }
            }
            Step::Reply(cluster, from, reply) => {
                let client = &mut self.clients[cluster];
                self.cores.run(now, &mut client.thread, now, costs::on_link(0));
                if let Some(latency) = client.on_reply(&self.authority, now, from, reply) {
                    self.outcome.completions.push(Completion { cluster, at: now, latency });
                    self.call(cluster);
                }
            }
        }
        Ok(())
    }

    fn delay(&self, from: Region, to: Region) -> Duration {
        from.round_trip(to) / 2 + if self.scenario.shared.is_some() { Duration::ZERO } else { costs::NEARBY }
    }

    fn emit(&mut self, from: PublicKey, output: Output) -> Result<()> {
        let Some((cluster, region)) = self.machines.get(&from).map(|machine| (machine.cluster, machine.region)) else {
            return Ok(());
        };
        match output {
            Output::Send(keys, message) => {
                let bytes = costs::size(&message, self.scenario.bundle_operations);
                let withholds = self.scenario.withholds_from.is_some_and(|since| self.now >= since)
                    && self.authority.clusters[0].members[0].key == from;
                for to in keys {
                    let receiver = self.machines.get(&to).filter(|to| !withholds || to.cluster == cluster);
                    if let Some(delay) = receiver.map(|receiver| self.delay(region, receiver.region)) {
                        self.send(from, bytes, delay, Step::Arrive(to, bytes, Input::Message(from, message.clone())));
                    }
                }
            }
            Output::Reply(_, reply) => {
                let delay = self.delay(region, self.scenario.clusters[cluster][0]);
                self.send(from, borsh::object_length(&reply)?, delay, Step::Reply(cluster, from, reply));
            }
            Output::Reject(_, why) => bail!("a simulated replica rejected a correct one: {why}"),
            Output::Event(Event::Executed { round, .. }) => self.executed = self.executed.max(round),
            Output::Event(Event::Reconfigured { membership, .. }) => {
                let changed = membership.cluster.0 as usize;
                if self.authority.learn(membership) {
                    self.outcome.reconfigurations += 1;
                    self.poll_clients(changed)?;
                }
            }
            Output::Event(Event::Released) => drop(self.machines.remove(&from)),
            Output::Event(_) => {}
        }
        Ok(())
    }

    fn send(&mut self, from: PublicKey, bytes: usize, delay: Duration, arrival: Step) {
        if let Some(machine) = self.machines.get_mut(&from) {
            let left = machine.send(&mut self.cores, self.now, bytes, self.scenario.shared.is_none());
            self.plan(left + delay, arrival);
        }
    }

    /// Lets a cluster's callers and the authority do what is due.
    fn poll_clients(&mut self, cluster: usize) -> Result<()> {
        self.call(cluster);
        if self.scenario.churn && self.authority.joiners[cluster].is_none() {
            let joiner = self.authority.admit(cluster);
            self.start((cluster, self.scenario.clusters[cluster][0]), joiner)?;
        }
        if let Some(leave) = self.authority.leave_request(cluster) {
            for to in self.authority.clusters[cluster].clone().keys() {
                self.request(cluster, to, Request::Change(leave.clone()));
            }
        }
        Ok(())
    }

    fn call(&mut self, cluster: usize) {
        for (to, request) in self.clients[cluster].requests(&self.authority, self.now) {
            self.request(cluster, to, request);
        }
    }

    fn request(&mut self, cluster: usize, to: PublicKey, request: Request) {
        let Some(region) = self.machines.get(&to).map(|machine| machine.region) else { return };
        let operations = if matches!(request, Request::Submit(_)) { self.scenario.bundle_operations } else { 0 };
        let (bytes, now) = (operations * 1024, self.now);
        let job = costs::on_link(bytes) + costs::CALL * operations as u32;
        let left = self.cores.run(now, &mut self.clients[cluster].thread, now, job);
        let caller = Caller { link: ConnectionId(0), key: self.authority.network.authority };
        let arrival = left + self.delay(self.scenario.clusters[cluster][0], region);
        self.plan(arrival, Step::Arrive(to, bytes, Input::Request(caller, request)));
    }
}
