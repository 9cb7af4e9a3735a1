//! The storm: load, faults and changes of membership, all drawn from the seed.
//!
//! Each seed first draws which kinds of trouble it has at all. Runs that concentrate on a few kinds reach states that
//! an even mix of everything never would.

use std::time::Duration;

use hamava_kv::Command;
use hamava_protocol::{Phase, Version, Vote};

use crate::agenda::Agenda;
use crate::check::Violation;
use crate::workload::{self, LEASES};
use crate::world::AUTHORITY;
use crate::{Attack, ClientId, ClusterPlan, Dice, HostId, Kind, RuleId, Speed, Task, Weather, World, vote_in};

#[derive(Clone, Copy, Debug)]
enum Trouble {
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
    Weather,
    Lag,
    HangUp,
    Resize,
    Join,
    Leave,
    Replace,
    AddCluster,
    RemoveCluster,
}

const TROUBLES: [Trouble; 19] = {
    use Trouble::*;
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
        Weather,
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

const MAX_HOSTS: usize = 40;

/// Steps whose loss leaves a cluster split over whether something was decided.
const BLACKOUTS: [&[Kind]; 14] = [
    &[Kind::Proposal],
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
    Begin(Trouble),
    Restart(HostId),
    Lift(RuleId),
    Calm,
    Upgrade,
}

struct Nemesis<'a> {
    world: &'a mut World,
    dice: Dice,
    acts: Agenda<Act>,
    clients: Vec<ClientId>,
    added: usize,
}

