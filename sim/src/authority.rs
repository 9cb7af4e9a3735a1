//! The authority: it joins, removes and replaces replicas, and adds and removes clusters, as an operator would.
//!
//! It knows who is faulty, and begins no change that could leave more than `f` such members in some epoch.

use hamava_protocol::limits::MIN_MEMBERS;
use hamava_protocol::wire::Request;
use hamava_protocol::{
    Admin, Admission, Change, ChangeRequest, ClusterId, Enrollment, Epoch, MembershipProof, PublicKey, Role, quorum,
};
use hamava_protocol::{Consent, Payload, Upgrade, Version};

use crate::check::Violation;
use crate::world::AUTHORITY;
use crate::{Attack, ClusterPlan, HostId, Task, World};

/// A change under way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Job {
    Enroll { host: HostId, replaces: Option<PublicKey> },
    Join { host: HostId },
    Leave { host: HostId },
    EnrollCluster { cluster: ClusterId, sponsor: ClusterId },
    Learn { cluster: ClusterId, sponsor: ClusterId },
    Seat { cluster: ClusterId, sponsor: ClusterId },
    Unseat { cluster: ClusterId },
}

impl World {
    /// Begins to add a replica to `cluster`, unless a Byzantine one would be one too many.
    pub fn join(&mut self, cluster: &str, attacks: &[Attack]) -> Option<HostId> {
        let id = self.membership(cluster).cluster;
        if self.is_in_flux(id) || !self.tolerates(id, None, usize::from(!attacks.is_empty())) {
            return None;
        }
        let number = self.hosts.iter().filter(|host| host.cluster == id).count();
        let secret = self.rng.key();
        let host = self.spawn(format!("{cluster}-{number}"), secret, id, attacks);
        self.begin(Job::Enroll { host, replaces: None });
        Some(host)
    }

    /// Begins to remove a member, unless too few would stay.
    pub fn leave(&mut self, host: HostId) -> bool {
        // The first of two twins stands for both.
        let (cluster, host) = (self.host(host).cluster, self.registry.hosts(self.host(host).key())[0]);
        let possible = self.is_settled_member(host) && self.tolerates(cluster, Some(host), 0);
        if possible {
            self.begin(Job::Leave { host });
        }
        possible
    }

    /// Destroys a member's disk and begins to replace it under the same name, unless that is one fault too many.
    pub fn replace(&mut self, old: HostId) -> Option<HostId> {
        let (cluster, key, name) = (self.host(old).cluster, self.host(old).key(), self.host(old).name.clone());
        let more_faults = usize::from(!self.is_faulty(old));
        let bearable =
            self.tolerates(cluster, None, more_faults) && (more_faults == 0 || self.has_handed_over(cluster));
        if !self.is_settled_member(old) || !bearable {
            return None;
        }
        for twin in self.registry.hosts(key).to_vec() {
            self.kill(twin);
            self.hosts[twin.0].gone = true;
        }
        let secret = self.rng.key();
        let host = self.spawn(name, secret, cluster, &[]);
        self.begin(Job::Enroll { host, replaces: Some(key) });
        Some(host)
    }

    /// Begins to add a cluster that learns from `sponsor`, unless that one is itself being added or removed.
    pub fn add_cluster(&mut self, plan: &ClusterPlan, sponsor: &str) -> bool {
        let sponsor = self.membership(sponsor).cluster;
        let possible = !self.is_in_flux(sponsor);
        if possible {
            let (membership, secrets) = self.draft(plan);
            let cluster = membership.cluster;
            self.build(plan, membership, secrets);
            self.begin(Job::EnrollCluster { cluster, sponsor });
        }
        possible
    }

    /// Begins to remove a cluster, unless it is the last, or is being added, or sponsors one that is.
    pub fn remove_cluster(&mut self, name: &str) -> bool {
        self.remove_cluster_by(name, Payload::Admin(Admin::RemoveCluster(self.membership(name).cluster)))
    }

    /// Like [`World::remove_cluster`], with this `order`.
    pub fn remove_cluster_by(&mut self, name: &str, order: Payload) -> bool {
        let cluster = self.membership(name).cluster;
        let involved = self.additions().any(|(new, sponsor)| cluster == new || cluster == sponsor);
        let possible = !involved && self.registry.open.contains(&cluster) && self.registry.open.len() > 1;
        if possible {
            self.registry.open.retain(|open| *open != cluster);
            let hosts = &self.hosts;
            self.jobs.retain(|job| job.host().is_none_or(|host| hosts[host.0].cluster != cluster));
            self.begin(Job::Unseat { cluster });
            self.assign(AUTHORITY, [Task::Order(order)]);
        }
        possible
    }

