//! What can happen to a whole cluster, and the eras that follow from it.

use std::time::Duration;

use hamava_protocol::eras::{Roster, Standing};
use hamava_protocol::{Batch, Payload, Status};

use super::{AUTHORITY, World};
use crate::check::Violation;
use crate::{ClientId, HostId, RuleId, Task};

impl World {
    /// Begins to set how many clusters may be lost.
    pub fn survive(&mut self, clusters: u8) {
        self.assign(AUTHORITY, [Task::Order(Payload::Survive(clusters))]);
    }

    /// The status of the correct member that is furthest ahead.
    fn foremost(&self) -> Option<Status> {
        let members = self.correct_members().into_iter().map(|host| self.host(host));
        members.max_by_key(|host| host.executed())?.status(self.now())
    }

    /// Runs until all that the authority has asked for is in force, and returns the roster if there are eras.
    pub fn settle_roster(&mut self) -> Result<Option<Roster>, Violation> {
        let is_settled = |status: Status| match status.era {
            Some(era) => era.pending.is_none() && status.executed >= Some(era.roster.start),
            None => status.survive == 0 || status.clusters.len() < 3,
        };
        self.poll_until("the roster is settled", |world| {
            world.is_idle(AUTHORITY) && world.changes_are_made() && world.foremost().is_some_and(is_settled)
        })?;
        Ok(self.foremost().and_then(|status| status.era).map(|era| era.roster))
    }

    /// The newest roster that a correct replica knows.
    pub fn roster(&self) -> Option<&Roster> {
        self.registry.rosters.values().next_back()
    }

    /// The standing in the newest block of a cluster that a correct replica has sent, whether or not it arrived.
    pub fn standing(&self, cluster: &str) -> Option<&Standing> {
        self.notes.standing(self.membership(cluster).cluster)
    }

    /// Whether the newest roster has the cluster as a seat that is not active.
    pub fn is_suspended(&self, cluster: &str) -> bool {
        let id = self.membership(cluster).cluster;
        self.roster().is_some_and(|roster| roster.suspended().any(|seat| seat == id))
    }

    /// The hosts of a cluster, learners and leavers included.
    pub fn region(&self, cluster: &str) -> Vec<HostId> {
        self.hosts_in(self.membership(cluster).cluster)
    }

    /// Cuts the power of a whole cluster.
    pub fn crash_region(&mut self, cluster: &str) {
        self.region(cluster).into_iter().for_each(|host| self.crash(host));
    }

    /// Ends a cluster's replicas for good, with their disks.
    pub fn destroy_region(&mut self, cluster: &str) {
        for host in self.region(cluster) {
            self.kill(host);
            self.hosts[host.0].gone = true;
        }
    }

    /// Stops a cluster's processes for `span`. Their clocks run on.
    pub fn freeze_region(&mut self, cluster: &str, span: Duration) {
        let until = self.now() + span;
        for host in self.region(cluster) {
            self.hosts[host.0].machine.freeze(until);
            self.hosts[host.0].wake = None;
            self.wake(host, until);
        }
    }

    /// Makes the clocks of a cluster run at so many percent of the true rate, until its replicas restart.
    pub fn set_clock_rate(&mut self, cluster: &str, percent: u64) {
        let now = self.now();
        self.region(cluster).into_iter().for_each(|host| self.hosts[host.0].clock.set_rate(now, percent));
    }

    /// Keeps from each host the certified blocks that `withholds` picks for it, whoever sends them.
    pub fn withhold_if(&mut self, withholds: impl Fn(HostId, &Batch) -> bool + 'static) -> RuleId {
        self.net.add_for_blocks(Box::new(withholds))
    }

    /// Has a client give up its tasks, and never retry the one that is under way.
    pub fn abandon(&mut self, client: ClientId) {
        self.clients[client.0].abandon();
    }

    /// Drops all messages between two clusters.
    pub fn cut_link(&mut self, one: &str, other: &str) -> RuleId {
        let [one, other] = [one, other].map(|name| self.region(name).into_iter().map(HostId::bit).sum::<u128>());
        let crosses = move |from: HostId, to: HostId| one & from.bit() != 0 && other & to.bit() != 0;
        self.drop_if(move |packet| crosses(packet.from, packet.to) || crosses(packet.to, packet.from))
    }

    /// Drops all messages between a cluster and the others. Its clients still reach it.
    pub fn isolate_region(&mut self, cluster: &str) -> RuleId {
        let region = self.region(cluster);
        self.drop_if(move |packet| region.contains(&packet.from) != region.contains(&packet.to))
    }
}