/// Runs a storm over `world`, and returns with its faults still in force.
pub(crate) fn storm(world: &mut World, mut dice: Dice) -> Result<(), Violation> {
    // A few storms last for long enough to take a cluster through many views and epochs.
    let scale = if dice.chance(5) { 4 } else { 1 };
    let length = dice.millis(1500..=7000) * scale;
    let mut troubles: Vec<Trouble> = TROUBLES.into_iter().filter(|_| dice.chance(35)).collect();
    troubles.extend([Trouble::Blackout, dice.pick(&[Trouble::Join, Trouble::Leave, Trouble::DiskFailure])]);
    let mut acts = Agenda::new();
    let mut at = Duration::ZERO;
    for _ in 0..dice.within(2..=10) * u64::from(scale) {
        // A fault often follows the last one closely, so as to land within the round or the change that it began.
        at = if dice.chance(35) { at + dice.millis(0..=300) } else { dice.millis(0..=length.as_millis() as u64) };
        acts.add(at, Act::Begin(dice.pick(&troubles)));
    }
    if world.plan.version < Version::LATEST && dice.chance(50) {
        acts.add(dice.millis(0..=length.as_millis() as u64 / 2), Act::Upgrade);
    }
    let mut nemesis = Nemesis { world, dice, acts, clients: Vec::new(), added: 0 };
    nemesis.load(length);
    while let Some(act) = nemesis.acts.next(length) {
        nemesis.world.run_for(nemesis.acts.now() - nemesis.world.now())?;
        nemesis.world.note(|| format!("nemesis: {act:?}"));
        nemesis.act(act)?;
    }
    nemesis.world.run_for(length - nemesis.world.now())?;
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
        if self.dice.chance(10) {
            let limit = Command::Configure { quota_bytes: None, history_bytes: Some(100) };
            self.world.assign(AUTHORITY, [Task::Command(limit)]);
        }
        for _ in 0..self.dice.within(2..=4) {
            let cluster = self.cluster();
            let own_key = self.dice.chance(15);
            let client = if own_key { self.world.admitted_client(&cluster) } else { self.world.client(&cluster) };
            self.world.clients[client.0].roams = true;
            let (count, writes) = (self.dice.within(3..=10), self.dice.pick(&[15, 60, 90]));
            if self.dice.chance(10) {
                self.world.assign(client, workload::lease(self.dice.pick(&LEASES), self.dice.pick(&[2, 3])));
            }
            for _ in 0..count {
                let pause = Task::Pause(self.dice.millis(0..=2 * length.as_millis() as u64 / count));
                let task = workload::task(&mut self.dice, writes);
                let hurried = self.dice.chance(30);
                self.world.assign(client, (!hurried).then_some(pause).into_iter().chain([task]));
            }
            self.clients.push(client);
        }
        // Steady writes carry the log past whoever is cut off, and keep rounds going under a censor.
        if self.dice.chance(12) {
            let cluster = self.cluster();
            let client = self.world.client(&cluster);
            self.world.clients[client.0].roams = true;
            self.world.assign(client, (0..60).flat_map(|_| [Task::Write, Task::Pause(length / 80)]));
            self.clients.push(client);
        }
    }

    fn cluster(&mut self) -> String {
        self.world.roster.newest(self.dice.pick(&self.world.roster.open)).name.clone()
    }

    fn host(&mut self) -> HostId {
        self.dice.pick(&self.world.hosts())
    }

    /// The leader of a cluster, as one of its members sees it.
    fn leader(&mut self) -> HostId {
        let host = self.host();
        let status = self.world.host(host).status(self.world.now());
        status.and_then(|status| self.world.roster.hosts(status.leader).first().copied()).unwrap_or(host)
    }

    /// A random set of hosts.
    fn some(&mut self, percent: u64) -> u128 {
        (0..self.world.hosts.len()).filter(|_| self.dice.chance(percent)).map(|host| HostId(host).bit()).sum()
    }

    fn later(&mut self, act: Act) {
        let longest = self.dice.pick(&[50, 1500, 2500, 6000]);
        self.acts.add(self.acts.now() + self.dice.millis(longest / 3..=longest), act);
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
    fn ambush(&mut self) {
        let losses = [(); 3].map(|()| {
            let phase = self.dice.pick(&[Phase::Prepare, Phase::Commit, Phase::Commit, Phase::Echo, Phase::Ready]);
            let share = self.dice.pick(&[60, 80, 100]);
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
        if !self.world.host(host).is_up() && self.dice.chance(80) {
            self.world.crash(host);
        }
    }

    fn act(&mut self, act: Act) -> Result<(), Violation> {
        match act {
            Act::Begin(trouble) => self.begin(trouble),
            Act::Restart(host) => {
                self.maybe_lose_power(host);
                self.world.host(host).disk.repair();
                if self.dice.chance(20) {
                    self.fail_disk(host);
                }
                self.world.restart(host)?;
            }
            Act::Lift(rule) => self.world.lift(rule),
            Act::Upgrade => self.world.upgrade(Version::LATEST),
            Act::Calm => self.world.set_weather(Weather::default()),
        }
        Ok(())
    }

    fn fail_disk(&mut self, host: HostId) {
        self.world.host(host).disk.fail_after(self.dice.within(0..=24), self.dice.chance(50));
        self.later(Act::Restart(host));
    }

    fn begin(&mut self, trouble: Trouble) {
        let (host, leader, cluster) = (self.host(), self.leader(), self.cluster());
        let neighbours = self.world.hosts_in(self.world.host(host).cluster);
        let (both_ways, inward) = (self.dice.chance(50), self.dice.chance(50));
        let victim = self.dice.pick(&[host, leader]);
        match trouble {
            Trouble::Crash => self.crash(host),
            Trouble::CrashLeader => self.crash(leader),
            Trouble::CrashCluster => neighbours.into_iter().for_each(|host| self.crash(host)),
            Trouble::DiskFailure if self.dice.chance(30) => {
                neighbours.into_iter().for_each(|host| self.fail_disk(host))
            }
            Trouble::DiskFailure => self.fail_disk(victim),
            Trouble::SlowDisk => self.world.set_sync_time(victim, self.dice.millis(20..=600)),
            Trouble::SlowMachine => {
                let speed = match self.dice.below(3) {
                    0 => Speed { signature: self.dice.millis(2..=30), ..Speed::default() },
                    1 => Speed { disk: self.dice.within(2_000..=50_000), ..Speed::default() },
                    _ => Speed { link: self.dice.within(2_000..=50_000), ..Speed::default() },
                };
                self.world.set_speed(victim, speed);
            }
            Trouble::Isolate | Trouble::Partition | Trouble::CutRegion => {
                let side = match trouble {
                    Trouble::Isolate => victim.bit(),
                    Trouble::Partition => self.some(50),
                    _ => neighbours.into_iter().map(HostId::bit).sum(),
                };
                let side = if inward { !side } else { side };
                self.cut(side, !side, both_ways);
            }
            Trouble::Blackout if self.dice.chance(30) => self.ambush(),
            Trouble::Blackout => {
                let (kinds, share) = (self.dice.pick(&BLACKOUTS), self.dice.pick(&[50, 75, 100]));
                let deaf = self.some(share);
                let rule =
                    self.world.drop_if(move |packet| deaf & packet.to.bit() != 0 && kinds.contains(&packet.kind));
                self.world.note(|| format!("nemesis: no {kinds:?} reaches hosts {deaf:#b}"));
                self.later(Act::Lift(rule));
            }
            Trouble::Weather => {
                let [loss, duplicates, stragglers] = [(); 3].map(|()| self.dice.pick(&[0, 3, 10, 30]));
                self.world.set_weather(Weather { loss, duplicates, stragglers, lag: 0 });
                if self.dice.chance(50) {
                    self.later(Act::Calm);
                }
            }
            // Rounds then take about as long as the timeout, so decisions race with elections.
            Trouble::Lag => self.world.set_weather(Weather { lag: self.dice.within(150..=700), ..Weather::default() }),
            Trouble::Resize => {
                for _ in 0..self.dice.within(2..=4) {
                    let leaver = self.dice.pick(&self.world.members(&cluster));
                    if !(inward && self.world.leave(leaver)) && self.world.hosts.len() < MAX_HOSTS {
                        self.world.join(&cluster, &[]);
                    }
                }
            }
            Trouble::HangUp => self.world.hang_up(self.dice.pick(&self.clients)),
            Trouble::Join if self.world.hosts.len() < MAX_HOSTS => {
                let attack = self.dice.chance(25).then(|| self.dice.pick(&Attack::ALL));
                if self.world.join(&cluster, attack.as_slice()).is_none() {
                    self.world.join(&cluster, &[]);
                }
            }
            Trouble::Leave if !self.world.leave(victim) => self.begin(Trouble::Join),
            Trouble::Replace if self.world.hosts.len() < MAX_HOSTS => drop(self.world.replace(victim)),
            Trouble::AddCluster if self.world.roster.open.len() < 3 && self.world.hosts.len() < MAX_HOSTS => {
                let plan = ClusterPlan::random(&format!("new{}", self.added), 4, both_ways, &mut self.dice);
                self.added += usize::from(self.world.add_cluster(&plan, &cluster));
            }
            Trouble::AddCluster | Trouble::RemoveCluster => drop(self.world.remove_cluster(&cluster)),
            Trouble::Join | Trouble::Leave | Trouble::Replace => {}
        }
    }
}