    /// Begins to switch the network to `version`, with the consent of every replica that there has been. The switch is
    /// rejected if a later one joins before it executes.
    pub fn upgrade(&mut self, version: Version) {
        let consents = (0..self.hosts.len()).map(|host| self.consent(HostId(host), version)).collect();
        self.assign(AUTHORITY, [Task::Order(Payload::Upgrade(Upgrade { version, consents }))]);
    }

    /// The consent of `host` to `version`.
    pub fn consent(&self, host: HostId, version: Version) -> Consent {
        Consent::sign(&self.network, &self.host(host).secret, version)
    }

    /// Whether all changes are made. A Byzantine learner need never ask to join, and may yet.
    pub(crate) fn changes_are_made(&self) -> bool {
        self.jobs.iter().all(|job| matches!(job, Job::Join { host } if !self.host(*host).is_correct()))
    }

    fn begin(&mut self, job: Job) {
        let subject = job.host().map(|host| self.host(host).name.clone()).unwrap_or_default();
        self.note(|| format!("the authority begins {job:?} {subject}"));
        self.jobs.push(job);
    }

    /// The clusters that are being added, each with its sponsor.
    fn additions(&self) -> impl Iterator<Item = (ClusterId, ClusterId)> {
        self.jobs.iter().filter_map(|job| match *job {
            Job::EnrollCluster { cluster, sponsor }
            | Job::Learn { cluster, sponsor }
            | Job::Seat { cluster, sponsor } => Some((cluster, sponsor)),
            _ => None,
        })
    }

    /// Whether the cluster is still being added, or is being removed.
    fn is_in_flux(&self, id: ClusterId) -> bool {
        !self.registry.open.contains(&id) || self.additions().any(|(new, _)| new == id)
    }

    fn is_settled_member(&self, id: HostId) -> bool {
        let host = self.host(id);
        let busy = self.jobs.iter().filter_map(Job::host).any(|other| self.host(other).key() == host.key());
        !host.gone && !busy && !self.is_in_flux(host.cluster) && self.is_member(id)
    }

    fn is_member(&self, host: HostId) -> bool {
        self.registry.newest(self.host(host).cluster).contains(self.host(host).key())
    }

    fn is_faulty(&self, host: HostId) -> bool {
        self.host(host).gone || !self.host(host).is_correct()
    }

    /// Whether the cluster stays within `f` in whatever order its changes land, with one more leaver or more faults.
    fn tolerates(&self, cluster: ClusterId, leaver: Option<HostId>, more_faults: usize) -> bool {
        let members: Vec<HostId> =
            self.registry.newest(cluster).keys().map(|key| self.registry.hosts(key)[0]).collect();
        let (mut faulty, mut leavers) = (more_faults, Vec::from_iter(leaver));
        faulty += members.iter().filter(|host| self.is_faulty(**host)).count();
        for job in &self.jobs {
            match *job {
                Job::Leave { host } if members.contains(&host) => leavers.push(host),
                Job::Enroll { host, .. } | Job::Join { host } if self.host(host).cluster == cluster => {
                    faulty += usize::from(self.is_faulty(host) && !members.contains(&host));
                }
                _ => {}
            }
        }
        let faulty_leavers = leavers.iter().filter(|host| self.is_faulty(**host)).count();
        let size = members.len().saturating_sub(leavers.len() - faulty_leavers);
        members.len() >= MIN_MEMBERS + leavers.len()
            && (0..=faulty_leavers).all(|gone| faulty - gone <= quorum::faults(size - gone))
    }

    /// Whether the earlier epochs are no longer needed. At first a single replica may know that one has ended, and
    /// until then a lost disk counts against that epoch's `f` too.
    fn has_handed_over(&self, cluster: ClusterId) -> bool {
        let newest = self.registry.newest(cluster);
        let knows = |host: HostId| self.host(host).status(self.now()).is_some_and(|own| own.clusters.contains(newest));
        let members = newest.keys().map(|key| self.registry.hosts(key)[0]);
        newest.epoch == Epoch(0)
            || members.filter(|host| self.is_faulty(*host) || knows(*host)).count() >= newest.quorum()
    }

    pub(crate) fn advance_jobs(&mut self) -> Result<(), Violation> {
        for job in std::mem::take(&mut self.jobs) {
            let next = self.advance(job)?;
            self.jobs.extend(next);
        }
        Ok(())
    }

