//! The storm: load, faults and changes of membership, all drawn from the seed.
//!
//! Each seed first draws which kinds of trouble it has at all. Runs that concentrate on a few kinds reach states that
//! an even mix of everything never would.

use std::time::Duration;

use hamava_kv::Command;
use hamava_protocol::{Phase, Version, Vote};

use crate::check::Violation;
use crate::event_queue::EventQueue;
use crate::workload::{self, LEASES};
use crate::world::AUTHORITY;
use crate::{Attack, ClientId, ClusterPlan, HostId, Kind, LinkConditions, RuleId, SimRng, Speed, Task, World, vote_in};

#[derive(Clone, Copy, Debug)]
enum FaultKind {
    Crash,
    CrashLeader,
    CrashCluster,
    DiskFailure,
    SlowDisk,
    SlowMachine,
    Isolate,
    Partition,
    CutRegion,
    Blackout,
    LossyLinks,
    Lag,
    HangUp,
    Resize,
    Join,
    Leave,
    Replace,
    AddCluster,
    RemoveCluster,
    LoseRegion,
    FreezeRegion,
    SlowRegion,
    FlapRegion,
    CutLink,
    Survive,
}

const FAULTS: [FaultKind; 19] = {
    use FaultKind::*;
    [
        Crash,
        CrashLeader,
        CrashCluster,
        DiskFailure,
        SlowDisk,
        SlowMachine,
        Isolate,
        Partition,
        CutRegion,
        Blackout,
        LossyLinks,
        Lag,
        HangUp,
        Resize,
        Join,
        Leave,
        Replace,
        AddCluster,
        RemoveCluster,
    ]
};

/// What a storm over a network with eras draws half of its faults from.
const REGIONAL: [FaultKind; 9] = {
    use FaultKind::*;
    [LoseRegion, LoseRegion, FreezeRegion, SlowRegion, FlapRegion, CutRegion, CutRegion, CutLink, Survive]
};

const MAX_HOSTS: usize = 40;

/// Steps whose loss leaves a cluster split over whether something was decided.
const BLACKOUTS: [&[Kind]; 15] = [
    &[Kind::Proposal],
    &[Kind::Vote(Phase::Fast)],
    &[Kind::NewView, Kind::Report],
    &[Kind::Vote(Phase::Prepare), Kind::Vote(Phase::Echo)],
    &[Kind::Vote(Phase::PreCommit), Kind::Quorum(Phase::Prepare)],
    &[Kind::Vote(Phase::Commit)],
    &[Kind::Vote(Phase::Commit), Kind::Fetch],
    &[Kind::Quorum(Phase::PreCommit), Kind::Aggregate],
    &[Kind::Quorum(Phase::Commit), Kind::Fetch],
    &[Kind::Vote(Phase::Ready)],
    &[Kind::Vote(Phase::Ready), Kind::Fetch],
    &[Kind::Inter, Kind::Fetch],
    &[Kind::Lineage, Kind::Fetch, Kind::Snapshot],
    &[Kind::Local, Kind::Complaint, Kind::Snapshot],
    &[Kind::Beacon, Kind::Forward, Kind::Change],
];

#[derive(Debug)]
enum Act {
    Begin(FaultKind),
    Stop(HostId),
    Restart(HostId),
    Lift(RuleId),
    Calm,
    Upgrade,
    Freeze(String, Duration),
    Isolate(String, Duration),
}

struct Nemesis<'a> {
    world: &'a mut World,
    rng: SimRng,
    acts: EventQueue<Act>,
    clients: Vec<ClientId>,
    added: usize,
    is_regional: bool,
}

/// Runs a storm over `world`, and returns with its faults still in force.
pub(crate) fn storm(world: &mut World, rng: SimRng) -> Result<(), Violation> {
    run(world, rng, false)
}

/// The same, with faults of whole clusters. They last for longer, since suspending a cluster takes seconds.
pub(crate) fn regional_storm(world: &mut World, rng: SimRng) -> Result<(), Violation> {
    run(world, rng, true)
}

