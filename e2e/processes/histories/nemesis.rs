//! The network of a history, and the faults that it suffers. Each fault checks that it has had its effect.

use hamava_client::Client;
use hamava_net::status::{Refusal, Role};

use super::clients::Clients;
use super::relays::Relays;
use crate::harness::{Machines, signal, status_at, wait_until};

const CLUSTERS: [&str; 3] = ["us", "eu", "asia"];
const CLIENTS_PER_CLUSTER: usize = 2;

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    /// SIGKILL of every cluster's leader.
    KillLeaders,
    /// A leader hears its clients and no replica, so it keeps an old state that it could serve.
    IsolateLeader,
    /// A replica joins.
    Grow,
    /// SIGSTOP of a leader, which wakes up believing that it leads.
    StopLeader,
    /// A region hears no other, and is still heard.
    DeafenRegion,
    /// A leader leaves.
    Shrink,
    /// A cluster falls into two halves without a quorum.
    SplitCluster,
    /// SIGKILL of a whole cluster, which the others go on without.
    KillCluster,
    /// A cluster is added, and removed again.
    VisitingCluster,
    /// SIGKILL of every replica.
    KillEverything,
    /// SIGSTOP of a whole region, which wakes up believing that it is active.
    FreezeRegion,
    /// A region hears its clients and no other region, so it keeps an old state that it could serve.
    IsolateRegion,
    /// Two regions hear each other only through the third.
    CutLink,
    /// No region hears another.
    IsolateAll,
}

impl Fault {
    pub const ALL: [Self; 14] = [
        Self::KillLeaders,
        Self::IsolateLeader,
        Self::Grow,
        Self::StopLeader,
        Self::DeafenRegion,
        Self::Shrink,
        Self::SplitCluster,
        Self::KillCluster,
        Self::VisitingCluster,
        Self::KillEverything,
        Self::FreezeRegion,
        Self::IsolateRegion,
        Self::CutLink,
        Self::IsolateAll,
    ];
}

pub struct Nemesis {
    machines: Machines,
    relays: Relays,
    /// How many replicas have been started, which keeps their names apart.
    started: usize,
    /// How many faults there have been. The clusters take turns at suffering them.
    faults: usize,
}

impl Nemesis {
    pub fn new() -> Self {
        let machines = Machines::new();
        let mut nemesis = Self { relays: Relays::new(machines.directory()), machines, started: 0, faults: 0 };
        let plans = [("us", "hotstuff"), ("eu", "bftsmart"), ("asia", "hotstuff")];
        let plans = plans.map(|(cluster, engine)| nemesis.start_cluster(cluster, engine));
        nemesis.machines.found(&plans);
        nemesis
    }

    /// Clients in every region, in the order of `CLUSTERS`.
    pub fn clients(&self) -> impl Iterator<Item = Client> {
        CLUSTERS.iter().flat_map(|cluster| [(); CLIENTS_PER_CLUSTER].map(|()| self.machines.client(cluster)))
    }

    pub fn assert_agreement(&self) {
        self.machines.assert_agreement();
    }

