//! Clusters that the adversary holds as a whole.

use hamava_protocol::SecretKey;

use super::World;
use crate::byzantine::{Behaviour, Branch, Captured};
use crate::check::Violation;
use crate::{ClientId, Host, HostId, Plot};

impl World {
    /// Gives the adversary all keys of an idle cluster.
    pub fn capture(&mut self, cluster: &str, plot: Plot) -> Result<(), Violation> {
        let (id, members) = (self.membership(cluster).cluster, self.members(cluster));
        let keys: Vec<SecretKey> = members.iter().map(|host| self.host(*host).secret.clone()).collect();
        let digest = self.standing(cluster).map(|standing| standing.digest_of(id)).unwrap_or_default();
        members.into_iter().try_for_each(|host| self.take_over(host, Captured { plot, keys: keys.clone(), digest }))
    }

    /// Captures a cluster, and runs two copies of it from now on. Both hear all other clusters. The hosts in `deceived`
    /// hear only branch 1, and the rest only branch 0.
    pub fn fork(&mut self, cluster: &str, deceived: Vec<HostId>) -> Result<(), Violation> {
        let (first, mut second) = (self.members(cluster), Vec::new());
        for id in &first {
            self.kill(*id);
            let (host, copy) = (self.host(*id), HostId(self.hosts.len()));
            let fresh = Host::new(host.name.clone(), host.cluster, host.secret.clone(), host.clock);
            let twin = Host { disk: host.disk.copy(), enrollment: host.enrollment.clone(), ..fresh };
            self.registry.add_host(copy, twin.key(), &twin.name, twin.cluster, true);
            self.hosts.push(twin);
            second.push(copy);
        }
        for (branch, hosts) in [&first, &second].into_iter().enumerate() {
            hosts.iter().try_for_each(|host| self.take_over(*host, Branch(branch)))?;
        }
        self.drop_if(move |packet| match deceived.contains(&packet.to) || second.contains(&packet.to) {
            true => first.contains(&packet.from),
            false => second.contains(&packet.from),
        });
        Ok(())
    }

    /// A new client that reaches only this branch of a cluster that has forked.
    pub fn client_of_branch(&mut self, cluster: &str, branch: usize) -> ClientId {
        let client = self.client(cluster);
        if client.0 % 2 == branch { client } else { self.client(cluster) }
    }

    /// Ends the checks that all correct replicas execute the same. A fork can break that before it is proven.
    pub fn allow_divergence(&mut self) {
        self.events.may_diverge = true;
    }

    fn take_over(&mut self, id: HostId, behaviour: impl Behaviour + 'static) -> Result<(), Violation> {
        let cluster = self.host(id).cluster;
        self.kill(id);
        self.registry.captured.insert(cluster);
        self.registry.mark_byzantine(self.host(id).key());
        self.hosts[id.0].behaviours.push(Box::new(behaviour));
        self.restart(id)
    }
}