fn run(world: &mut World, mut rng: SimRng, is_regional: bool) -> Result<(), Violation> {
    let origin = world.now();
    // A few storms last for long enough to take a cluster through many views and epochs.
    let scale = if rng.chance(5) { 4 } else { 1 };
    let length = rng.millis(if is_regional { 3000..=10_000 } else { 1500..=7000 }) * scale;
    let mut faults: Vec<FaultKind> = FAULTS.into_iter().filter(|_| rng.chance(35)).collect();
    faults.extend([FaultKind::Blackout, rng.pick(&[FaultKind::Join, FaultKind::Leave, FaultKind::DiskFailure])]);
    if is_regional {
        let regional = [(); 3].map(|()| rng.pick(&REGIONAL));
        faults.extend(regional.into_iter().cycle().take(faults.len().max(3)));
    }
    let mut acts = EventQueue::new();
    let mut at = Duration::ZERO;
    for _ in 0..rng.within(2..=10) * u64::from(scale) {
        // A fault often follows the last one closely, so as to land within the round or the change that it began.
        at = if rng.chance(35) { at + rng.millis(0..=300) } else { rng.millis(0..=length.as_millis() as u64) };
        acts.add(at, Act::Begin(rng.pick(&faults)));
    }
    if world.plan.version < Version::LATEST && rng.chance(50) {
        acts.add(rng.millis(0..=length.as_millis() as u64 / 2), Act::Upgrade);
    }
    let mut nemesis = Nemesis { world, rng, acts, clients: Vec::new(), added: 0, is_regional };
    nemesis.load(length);
    while let Some(act) = nemesis.acts.next(length) {
        nemesis.world.run_for(origin + nemesis.acts.now() - nemesis.world.now())?;
        nemesis.world.note(|| format!("nemesis: {act:?}"));
        nemesis.act(act)?;
    }
    nemesis.world.run_for(origin + length - nemesis.world.now())?;
    for host in nemesis.world.hosts() {
        nemesis.maybe_lose_power(host);
    }
    // What has not begun by now would only run in fair weather.
    for client in nemesis.clients {
        nemesis.world.cancel(client);
    }
    Ok(())
}