    /// Inflicts a fault, and repairs it.
    pub fn inflict(&mut self, fault: Fault, clients: &Clients) {
        // `Shrink` comes three faults after `Grow`, and so in the same cluster.
        let cluster = CLUSTERS[self.faults % CLUSTERS.len()];
        self.faults += 1;
        let (all, ours, leader) = (self.machines.running(), self.replicas(cluster), self.leader(cluster));
        let others: Vec<String> = all.iter().filter(|name| !ours.contains(name)).cloned().collect();
        let next = self.replicas(CLUSTERS[self.faults % CLUSTERS.len()]);
        match fault {
            Fault::KillLeaders => {
                let leaders = CLUSTERS.map(|cluster| self.leader(cluster));
                leaders.iter().for_each(|name| self.machines.kill(name));
                clients.advance();
                self.restart(&leaders);
            }
            Fault::IsolateLeader => {
                let alone = std::slice::from_ref(&leader);
                self.separate(alone, &all);
                clients.advance();
                let round = |name: &String| self.machines.status(name).executed_round;
                wait_until("the isolated leader is left behind", || {
                    all.iter().all(|other| *other == leader || round(other) > round(&leader).map(|round| round + 8))
                });
            }
            Fault::StopLeader => {
                signal("STOP", &[self.machines.pid(&leader)]);
                clients.advance();
                signal("CONT", &[self.machines.pid(&leader)]);
            }
            Fault::DeafenRegion => {
                self.relays.cut(&others, &ours);
                self.go_on_without(cluster, clients);
            }
            Fault::SplitCluster => {
                let (left, right) = ours.split_at(ours.len() / 2);
                self.separate(left, right);
                self.go_on_without(cluster, clients);
            }
            Fault::KillCluster => {
                signal("KILL", &self.pids(&ours));
                ours.iter().for_each(|name| self.machines.kill(name));
                self.go_on_without(cluster, clients);
                self.restart(&ours);
            }
            Fault::FreezeRegion => {
                signal("STOP", &self.pids(&ours));
                self.go_on_without(cluster, clients);
                signal("CONT", &self.pids(&ours));
            }
            Fault::IsolateRegion => {
                self.separate(&ours, &others);
                self.go_on_without(cluster, clients);
            }
            Fault::CutLink => {
                self.separate(&ours, &next);
                clients.advance();
            }
            Fault::IsolateAll => {
                self.separate(&ours, &others);
                self.separate(&next, &others.into_iter().filter(|name| !next.contains(name)).collect::<Vec<_>>());
                wait_until("every replica refuses", || {
                    all.iter().all(|name| self.machines.status(name).refusal == Some(Refusal::NoMajority))
                });
            }
            Fault::KillEverything => self.restart(&all),
            Fault::Grow => {
                let url = self.start(cluster);
                self.machines.run_at(cluster, &["member", "add", cluster, &url]).ok();
            }
            Fault::Shrink => {
                self.machines.run_at(cluster, &["member", "remove", cluster, &leader]).ok();
                wait_until("the leaver is released", || self.machines.status(&leader).role == Role::Left);
                self.machines.kill(&leader);
            }
            Fault::VisitingCluster => {
                let plan = self.start_cluster("mars", "bftsmart");
                self.machines.run_at(cluster, &["cluster", "add", &plan]).ok();
                clients.advance();
                self.machines.run_at(cluster, &["cluster", "remove", "mars"]).ok();
                self.replicas("mars").iter().for_each(|name| self.machines.kill(name));
            }
        }
        self.relays.heal();
        wait_until("every cluster is active", || {
            let mut statuses = self.machines.running().into_iter().map(|name| self.machines.status(&name));
            statuses.all(|status| status.suspended.is_empty() && status.refusal.is_none())
        });
    }

    /// Waits until `lost` is suspended, and the clients of the other regions make progress.
    fn go_on_without(&self, lost: &str, clients: &Clients) {
        let others = || self.machines.running().into_iter().filter(|name| !name.starts_with(lost));
        wait_until("the cluster is suspended", || others().all(|name| self.machines.status(&name).suspended == [lost]));
        clients.advance_if(|client| CLUSTERS[client / CLIENTS_PER_CLUSTER] != lost);
    }

    fn separate(&self, left: &[String], right: &[String]) {
        self.relays.cut(left, right);
        self.relays.cut(right, left);
    }

    fn pids(&self, names: &[String]) -> Vec<u32> {
        names.iter().map(|name| self.machines.pid(name)).collect()
    }

    fn start_cluster(&mut self, cluster: &str, engine: &str) -> String {
        format!("{cluster}:{engine}={}", [(); 4].map(|()| self.start(cluster)).join(","))
    }

    fn start(&mut self, cluster: &str) -> String {
        let name = format!("{cluster}-{}", self.started);
        self.started += 1;
        let relay = self.relays.relay(&name, self.machines.reserve(&name));
        self.machines.start(&name, &["--advertise", &relay])
    }

    /// Kills those that run, all at once, and starts each again.
    fn restart(&mut self, names: &[String]) {
        let running = self.machines.running().into_iter().filter(|name| names.contains(name));
        let pids: Vec<u32> = running.map(|name| self.machines.pid(&name)).collect();
        if !pids.is_empty() {
            signal("KILL", &pids);
        }
        names.iter().for_each(|name| self.machines.restart(name));
    }

    fn replicas(&self, cluster: &str) -> Vec<String> {
        self.machines.running().into_iter().filter(|name| name.starts_with(cluster)).collect()
    }

    fn leader(&self, cluster: &str) -> String {
        let statuses = self.replicas(cluster).into_iter().filter_map(|name| status_at(&self.machines.url(&name)).ok());
        statuses.max_by_key(|status| (status.epoch, status.view)).and_then(|status| status.leader).unwrap()
    }
}