    /// Takes one step, and returns what is left to do.
    fn advance(&mut self, job: Job) -> Result<Option<Job>, Violation> {
        let done = match job {
            Job::Enroll { host, replaces } => {
                let (cluster, member) = (self.host(host).cluster, self.host(host).member());
                let Some(lineage) = self.lineage(cluster) else { return Ok(Some(job)) };
                let (to, key) = (self.registry.newest(cluster), member.key);
                let admission = Some(Admission::sign(&self.network, &self.authority, to, member, replaces));
                let enrollment = Enrollment { lineage, admission, sponsor: None };
                self.registry
                    .hosts(key)
                    .to_vec()
                    .into_iter()
                    .try_for_each(|host| self.enroll(host, enrollment.clone()))?;
                return Ok(Some(Job::Join { host }));
            }
            Job::Join { host } if self.is_member(host) => "joins",
            Job::Leave { host } if !self.is_member(host) => "leaves",
            Job::Leave { host } => {
                let (cluster, key, network) = (self.host(host).cluster, self.host(host).key(), self.network);
                let signer = if host.0 % 2 == 0 { self.authority.clone() } else { self.host(host).secret.clone() };
                if self.lineage(cluster).is_some() {
                    let request = |of: &_| ChangeRequest::sign(&network, &signer, of, Change::Leave(key));
                    self.broadcast_as_authority(cluster, |members| Request::Change(request(members)));
                }
                return Ok(Some(job));
            }
            Job::EnrollCluster { cluster, sponsor } => {
                let Some(lineage) = self.lineage(sponsor) else { return Ok(Some(job)) };
                let enrollment = Enrollment { lineage: self.charter(cluster), admission: None, sponsor: Some(lineage) };
                self.hosts_in(cluster).into_iter().try_for_each(|host| self.enroll(host, enrollment.clone()))?;
                return Ok(Some(Job::Learn { cluster, sponsor }));
            }
            Job::Learn { cluster, sponsor } => {
                let members = self.registry.newest(cluster);
                let hosts = members.keys().map(|key| self.host(self.registry.hosts(key)[0]));
                // A Byzantine replica says that it has caught up.
                let ready = hosts.filter(|host| {
                    !host.is_correct() || host.status(self.now()).is_some_and(|status| status.caught_up)
                });
                if ready.count() < members.quorum() {
                    return Ok(Some(job));
                }
                let order = Payload::Admin(Admin::AddCluster(self.charter(cluster).charter));
                self.assign(AUTHORITY, [Task::Order(order)]);
                return Ok(Some(Job::Seat { cluster, sponsor }));
            }
            Job::Seat { cluster, .. } if self.is_idle(AUTHORITY) && self.serves(cluster) => "clusters added",
            Job::Unseat { cluster } if self.is_idle(AUTHORITY) && !self.serves(cluster) => "clusters removed",
            Job::Join { .. } | Job::Seat { .. } | Job::Unseat { .. } => return Ok(Some(job)),
        };
        self.counters.count(done);
        Ok(None)
    }

    /// Whether the cluster takes part in the next round of the correct member that is furthest ahead.
    fn serves(&self, cluster: ClusterId) -> bool {
        let correct = self.hosts.iter().filter(|host| host.is_correct() && self.registry.open.contains(&host.cluster));
        let statuses = correct.filter_map(|host| host.status(self.now())).filter(|status| status.role == Role::Member);
        let foremost = statuses.max_by_key(|status| status.executed);
        foremost.is_some_and(|status| status.clusters.iter().any(|members| members.cluster == cluster))
    }

    /// The cluster's lineage, if the authority has followed it to its newest epoch. If not, it asks for more.
    fn lineage(&mut self, cluster: ClusterId) -> Option<MembershipProof> {
        let changes = self.with_client(AUTHORITY, |client, cx| {
            let known = client.known(cx.registry, cluster);
            if known.members.epoch == cx.registry.newest(cluster).epoch {
                return Some(known.changes.clone());
            }
            client.ask_seed(cx, cluster);
            None
        })?;
        Some(MembershipProof { changes, ..self.charter(cluster) })
    }
}

impl Job {
    fn host(&self) -> Option<HostId> {
        match *self {
            Self::Enroll { host, .. } | Self::Join { host } | Self::Leave { host } => Some(host),
            Self::EnrollCluster { .. } | Self::Learn { .. } | Self::Seat { .. } | Self::Unseat { .. } => None,
        }
    }
}