impl Nemesis<'_> {
    fn load(&mut self, length: Duration) {
        if self.rng.chance(10) {
            let limit = Command::Configure { quota_bytes: None, history_bytes: Some(100) };
            self.world.assign(AUTHORITY, [Task::Command(limit)]);
        }
        for _ in 0..self.rng.within(2..=4) {
            let cluster = self.cluster();
            let own_key = self.rng.chance(15);
            let client = if own_key { self.world.admitted_client(&cluster) } else { self.world.client(&cluster) };
            self.world.clients[client.0].roams = true;
            let (count, writes) = (self.rng.within(3..=10), self.rng.pick(&[15, 60, 90]));
            if self.rng.chance(10) {
                self.world.assign(client, workload::lease(self.rng.pick(&LEASES), self.rng.pick(&[2, 3])));
            }
            for _ in 0..count {
                let pause = Task::Pause(self.rng.millis(0..=2 * length.as_millis() as u64 / count));
                let task = workload::task(&mut self.rng, writes);
                let hurried = self.rng.chance(30);
                self.world.assign(client, (!hurried).then_some(pause).into_iter().chain([task]));
            }
            self.clients.push(client);
        }
        // A stale read shows only if a client stays with a cluster that the others have left behind.
        for cluster in self.world.registry.open.clone().into_iter().filter(|_| self.is_regional) {
            let name = self.world.registry.newest(cluster).name.clone();
            let read = if self.rng.chance(20) { Task::StrictRead } else { Task::Read };
            for (task, pause) in [(read, length / 60), (Task::Write, length / 12)] {
                let client = self.world.client(&name);
                self.world.clients[client.0].leaves_removed = true;
                self.world.assign(client, (0..60).flat_map(|_| [task.clone(), Task::Pause(pause)]));
                self.clients.push(client);
            }
        }
        // Steady writes carry the log past whoever is cut off, and keep rounds going under a censor.
        if self.rng.chance(12) {
            let cluster = self.cluster();
            let client = self.world.client(&cluster);
            self.world.clients[client.0].roams = true;
            self.world.assign(client, (0..60).flat_map(|_| [Task::Write, Task::Pause(length / 80)]));
            self.clients.push(client);
        }
    }

    fn cluster(&mut self) -> String {
        self.world.registry.newest(self.rng.pick(&self.world.registry.open)).name.clone()
    }

    fn host(&mut self) -> HostId {
        self.rng.pick(&self.world.hosts())
    }

    /// The leader of a cluster, as one of its members sees it.
    fn leader(&mut self) -> HostId {
        let host = self.host();
        let status = self.world.host(host).status(self.world.now());
        status.and_then(|status| self.world.registry.hosts(status.leader).first().copied()).unwrap_or(host)
    }

    /// A random set of hosts.
    fn some(&mut self, percent: u64) -> u128 {
        (0..self.world.hosts.len()).filter(|_| self.rng.chance(percent)).map(|host| HostId(host).bit()).sum()
    }

    fn later(&mut self, act: Act) {
        let longest = self.rng.pick(&[50, 1500, 2500, 6000]) * (1 + u64::from(self.is_regional));
        self.acts.add(self.acts.now() + self.rng.millis(longest / 3..=longest), act);
    }

    fn cut(&mut self, from: u128, to: u128, both_ways: bool) {
        let crosses = move |one: HostId, other: HostId| from & one.bit() != 0 && to & other.bit() != 0;
        let rule = self
            .world
            .drop_if(move |packet| crosses(packet.from, packet.to) || both_ways && crosses(packet.to, packet.from));
        self.later(Act::Lift(rule));
    }

    /// Loses the votes of one phase in each of the first views, for all but a few. Each leader in turn then leaves
    /// something half decided, and the next one must find it.
    fn lose_votes_in_first_views(&mut self) {
        let losses = [(); 3].map(|()| {
            let phase = self.rng.pick(&[Phase::Prepare, Phase::Commit, Phase::Commit, Phase::Echo, Phase::Ready]);
            let share = self.rng.pick(&[60, 80, 100]);
            (phase, self.some(share))
        });
        self.world.note(|| format!("nemesis: the first views lose {losses:?}"));
        self.world.drop_if(move |packet| {
            let Some(Vote { ballot, .. }) = vote_in(packet.message) else { return false };
            let loss = losses.get(ballot.slot.view.0 as usize);
            loss.is_some_and(|(phase, deaf)| *phase == ballot.phase && deaf & packet.to.bit() != 0)
        });
    }

    fn crash(&mut self, host: HostId) {
        self.world.kill(host);
        self.later(Act::Restart(host));
    }

    fn maybe_lose_power(&mut self, host: HostId) {
        if !self.world.host(host).is_up() && self.rng.chance(80) {
            self.world.crash(host);
        }
    }

    fn act(&mut self, act: Act) -> Result<(), Violation> {
        match act {
            Act::Begin(fault) => self.begin(fault),
            Act::Stop(host) => self.crash(host),
            Act::Restart(host) => {
                self.maybe_lose_power(host);
                self.world.host(host).disk.repair();
                if self.rng.chance(20) {
                    self.fail_disk(host);
                }
                self.world.restart(host)?;
            }
            Act::Lift(rule) => self.world.lift(rule),
            Act::Freeze(cluster, span) => self.world.freeze_region(&cluster, span),
            Act::Isolate(cluster, span) => {
                let rule = self.world.isolate_region(&cluster);
                self.acts.add(self.acts.now() + span, Act::Lift(rule));
            }
            Act::Upgrade => self.world.upgrade(Version::LATEST),
            Act::Calm => self.world.set_conditions(LinkConditions::default()),
        }
        Ok(())
    }

    fn fail_disk(&mut self, host: HostId) {
        self.world.host(host).disk.fail_after(self.rng.within(0..=24), self.rng.chance(50));
        self.later(Act::Restart(host));
    }

    fn begin(&mut self, fault: FaultKind) {
        let (host, leader, cluster) = (self.host(), self.leader(), self.cluster());
        let neighbours = self.world.hosts_in(self.world.host(host).cluster);
        let (both_ways, inward) = (self.rng.chance(50), self.rng.chance(50));
        let victim = self.rng.pick(&[host, leader]);
        match fault {
            FaultKind::Crash => self.crash(host),
            FaultKind::CrashLeader if inward && self.world.resign(leader) => {
                self.acts.add(self.acts.now() + self.rng.millis(0..=30), Act::Stop(leader));
            }
            FaultKind::CrashLeader => self.crash(leader),
            FaultKind::CrashCluster => neighbours.into_iter().for_each(|host| self.crash(host)),
            FaultKind::DiskFailure if self.rng.chance(30) => {
                neighbours.into_iter().for_each(|host| self.fail_disk(host))
            }
            FaultKind::DiskFailure => self.fail_disk(victim),
            FaultKind::SlowDisk => self.world.set_sync_time(victim, self.rng.millis(20..=600)),
            FaultKind::SlowMachine => {
                let speed = match self.rng.below(3) {
                    0 => Speed { signature: self.rng.millis(2..=30), ..Speed::default() },
                    1 => Speed { disk: self.rng.within(2_000..=50_000), ..Speed::default() },
                    _ => Speed { link: self.rng.within(2_000..=50_000), ..Speed::default() },
                };
                self.world.set_speed(victim, speed);
            }
            FaultKind::Isolate | FaultKind::Partition | FaultKind::CutRegion => {
                let side = match fault {
                    FaultKind::Isolate => victim.bit(),
                    FaultKind::Partition => self.some(50),
                    _ => neighbours.into_iter().map(HostId::bit).sum(),
                };
                let side = if inward { !side } else { side };
                self.cut(side, !side, both_ways);
            }
            FaultKind::Blackout if self.rng.chance(30) => self.lose_votes_in_first_views(),
            FaultKind::Blackout => {
                let (kinds, share) = (self.rng.pick(&BLACKOUTS), self.rng.pick(&[50, 75, 100]));
                let deaf = self.some(share);
                let rule =
                    self.world.drop_if(move |packet| deaf & packet.to.bit() != 0 && kinds.contains(&packet.kind));
                self.world.note(|| format!("nemesis: no {kinds:?} reaches hosts {deaf:#b}"));
                self.later(Act::Lift(rule));
            }
            FaultKind::LossyLinks => {
                let [loss, duplicates, stragglers] = [(); 3].map(|()| self.rng.pick(&[0, 3, 10, 30]));
                self.world.set_conditions(LinkConditions { loss, duplicates, stragglers, lag: 0 });
                if self.rng.chance(50) {
                    self.later(Act::Calm);
                }
            }
            // Rounds then take about as long as the timeout, so decisions race with elections.
            FaultKind::Lag => self
                .world
                .set_conditions(LinkConditions { lag: self.rng.within(150..=700), ..LinkConditions::default() }),
            FaultKind::Resize => {
                for _ in 0..self.rng.within(2..=4) {
                    let leaver = self.rng.pick(&self.world.members(&cluster));
                    if !(inward && self.world.leave(leaver)) && self.world.hosts.len() < MAX_HOSTS {
                        self.world.join(&cluster, &[]);
                    }
                }
            }
            FaultKind::HangUp => self.world.hang_up(self.rng.pick(&self.clients)),
            FaultKind::Join if self.world.hosts.len() < MAX_HOSTS => {
                let attack = self.rng.chance(25).then(|| self.rng.pick(&Attack::ALL));
                if self.world.join(&cluster, attack.as_slice()).is_none() {
                    self.world.join(&cluster, &[]);
                }
            }
            FaultKind::Leave if !self.world.leave(victim) => self.begin(FaultKind::Join),
            FaultKind::Replace if self.world.hosts.len() < MAX_HOSTS => drop(self.world.replace(victim)),
            FaultKind::AddCluster
                if self.world.registry.open.len() < 3 + 2 * usize::from(self.is_regional)
                    && self.world.hosts.len() < MAX_HOSTS =>
            {
                let plan = ClusterPlan::random(&format!("new{}", self.added), 4, both_ways, &mut self.rng);
                self.added += usize::from(self.world.add_cluster(&plan, &cluster));
            }
            FaultKind::AddCluster | FaultKind::RemoveCluster => drop(self.world.remove_cluster(&cluster)),
            FaultKind::LoseRegion => {
                let back = self.acts.now() + self.rng.millis(1000..=8000);
                for host in self.world.region(&cluster) {
                    self.world.kill(host);
                    self.acts.add(back + self.rng.millis(0..=300), Act::Restart(host));
                }
            }
            FaultKind::FreezeRegion => self.world.freeze_region(&cluster, self.rng.millis(500..=6000)),
            FaultKind::SlowRegion | FaultKind::FlapRegion => {
                let (period, share) = (self.rng.millis(700..=3000), self.rng.pick(&[50, 70, 90]));
                let act = if matches!(fault, FaultKind::SlowRegion) { Act::Freeze } else { Act::Isolate };
                (0..10).for_each(|n| {
                    self.acts.add(self.acts.now() + period * n, act(cluster.clone(), period * share / 100))
                });
            }
            FaultKind::CutLink => {
                let other = self.cluster();
                let rule = self.world.cut_link(&cluster, &other);
                self.later(Act::Lift(rule));
            }
            FaultKind::Survive => self.world.survive(self.rng.pick(&[0, 1, 2])),
            FaultKind::Join | FaultKind::Leave | FaultKind::Replace => {}
        }
    }
}
